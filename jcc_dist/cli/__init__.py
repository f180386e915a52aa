"""The `jcc` command. Each command imports what it needs when it runs, so the others start fast."""

import signal
import sys
import traceback
from importlib.metadata import version
from typing import Annotated

import typer

from jcc_dist.cli import display, export, process, runs, servers, service, solving
from jcc_dist.errors import JccError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
solving.register(app)
runs.register(app)
export.register(app)
service.register(app)
servers.register(app)


def _print_version(wanted: bool) -> None:
    if wanted:
        display.say(version("jcc-dist"))
        raise typer.Exit


@app.callback()
def _jcc(
    debug: Annotated[
        bool, typer.Option("--debug", help="Show tracebacks. Any command takes it.")
    ] = False,
    _: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version)
    ] = False,
) -> None:
    """The cheapest policy that stays safe, or reaches a target, with probability α."""


def _advice(stop: BaseException | None) -> list[str]:
    """The notes on the KeyboardInterrupt behind this exit, such as how to resume the run."""
    notes: list[str] = []
    while stop:
        notes += getattr(stop, "__notes__", ())
        stop = stop.__context__
    return notes


def main() -> None:
    """Exit with 0 when done, 2 for bad input, 3 if α is out of reach, and 1 for anything else."""
    # Typer would accept --debug only before the command's name.
    arguments = [argument for argument in sys.argv[1:] if argument != "--debug"]
    process.set_up()
    try:
        app(arguments, prog_name="jcc")
    except SystemExit as stop:
        if stop.code != 128 + signal.SIGINT:  # how Typer passes on a KeyboardInterrupt
            raise
        display.say(" ".join(["Interrupted.", *_advice(stop)]), stderr=True)
        sys.exit(1)
    except Exception as error:
        status = error.exit_status if isinstance(error, JccError) else 1
        if "--debug" in sys.argv:
            traceback.print_exc()
        elif isinstance(error, JccError | OSError):
            display.say(f"Error: {error}", "red", stderr=True)
        else:
            display.say(
                f"Error: {type(error).__name__}: {error}. --debug shows the traceback.",
                "red",
                stderr=True,
            )
        sys.exit(status)
