"""The commands for MLflow and clusters."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from jcc_dist.cli import display
from jcc_dist.cli.options import Branches, Json, Out, Set, Slabs, Tiles

if TYPE_CHECKING:
    from jcc_dist.service.jobs import JobStatus

Address = Annotated[
    str | None,
    Option(metavar="URL", help="The cluster. Default: RAY_ADDRESS, or that of `jcc cluster up`."),
]
JobId = Annotated[str, Argument(metavar="ID", help="As `jcc submit` printed.", show_default=False)]


def register(app: typer.Typer) -> None:
    """Add these commands to `jcc`."""
    for command in (ui, submit, status, logs, cancel):
        app.command()(command)
    cluster = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
    cluster.command()(up)
    cluster.command()(down)
    app.add_typer(cluster, name="cluster", help="Start or stop Ray and MLflow on this machine.")


def ui(
    port: Annotated[
        int | None, Option(metavar="N", min=1, max=65535, help="Default: 5000, if it is free.")
    ] = None,
) -> None:
    """Browse the runs in MLflow, until Ctrl-C."""
    from jcc_dist.service.ui import browse

    display.say("Starting MLflow", stderr=True)
    browse(port, lambda url: display.say(f"The runs are at {url}"))


def submit(
    files: Annotated[list[Path], Argument(metavar="JOB...", help="Job files.", show_default=False)],
    address: Address = None,
    wait: Annotated[bool, Option("--wait", help="Wait for the results.")] = False,
    train: Annotated[bool, Option("--train", help="Learn, as `jcc train` does.")] = False,
    each: Annotated[
        list[str] | None,
        Option(metavar="KEY=A,B", help="One job for each value. Repeat it for all combinations."),
    ] = None,
    changes: Set = None,
    tiles: Tiles = None,
    slabs: Slabs = None,
    branches: Branches = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Send jobs to a Ray cluster. They run whether or not this machine stays on."""
    from jcc_dist.engine.plan import Counts
    from jcc_dist.job.variants import variants
    from jcc_dist.pipeline.solvers import solver_for
    from jcc_dist.service import batch, jobs
    from jcc_dist.service.client import Client

    with display.progress() as progress:
        progress("Checking", 0, 1)
        loaded = variants(files, changes or (), each or ())
        for job, _ in loaded:
            solver_for(job, learns=train).check(job)
        counts = Counts(slabs=slabs, branches=branches, tiles=tiles)
        submissions = batch.submissions(loaded, out, counts, train=train)
        progress("Submitting", 0, 1)
        client = Client(address)
        statuses = jobs.send(client, submissions)
    if wait:
        for sent in statuses:
            display.say(f"Waiting for {sent.id}. Ctrl-C leaves it running.", stderr=True)
        show = _show_log if len(statuses) == 1 else None
        statuses = [jobs.follow(client, sent.id, show=show) for sent in statuses]
    failed = [job for job in statuses if job.error]
    if len(statuses) > 1:
        _print_all(statuses, as_json)
    elif wait and statuses[0].summary:
        display.print_summary(statuses[0].summary, as_json)
    elif not failed:
        _print_one(statuses[0], as_json)
    if failed:
        raise jobs.failure_of(failed)


def status(
    job_id: Annotated[str | None, Argument(metavar="[ID]", help="Leave it out for all.")] = None,
    address: Address = None,
    as_json: Json = False,
) -> None:
    """Say how a submitted job is doing."""
    from jcc_dist.service import jobs
    from jcc_dist.service.client import Client

    if job_id is None:
        statuses = jobs.statuses(Client(address))
        _print_all(statuses, as_json)
        if not as_json and any(job.error for job in statuses):
            display.say(f"\n`{display.program_name()} status ID` says why a job did not finish.")
    else:
        _print_one(jobs.status(Client(address), job_id), as_json)


def logs(job_id: JobId, address: Address = None) -> None:
    """Print what a submitted job has printed so far."""
    from jcc_dist.service import jobs
    from jcc_dist.service.client import Client

    display.say(jobs.log(Client(address), job_id).rstrip())


def cancel(job_id: JobId, address: Address = None, as_json: Json = False) -> None:
    """Stop a submitted job. `jcc resume` can finish its run."""
    from jcc_dist.service import jobs
    from jcc_dist.service.client import Client

    _print_one(jobs.cancel(Client(address), job_id), as_json)


def up(
    host: Annotated[
        str | None, Option(metavar="IP", help="Listen there, so that other machines can join.")
    ] = None,
    join: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Be a worker of that head instead.")
    ] = None,
    cpus: Annotated[
        int | None, Option(metavar="N", min=0, help="The number of CPUs to offer. Default: all.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Start a head node and an MLflow server, on loopback unless --host is given."""
    from jcc_dist.service import cluster

    with display.progress() as progress:
        progress("Starting", 0, 1)
        started = cluster.up(host, join, cpus)
    if as_json:
        keys = "address", "ray_address", "tracking_uri", "token_file"
        display.print_json({key: getattr(started, key) for key in keys})
    elif started.address is None:
        display.say(f"This machine works for the head at {started.ray_address}.")
    else:
        display.say(f"Jobs:   {started.address}\nMLflow: {started.tracking_uri or 'deferred'}")
        display.say(f"Token:  in {started.token_file}")
        display.say(f"\nSend it a job with: {display.program_name()} submit JOB --wait")
        if not started.on_loopback:
            display.say("To add a machine, copy the token's file there, and run:")
            display.say(f"  RAY_AUTH_TOKEN_PATH=FILE jcc cluster up --join {started.ray_address}")


def down() -> None:
    """Stop what `jcc cluster up` started for this JCC_HOME, and nothing else."""
    from jcc_dist.runs.folder import home
    from jcc_dist.service import cluster

    display.say("Stopped." if cluster.down() else f"Nothing is up for {home()}.")


def _show_log(text: str) -> None:
    """Pass on a job's log, without the error or the run's folder, which `submit` prints itself."""
    for line in text.splitlines():
        if line.strip() and not line.startswith(("Error: ", "Stored in ")):
            display.say(line, stderr=True)


def _state_text(job: "JobStatus") -> str:
    return f"{job.status}: {job.activity}" if job.activity else job.status


def _print_one(job: "JobStatus", as_json: bool) -> None:
    if as_json:
        display.print_json(asdict(job))
        return
    display.say(f"{job.id} {_state_text(job)}", "bold")
    if job.summary:
        display.print_summary(job.summary)
    elif job.error or job.run:
        display.say(job.error or f"Its run is {job.run}")


def _print_all(statuses: "list[JobStatus]", as_json: bool) -> None:
    if as_json:
        display.print_json({"jobs": [asdict(job) for job in statuses]})
        return
    rows = []
    for job in statuses:
        simulated = (job.summary or {}).get("simulated") or {}
        figures = [simulated.get("safety"), simulated.get("cost_safe")]
        rows.append([job.id, _state_text(job), job.values, *figures])
    display.print_table(["id", "status", "values", "safety", "cost safe"], rows, text_columns=3)
