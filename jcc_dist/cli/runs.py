"""The commands that take a stored run, on this machine or on a cluster."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.filesize import decimal

from jcc_dist.cli import display
from jcc_dist.cli.jobs import print_jobs, print_result, wait_and_print
from jcc_dist.cli.locating import is_stored_here, on_cluster, opened
from jcc_dist.cli.options import Json, Ray, RunFolder, RunFolders, RunsAddress
from jcc_dist.errors import InputError, JccError, joint_error
from jcc_dist.tracking.process import early_uploader


def register(app: typer.Typer) -> None:
    """Add these commands to `jcc`."""
    for command in (runs, show, simulate, resume, remove):
        app.command()(command)


def show(run: RunFolder, address: RunsAddress = None, as_json: Json = False) -> None:
    """Check a run's files, and print its summary."""
    if found := on_cluster([run], address):
        answer = found.remote.head.errand("summary", job_id=found.ids[0])
        print_result(answer["command"], answer["summary"], as_json)
        return
    from jcc_dist.api import load_run
    from jcc_dist.runs.study import look_for_study

    if study := look_for_study(run):
        from jcc_dist.pipeline.study import conclude_study

        print_result("study", conclude_study(study), as_json)
    else:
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
    address: RunsAddress = None,
    as_json: Json = False,
) -> None:
    """Simulate a run's policy on fresh episodes. This runs the job's own Python files."""
    from jcc_dist.job.load import parse_changes

    with display.progress() as progress, opened(run, address, progress) as (loaded, location):
        progress("Simulating", 0, 1)
        statistics = loaded._simulate(parse_changes(overrides or ()), episodes, seed)
    if as_json:
        display.print_json({"run": location, "simulated": statistics})
    else:
        display.print_statistics({"simulated": statistics})


def resume(
    names: RunFolders,
    ray: Ray = None,
    address: RunsAddress = None,
    wait: Annotated[
        bool, typer.Option("--wait/--no-wait", help="On a cluster: wait for the results.")
    ] = True,
    as_json: Json = False,
) -> None:
    """Finish runs that were interrupted. A cluster's jobs go back into its queue."""
    if ray and address:
        raise InputError("--ray resumes from this machine, and --address on a cluster. Give one.")
    found = None if ray else on_cluster(names, address, is_here=_is_for_this_machine)
    if found is None:
        _resume_here(names, ray, as_json)
        return
    found.remote.resume(found.ids)
    jobs = found.remote.members(found.ids)
    if wait:
        wait_and_print(found.remote, jobs, as_json)
    else:
        print_jobs(jobs, as_json)


def _is_for_this_machine(name: str) -> bool:
    """Whether the name is of a run here, and not of a job of the cluster whose head is here."""
    from jcc_dist.launch.discovery import find_cluster
    from jcc_dist.runs.folder import Folder, home
    from jcc_dist.runs.submission import Submission

    own = find_cluster("auto")
    is_job = own and own.address and Submission.of_job(Folder.at(home() / name))
    return is_stored_here(name) and not is_job


@early_uploader()
def _resume_here(names: Sequence[str], ray: str | None, as_json: bool) -> None:
    """Finish a study or some runs from this machine. A run that fails holds up no other."""
    from jcc_dist.cli.study import end_with_study
    from jcc_dist.pipeline.resume import resume_run
    from jcc_dist.pipeline.study import resume_study
    from jcc_dist.runs.catalog import find_run
    from jcc_dist.runs.study import look_for_study

    if len(names) == 1 and (study := look_for_study(names[0])):
        with display.progress() as progress:
            result = resume_study(study, ray, progress)
        end_with_study(result, as_json)
        return
    summaries = []
    errors = []
    for folder in [find_run(name) for name in names]:
        try:
            with display.progress() as progress:
                summaries.append(resume_run(folder.url, ray, progress).summary)
        except JccError as error:
            if len(names) == 1:
                raise
            errors.append((f"{folder.url}: {error}", error.exit_status))
    if as_json and len(names) > 1:
        display.print_json({"runs": summaries})
    else:
        for summary in summaries:
            display.print_summary(summary, as_json)
    if errors:
        raise joint_error(errors)


def runs(address: RunsAddress = None, as_json: Json = False) -> None:
    """List the runs, newest first."""
    if address:
        from jcc_dist.service.remote import Remote

        listed = Remote(address).runs()
        place = f"at {address}"
    else:
        from jcc_dist.runs.catalog import list_runs
        from jcc_dist.runs.folder import home
        from jcc_dist.tracking.tracker import catch_up

        catch_up()
        listed = list_runs()
        place = f"in {display.relative_path(str(home()))}"
    if as_json:
        display.print_json({"runs": listed})
    elif listed:
        headings = ["run", "status", "objective", "α", "safety", "cost safe", "warnings", "size"]
        display.print_table(headings, [_cells_of(row) for row in listed], text_columns=3)
    else:
        display.say(f"There are no runs {place}.")


def _cells_of(row: dict[str, Any]) -> list[Any]:
    """A run's row in the table of `jcc runs`."""
    from jcc_dist.runs.folder import home

    path = Path(row["run"])
    name = path.name if path.parent == home() else display.relative_path(row["run"])
    summary = row["summary"] or {}
    simulated = summary.get("simulated", {})
    # Four decimals, as for the other figures, would show an α of 0.99999 as 1.
    alpha = None if summary.get("alpha") is None else f"{summary['alpha']:.10g}"
    figures = [alpha, simulated.get("safety"), simulated.get("cost_safe")]
    warnings = len(summary.get("warnings", ())) or None
    state = [row.get("id") or name, row["status"], summary.get("objective")]
    return [*state, *figures, warnings, decimal(row["bytes"])]


def remove(
    names: RunFolders,
    address: RunsAddress = None,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask first.")] = False,
    as_json: Json = False,
) -> None:
    """Delete runs, with their records in MLflow. A study takes its runs with it."""
    from jcc_dist.messages import counted
    from jcc_dist.service import removal

    found = on_cluster(names, address, is_here=removal.look_for_removable, exact=True)
    if found:
        places = found.remote.places(with_runs=True)
        ids = [*(job.id for job in found.remote.members(found.ids)), *found.ids]
        to_delete = [
            f"{places[job_id]} at {found.remote.head.api.url}" for job_id in dict.fromkeys(ids)
        ]
    else:
        folders = [removal.find_removable(name) for name in names]
        to_delete = [folder.url for folder in removal.folders_of(folders)]
    if not yes:
        _confirm(to_delete)
    if found:
        removed = found.remote.head.errand("remove", ids=found.ids)
    else:
        removed = removal.remove_runs(folders)
    if as_json:
        display.print_json({"removed": removed})
    else:
        display.say(f"Removed {counted(len(removed), 'folder')}.")


def _confirm(to_delete: Sequence[str]) -> None:
    """Raise JccError unless the user agrees to delete these."""
    for place in to_delete:
        display.say(f"  {place}", stderr=True)
    try:
        if typer.confirm("Delete these for good, with their records in MLflow?", err=True):
            return
    except typer.Abort:  # there is no terminal to ask, or Ctrl-C
        display.say(stderr=True)
    raise JccError("Nothing was removed. With --yes, nothing is asked.")
