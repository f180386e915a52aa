"""The commands that take a job."""

import shlex
from pathlib import Path
from typing import Annotated

import typer
from rich.filesize import decimal

from jcc_dist.cli import display
from jcc_dist.cli.options import Branches, JobFile, Json, Out, Ray, RunFolder, Set, Slabs, Tiles
from jcc_dist.tracking.process import early_uploader


def init(
    example: Annotated[
        str | None, typer.Argument(help="Leave it out to list the examples.")
    ] = None,
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to write it.")] = Path(),
) -> None:
    """Write an example job to start from."""
    from jcc_dist.pipeline.examples import examples, write_example

    if example is None:
        display.print_table(["", ""], list(examples().items()), text_columns=2)
        return
    job, *others = write_example(example, folder)
    text = job.read_text("utf-8")
    verb = "train" if "`jcc train`" in text else "solve"
    display.say(f"Wrote {', '.join(map(str, [job, *others]))}")
    display.say(f"Next: {display.command()} {verb} {shlex.quote(str(job))}")


def check(job: JobFile, changes: Set = None, tiles: Tiles = None, as_json: Json = False) -> None:
    """Validate a job, and estimate its memory, disk and time."""
    from jcc_dist.job.load import load_overridden

    with display.progress() as progress:
        loaded = load_overridden(job, changes or ())
        progress("Checking", 0, 1)
        from jcc_dist.pipeline.check import check_job

        found = check_job(loaded, tiles)
    if as_json:
        display.print_json(found)
    elif found["kernel"] is None:
        display.say(f"{job} is valid. It has too many axes for a default grid: use `jcc train`.")
    else:
        display.say(f"{job} is valid.\n", "bold")
        size = "{states:,} states, {actions:,} actions, about {budgets:,} budgets"
        task = "automaton states {states:,}, copies of the model {statuses:,}"
        plan = "tiles {tiles}, slabs {slabs}, branches {branches}, threads {threads}"
        memory = f"about {decimal(found['driver_bytes'])}"
        if found["worker_bytes"]:
            memory += f" for the driver, and {decimal(found['worker_bytes'])} for each worker"
        rows = [
            ["size", size.format_map(found)],
            *([["task", task.format_map(found["automaton"])]] if "automaton" in found else []),
            ["kernel", found["kernel"]],
            *[["proof", found["proof"]]] * bool(found["proof"]),
            ["plan", plan.format_map(found["plan"])],
            ["memory", memory],
            ["disk", f"up to {decimal(found['disk_bytes'])}"],
            ["time", f"about {found['seconds']:,.0f} s, once compiled"],
        ]
        display.print_table(["", ""], rows, text_columns=2)


@early_uploader()
def solve(
    job: JobFile,
    changes: Set = None,
    ray: Ray = None,
    tiles: Tiles = None,
    slabs: Slabs = None,
    branches: Branches = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Solve a job, and store and track the run."""
    from jcc_dist.job.load import load_overridden

    with display.progress() as progress:
        loaded = load_overridden(job, changes or ())
        from jcc_dist.engine.plan import Counts
        from jcc_dist.pipeline.solve import solve_job

        run = solve_job(loaded, ray, Counts(slabs, branches, tiles), out, progress)
    display.print_summary(run.summary, as_json)


@early_uploader()
def train(
    job: JobFile, changes: Set = None, ray: Ray = None, out: Out = None, as_json: Json = False
) -> None:
    """Solve a job by reinforcement learning, with no grid."""
    from jcc_dist.job.load import load_overridden
    from jcc_dist.pipeline.train import train_job

    with display.progress() as progress:
        run = train_job(load_overridden(job, changes or ()), ray, out, progress)
    display.print_summary(run.summary, as_json)


@early_uploader()
def resume(run: RunFolder, ray: Ray = None, as_json: Json = False) -> None:
    """Finish a run that was interrupted."""
    from jcc_dist.pipeline.resume import resume_run

    with display.progress() as progress:
        finished = resume_run(run, ray, progress)
    display.print_summary(finished.summary, as_json)


def pareto(
    job: JobFile,
    changes: Set = None,
    ray: Ray = None,
    tiles: Tiles = None,
    slabs: Slabs = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Trace cost against safety, safe-optimal beside classic."""
    from jcc_dist.engine.plan import Counts
    from jcc_dist.job.load import load_overridden
    from jcc_dist.pipeline.pareto import pareto_job

    with display.progress() as progress:
        found = pareto_job(
            load_overridden(job, changes or ()), ray, Counts(slabs, tiles=tiles), out, progress
        )
    if as_json:
        display.print_json(found)
        return
    keys = "accepted", "safety", "cost_accepted", "cost_safe", "cost_all"
    rows = []
    for objective in ("safe-optimal", "classic"):
        own = [point for point in found["points"] if point["objective"] == objective]
        for point in own[:: -max(1, len(own) // 6)][::-1]:
            rows.append(
                [objective, f"{point['lambda']:.4g}", *(point[f"simulated_{key}"] for key in keys)]
            )
    display.print_table(["objective", "λ", *(key.replace("_", " ") for key in keys)], rows)
    display.say(f"\nAll {len(found['points'])} points: {display.near(found['table'])}")
    display.say(f"Figure: {display.near(found['figure'])}")
