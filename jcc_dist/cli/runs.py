"""The commands that take a stored run."""

from pathlib import Path
from typing import Annotated

import typer

from jcc_dist.cli import display
from jcc_dist.cli.options import Json, Ray, RunFolder
from jcc_dist.tracking.process import early_uploader


def register(app: typer.Typer) -> None:
    """Add these commands to `jcc`."""
    for command in (runs, show, simulate, resume):
        app.command()(command)


def show(run: RunFolder, as_json: Json = False) -> None:
    """Check a run's files, and print its summary."""
    from jcc_dist.runs.run import load_run

    display.print_summary(load_run(run).summary, as_json)


def simulate(
    run: RunFolder,
    overrides: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="Change the system, start, world or simulation.replay. Repeatable.",
        ),
    ] = None,
    episodes: Annotated[
        int | None, typer.Option(metavar="N", help="How many to simulate. Default: as in the job.")
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="The seed of the random noise.")] = 0,
    as_json: Json = False,
) -> None:
    """Simulate a run's policy on fresh episodes. This runs the job's own Python files."""
    from jcc_dist.job.load import parse_changes
    from jcc_dist.runs.run import load_run

    with display.progress() as progress:
        progress("Simulating", 0, 1)
        loaded = load_run(run)
        statistics = loaded._simulate(parse_changes(overrides or ()), episodes, seed)
    if as_json:
        display.print_json({"run": loaded.summary["run"], "simulated": statistics})
    else:
        display.print_statistics({"simulated": statistics})


@early_uploader()
def resume(run: RunFolder, ray: Ray = None, as_json: Json = False) -> None:
    """Finish a run that was interrupted."""
    from jcc_dist.pipeline.resume import resume_run

    with display.progress() as progress:
        finished = resume_run(run, ray, progress)
    display.print_summary(finished.summary, as_json)


def runs(as_json: Json = False) -> None:
    """List the runs, newest first."""
    from jcc_dist.runs.catalog import list_runs
    from jcc_dist.runs.folder import home
    from jcc_dist.tracking.tracker import catch_up

    catch_up()
    listed = list_runs()
    if as_json:
        display.print_json({"runs": listed})
    elif not listed:
        display.say(f"There are no runs in {display.relative_path(str(home()))}.")
    else:
        rows = []
        for row in listed:
            summary = row["summary"] or {}
            simulated = summary.get("simulated", {})
            figures = [summary.get("alpha"), simulated.get("safety"), simulated.get("cost_safe")]
            path = Path(row["run"])
            name = path.name if path.parent == home() else display.relative_path(row["run"])
            rows.append([name, row["status"], summary.get("objective"), *figures])
        display.print_table(
            ["run", "status", "objective", "α", "safety", "cost safe"], rows, text_columns=3
        )
