"""Arguments and flags that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

JobFile = Annotated[Path, Argument(metavar="JOB", help="A job file (TOML).", show_default=False)]
RunFolder = Annotated[
    str,
    Argument(metavar="RUN", help="A run's folder, URL or name, or a job's id.", show_default=False),
]
RunFolders = Annotated[
    list[str],
    Argument(metavar="RUN...", help="Runs, or ids of jobs or studies.", show_default=False),
]
Address = Annotated[
    str | None,
    Option(metavar="URL", help="The cluster. Default: RAY_ADDRESS, or that of `jcc cluster up`."),
]
RunsAddress = Annotated[
    str | None, Option("--address", metavar="URL", help="Use the runs of the cluster there.")
]
Set = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change a key of the job, as in problem.alpha=0.9. Repeatable.",
    ),
]
Ray = Annotated[
    str | None,
    Option("--ray", metavar="ADDRESS", help="Work on Ray: `local`, or a head's HOST:PORT."),
]
Tiles = Annotated[
    int | None,
    Option("--tiles", metavar="N", help="Divide the states into N tiles. Default: auto."),
]
Slabs = Annotated[
    int | None,
    Option("--slabs", metavar="N", help="Divide each branch into N slabs. Default: auto."),
]
Branches = Annotated[
    int | None, Option("--branches", metavar="N", help="Solve N branches at a time. Default: auto.")
]
Out = Annotated[
    str | None, Option("--out", metavar="DIR_OR_URL", help="A new or empty folder for the run.")
]
Json = Annotated[bool, Option("--json", help="Print one JSON object, and nothing else.")]
