"""The commands that start and stop servers: MLflow alone, or a whole cluster's node."""

from typing import Annotated

import typer
from typer import Option

from jcc_dist.cli import display
from jcc_dist.cli.options import Json


def register(app: typer.Typer) -> None:
    """Add these commands to `jcc`."""
    app.command()(ui)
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
    """Start a head with MLflow, on loopback unless --host is given, and take up unfinished jobs."""
    from jcc_dist.messages import counted
    from jcc_dist.service import cluster

    with display.progress() as progress:
        progress("Starting", 0, 1)
        started, taken_up = cluster.up(host, join, cpus)
    if as_json:
        keys = "address", "ray_address", "tracking_uri", "token_file"
        display.print_json({key: getattr(started, key) for key in keys})
    elif started.address is None:
        display.say(f"This machine works for the head at {started.ray_address}.")
    else:
        display.say(f"Jobs:   {started.address}\nMLflow: {started.tracking_uri or 'deferred'}")
        display.say(f"Token:  in {started.token_file}")
        if taken_up:
            display.say(f"\nTook up {counted(len(taken_up), 'unfinished job')}, in their order.")
        display.say(f"\nSend it a job with: {display.program_name()} submit JOB --wait")
        if not started.on_loopback:
            display.say("To add a machine, copy the token's file there, and run:")
            display.say(f"  RAY_AUTH_TOKEN_PATH=FILE jcc cluster up --join {started.ray_address}")


def down() -> None:
    """Stop what `jcc cluster up` started for this JCC_HOME, and say which jobs are unfinished."""
    from jcc_dist.messages import counted
    from jcc_dist.runs.folder import home
    from jcc_dist.service import cluster

    stopped = cluster.down()
    display.say("Stopped." if stopped else f"Nothing is up for {home()}.")
    unfinished = cluster.unfinished_jobs() if stopped and stopped.address else {}
    if unfinished:
        count = counted(len(unfinished), "unfinished job")
        display.say(f"The next `{display.program_name()} cluster up` takes up {count}:")
        rows = [
            [job_id, "was running" if job.status == "RUNNING" else "was queued", job.owner]
            for job_id, job in unfinished.items()
        ]
        display.print_table(["", "", ""], rows, text_columns=3)
