"""The commands for the jobs of a cluster."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from jcc_dist.cli import display
from jcc_dist.cli.jobs import print_job, print_jobs, wait_and_print
from jcc_dist.cli.options import Address, Branches, Json, Set, Slabs, Tiles

_ID_HELP = "A job's or a study's id, or a unique part of it."
JobId = Annotated[str, Argument(metavar="ID", help=_ID_HELP, show_default=False)]


def register(app: typer.Typer) -> None:
    """Add these commands to `jcc`."""
    for command in (submit, status, logs, cancel, fetch):
        app.command()(command)


def submit(
    files: Annotated[list[Path], Argument(metavar="JOB...", help="Job files.", show_default=False)],
    address: Address = None,
    wait: Annotated[bool, Option("--wait", help="Wait for the results.")] = False,
    train: Annotated[bool, Option("--train", help="Learn, as `jcc train` does.")] = False,
    pareto: Annotated[bool, Option("--pareto", help="Trace fronts, as `jcc pareto` does.")] = False,
    each: Annotated[
        list[str] | None,
        Option(metavar="KEY=A,B", help="One job for each value. Repeat it for all combinations."),
    ] = None,
    changes: Set = None,
    cpus: Annotated[
        int | None, Option(metavar="N", help="Each job's share. Default: as many as pay.")
    ] = None,
    time_limit: Annotated[
        str | None, Option(metavar="TIME", help="Stop each job after so long, such as 2h.")
    ] = None,
    tiles: Tiles = None,
    slabs: Slabs = None,
    branches: Branches = None,
    out: Annotated[
        str | None, Option(metavar="DIR_OR_URL", help="A new or empty folder on the cluster.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Send jobs to a Ray cluster. They run whether or not this machine stays on."""
    from jcc_dist.engine.plan import Counts
    from jcc_dist.job.variants import variants
    from jcc_dist.service.batch import Terms
    from jcc_dist.service.remote import Remote

    with display.progress() as progress:
        jobs = variants(files, changes or (), each or ())
        counts = Counts(slabs=slabs, branches=branches, tiles=tiles)
        terms = Terms(
            train=train, pareto=pareto, cpus=cpus, time_limit=time_limit, out=out, counts=counts
        )
        progress("Submitting", 0, 1)
        remote = Remote(address)
        sent = remote.submit(jobs, terms, as_study=len(jobs) > 1)
    if wait:
        wait_and_print(remote, sent, as_json)
    elif len(sent) > 1:
        print_jobs(sent, as_json)
    else:
        print_job(sent[0], as_json)


def status(
    job_id: Annotated[
        str | None, Argument(metavar="[ID]", help=f"{_ID_HELP} Leave it out for all jobs.")
    ] = None,
    address: Address = None,
    as_json: Json = False,
) -> None:
    """Say how the submitted jobs are doing."""
    from jcc_dist.service.remote import Remote

    remote = Remote(address)
    if job_id is None:
        jobs = [job for job in remote.statuses() if job.command != "study"]
    else:
        (job,) = remote.statuses_of(remote.find([job_id]))
        if job.command != "study":
            print_job(job, as_json)
            return
        jobs = remote.members([job.id])
    print_jobs(jobs, as_json)
    if not as_json and any(job.error or (job.summary or {}).get("warnings") for job in jobs):
        display.say(f"\n`{display.program_name()} status ID` shows a job's warnings or its error.")


def logs(
    job_id: JobId,
    address: Address = None,
    follow: Annotated[bool, Option("--follow", "-f", help="Go on until the job ends.")] = False,
) -> None:
    """Print what a submitted job has printed so far."""
    from jcc_dist.service.remote import Remote

    def show(log: str) -> None:
        if log:
            display.say(log.removesuffix("\n"))

    remote = Remote(address)
    ids = remote.find([job_id])
    if follow:
        remote.wait(ids, show=show)
    else:
        show(remote.log(ids[0]))


def cancel(
    job_ids: Annotated[list[str], Argument(metavar="ID...", help=_ID_HELP, show_default=False)],
    address: Address = None,
    as_json: Json = False,
) -> None:
    """Stop submitted jobs. `jcc resume` can finish them later."""
    from jcc_dist.service.remote import Remote

    remote = Remote(address)
    jobs = remote.cancel(remote.find(job_ids))
    if len(jobs) == 1:
        print_job(jobs[0], as_json)
    else:
        print_jobs(jobs, as_json)


def fetch(
    job_id: JobId,
    address: Address = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="The copy's folder. Default: one in JCC_HOME.")
    ] = None,
    everything: Annotated[bool, Option("--all", help="Copy the value arrays too.")] = False,
    as_json: Json = False,
) -> None:
    """Copy a finished job's run to this machine. If it is cut short, repeat it to go on."""
    from rich.filesize import decimal

    from jcc_dist.runs.catalog import size_of
    from jcc_dist.runs.folder import Folder
    from jcc_dist.service import fetch as fetching
    from jcc_dist.service.remote import Remote

    with display.progress() as progress:
        remote = Remote(address)
        (job_id,) = remote.find([job_id], with_runs=True)
        folder = fetching.fetch(remote, job_id, out, values=everything, progress=progress)
    size = size_of(Folder.at(folder))
    if as_json:
        display.print_json({"id": job_id, "run": str(folder), "bytes": size})
    else:
        display.say(f"Fetched {decimal(size)} into {display.relative_path(str(folder))}")
