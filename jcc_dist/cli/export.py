"""The command that writes a run's controller to a file."""

from pathlib import Path
from typing import Annotated

import typer
from rich.filesize import decimal

from jcc_dist.cli import display
from jcc_dist.cli.locating import opened
from jcc_dist.cli.options import Json, RunFolder, RunsAddress


def register(app: typer.Typer) -> None:
    """Add this command to `jcc`."""
    app.command()(export)


def export(
    run: RunFolder,
    file: Annotated[Path, typer.Argument(help="Ends in .c, .py, .npz or, for a table, .csv.")],
    max_size: Annotated[
        str | None,
        typer.Option(metavar="SIZE", help="For C: the flash memory to fit, such as 128KiB."),
    ] = None,
    address: RunsAddress = None,
    as_json: Json = False,
) -> None:
    """Write a run's controller as C, or as one file that needs NumPy alone.

    C is compiled and certified anew, which runs the job's own Python files.
    """
    with display.progress() as progress, opened(run, address, progress) as (loaded, location):
        if file.suffix.lower() == ".c":
            progress("Compiling and certifying", 0, 1)
        result = loaded.export(file, max_size)
    if as_json:
        display.print_json({"run": location, **result})
    elif "simulated" in result:
        from jcc_dist.embedded.report import comparison

        claim, *notes = result["notes"]
        headings, *rows = comparison(result)
        display.say(claim + "\n", "bold")
        display.print_table(headings, rows)
        if scenarios := result["simulated"].get("scenarios"):
            display.say()
            display.print_scenarios(scenarios)
        display.say("".join(f"\n  {note}" for note in notes))
        display.say(f"\nWrote {' and '.join(result['files'])}")
    else:
        display.say(f"Wrote {file} ({decimal(result['bytes'])})")
