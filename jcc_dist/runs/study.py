"""A study's folder: study.json lists runs that differ in the values of a few keys."""

import re
import time
import uuid
from collections.abc import Sequence
from typing import Any, NamedTuple

from jcc_dist.errors import InputError
from jcc_dist.runs.catalog import read_record
from jcc_dist.runs.folder import DamagedError, Folder, home
from jcc_dist.runs.names import STUDY

STUDY_FORMAT = 1
# A quoted text, a bracket, or the space before the next KEY=VALUE.
_TOKEN = re.compile(r"""(?<!\w)(?:"(?:\\.|[^"\\])*"|'[^']*')|[][{}]| (?=[A-Za-z_][\w.-]*=)""")


class Member(NamedTuple):
    """One job of a study."""

    run_url: str
    values: str  # as in Variant, such as "problem.alpha=0.6 grid.seed=1"

    @property
    def changes(self) -> dict[str, str]:
        """Each of the values as the user wrote it, by its key."""
        starts = [0]
        depth = 0
        for token in _TOKEN.finditer(self.values):
            depth += (token[0] in ("[", "{")) - (token[0] in ("]", "}"))
            if token[0] == " " and depth <= 0:
                starts.append(token.end())
        ends = [*starts[1:], None]
        pairs = [self.values[a:b].partition("=") for a, b in zip(starts, ends, strict=True)]
        return {key: value.strip() for key, _, value in pairs if key}


class Study(NamedTuple):
    """The content of study.json."""

    title: str
    key: str  # finds its parent run in MLflow
    started: float  # as from time.time()
    members: list[Member]


def begin_study(folder: Folder, title: str, members: Sequence[Member]) -> dict[str, Any]:
    """Write study.json, and return the entries that each member's run.json must have."""
    if folder.exists(STUDY):
        raise InputError(
            f"{folder.url} holds a study, and nothing is ever overwritten. Give another --out, or "
            "finish it with `jcc resume`."
        )
    identity = {"key": uuid.uuid4().hex, "started": time.time()}
    # A run inside the folder is named relative to it, so that the study can be moved.
    listed = [
        {"run": url.removeprefix(f"{folder.url}/"), "values": values} for url, values in members
    ]
    record = {"format": STUDY_FORMAT, "title": title, **identity, "members": listed}
    folder.write_json(STUDY, record)
    return {"group": title, "study": {"folder": folder.url, **identity}}


def look_for_study(where: str) -> Folder | None:
    """The study with this path, URL or name under JCC_HOME, or None."""
    places = Folder.at(where), Folder.at(home() / where)
    return next((folder for folder in places if folder.exists(STUDY)), None)


def read_study(folder: Folder) -> Study:
    """The study in this folder. Raises InputError if there is none that this version can read."""
    if not folder.exists(STUDY):
        raise InputError(f"{folder.url} is not a study: it has no {STUDY}.")
    record = read_record(folder, STUDY)
    if record.get("format") != STUDY_FORMAT:
        raise InputError(
            f"The study in {folder.url} has format {record.get('format')}, and this version of "
            f"jcc-dist reads format {STUDY_FORMAT}. Upgrade jcc-dist."
        )
    try:
        members = [
            Member(_url_of(each["run"], folder), each["values"]) for each in record["members"]
        ]
        return Study(record["title"], record["key"], record["started"], members)
    except (KeyError, TypeError, AttributeError) as error:
        raise DamagedError.of(folder / STUDY, missing=False) from error


def _url_of(name: str, study: Folder) -> str:
    is_relative = "://" not in name and not name.startswith("/")
    return Folder.at((study / name).url if is_relative else name).url
