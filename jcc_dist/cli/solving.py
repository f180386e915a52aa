"""The commands that take a job."""

import math
import shlex
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.filesize import decimal

from jcc_dist.cli import display
from jcc_dist.cli.options import Branches, JobFile, Json, Out, Ray, Set, Slabs, Tiles
from jcc_dist.cli.study import end_with_study
from jcc_dist.tracking.process import early_uploader

_PARETO_ROWS = 6  # about so many points of each front are printed; the stored table has all


def register(app: typer.Typer) -> None:
    """Add these commands to `jcc`."""
    for command in (init, check, solve, train, pareto):
        app.command()(command)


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
    display.say(f"Wrote {', '.join(map(str, [job, *others]))}")
    display.say(f"Next: {display.program_name()} solve {shlex.quote(str(job))}")


def check(
    job: JobFile,
    changes: Set = None,
    tiles: Tiles = None,
    nodes: Annotated[
        int | None,
        typer.Option("--nodes", metavar="N", help="Plan for a Ray cluster of N equal nodes."),
    ] = None,
    cores: Annotated[
        int | None, typer.Option("--cores", metavar="N", help="A node's cores. Default: as here.")
    ] = None,
    memory: Annotated[
        float | None,
        typer.Option("--memory", metavar="GIB", help="A node's memory. Default: as here."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Validate a job, and estimate its memory, disk and time."""
    from jcc_dist.job.load import load_overridden

    with display.progress() as progress:
        loaded = load_overridden(job, changes or ())
        progress("Checking", 0, 1)
        from jcc_dist.pipeline.check import Cluster, check_job

        estimate = check_job(loaded, tiles, Cluster(nodes, cores, memory))
    if as_json:
        display.print_json(estimate)
    elif not (estimate["kernel"] or estimate["refinement"]):
        display.say(f"{job} is valid. It has too many axes for a default grid: use `jcc train`.")
    else:
        display.say(f"{job} is valid.\n", "bold")
        rows = _estimate_rows(estimate) if estimate["kernel"] else [["uniform grid", "none"]]
        if refinement := estimate["refinement"]:
            sizes = "{routes} routes, and then up to {nodes:,} nodes for each step"
            rows.append(
                ["refinement", sizes.format_map(refinement) + "; its time is not estimated"]
            )
        display.print_table(["", ""], rows, text_columns=2)


def _estimate_rows(estimate: dict[str, Any]) -> list[list[str]]:
    """The table that `jcc check` prints."""
    size = "{states:,} states, {actions:,} actions, about {budgets:,} budgets"
    rows = [["size", size.format_map(estimate)]]
    if "automaton" in estimate:
        task = "automaton states {states:,}, copies of the model {statuses:,}"
        rows.append(["task", task.format_map(estimate["automaton"])])
    rows.append(["kernel", estimate["kernel"]])
    if estimate["proof"]:
        rows.append(["proof", estimate["proof"]])
    plan = "tiles {tiles}, slabs {slabs}, branches {branches}, threads {threads}"
    rows.append(["plan", plan.format_map(estimate["plan"])])
    memory = f"about {decimal(estimate['driver_bytes'])}"
    if estimate["worker_bytes"]:
        memory += f" for the driver, and {decimal(estimate['worker_bytes'])} for each worker"
    rows.append(["memory", memory])
    rows.append(["disk", f"up to {decimal(estimate['disk_bytes'])}"])
    rows.append(["time", f"about {estimate['seconds']:,.0f} s, once compiled"])
    return rows


@early_uploader()
def solve(
    job: JobFile,
    changes: Set = None,
    ray: Ray = None,
    tiles: Tiles = None,
    slabs: Slabs = None,
    branches: Branches = None,
    out: Out = None,
    each: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=A,B",
            help="A study: one run for each value. Repeat it for all combinations.",
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Solve a job or a study, and store and track the runs."""
    from jcc_dist.job.variants import variants

    with display.progress() as progress:
        jobs = variants([job], changes or (), each or ())
        from jcc_dist.engine.plan import Counts
        from jcc_dist.pipeline.solve import solve_job
        from jcc_dist.pipeline.study import solve_study

        counts = Counts(slabs=slabs, branches=branches, tiles=tiles)
        if each:
            result = solve_study(jobs, ray, counts, out, progress)
        else:
            result = solve_job(jobs[0].job, ray, counts, out=out, progress=progress).summary
    if each:
        end_with_study(result, as_json)
    else:
        display.print_summary(result, as_json)


@early_uploader()
def train(
    job: JobFile, changes: Set = None, ray: Ray = None, out: Out = None, as_json: Json = False
) -> None:
    """Solve a job by reinforcement learning, with no grid."""
    from jcc_dist.job.load import load_overridden
    from jcc_dist.pipeline.solve import solve_job

    with display.progress() as progress:
        loaded = load_overridden(job, changes or ())
        run = solve_job(loaded, ray, out=out, progress=progress, learns=True)
    display.print_summary(run.summary, as_json)


def pareto(
    job: JobFile,
    changes: Set = None,
    ray: Ray = None,
    tiles: Tiles = None,
    slabs: Slabs = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Trace cost against safety, safe-optimal beside classic, and cvar if the job has it."""
    from jcc_dist.engine.plan import Counts
    from jcc_dist.job.load import load_overridden
    from jcc_dist.pipeline.pareto import pareto_job

    with display.progress() as progress:
        loaded = load_overridden(job, changes or ())
        counts = Counts(slabs=slabs, tiles=tiles)
        fronts = pareto_job(loaded, ray, counts, out=out, progress=progress)
    print_fronts(fronts, as_json)


def print_fronts(fronts: dict[str, Any], as_json: bool) -> None:
    """Print some points of each front, and where to find all."""
    if as_json:
        display.print_json(fronts)
        return
    known = "accepted", "safety", "cost_accepted", "cost_safe", "cost_all", "cost_tail"
    keys = [key for key in known if f"simulated_{key}" in fronts["points"][0]]
    rows = []
    for objective in dict.fromkeys(point["objective"] for point in fronts["points"]):
        own = [point for point in fronts["points"] if point["objective"] == objective]
        stride = max(1, len(own) // _PARETO_ROWS)
        for point in reversed(own[::-stride]):  # counted from the end, to include the last
            figures = [point[f"simulated_{key}"] for key in keys]
            lam = math.inf if point["lambda"] is None else point["lambda"]  # as it is in JSON
            rows.append([objective, f"{lam:.4g}", *figures])
    display.print_table(["objective", "λ", *(key.replace("_", " ") for key in keys)], rows)
    display.say(f"\nAll {len(fronts['points'])} points: {display.relative_path(fronts['table'])}")
    display.say(f"Figure: {display.relative_path(fronts['figure'])}")
