"""Finds and lists runs, and reads the small files that say what each is and how far it got."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from jcc_dist.errors import InputError, JccError
from jcc_dist.runs.folder import DamagedError, Folder, checksum, home
from jcc_dist.runs.lock import is_held
from jcc_dist.runs.names import FAILURE, FORMAT, HEADER, MANIFEST, RECEIPT, SUMMARY
from jcc_dist.runs.submission import Submission, is_id, is_run_of

_ELSEWHERE = ".elsewhere"  # a folder in JCC_HOME, with a file that points to each run outside it


def find_run(where: str | Path) -> Folder:
    """The run with this path, URL or name under JCC_HOME. Raises InputError if there is none."""
    folder = look_for_run(where)
    if folder is None:
        raise InputError(f"{where} is not a run: it has no {HEADER}. `jcc runs` lists the runs.")
    return folder


def look_for_run(where: str | Path) -> Folder | None:
    """The run at this path, URL or name, or None. A job's id names its run, wherever that is."""
    for folder in (Folder.at(where), Folder.at(home() / where)):
        if folder.exists(HEADER):
            return folder
    job = Submission.of_job(Folder.at(home() / where)) if is_id(str(where)) else None
    if job and job.out and is_run_of(str(where), Folder(job.out)):
        return Folder(job.out)
    return None


def read_record(folder: Folder, name: str) -> dict[str, Any]:
    """The object in one of the run's JSON files. Raises DamagedError if it cannot be read."""
    try:
        record = folder.read_json(name)
    except (FileNotFoundError, ValueError) as error:
        missing = isinstance(error, FileNotFoundError)
        raise DamagedError.of(folder / name, missing) from error
    if not isinstance(record, dict):
        raise DamagedError.of(folder / name, missing=False)
    return record


def read_header(folder: Folder) -> dict[str, Any]:
    """The content of run.json. Raises InputError if this version does not know its format."""
    header = read_record(folder, HEADER)
    if header.get("format") not in range(1, FORMAT + 1):
        raise InputError(
            f"{folder.url} has format {header.get('format')}, and this version of jcc-dist reads "
            f"up to format {FORMAT}. Upgrade jcc-dist."
        )
    return header


def status_of(folder: Folder) -> str:
    """One of "complete", "running", "queued", "failed" and "interrupted"."""
    if folder.exists(SUMMARY):
        return "complete"
    if is_held(folder):
        return "running"
    if (job := Submission.read(folder)) and job.is_queued:
        return "queued"
    return "failed" if folder.exists(FAILURE) else "interrupted"


def check_complete(folder: Folder) -> None:
    """Unless the run is complete, raise a JccError that says why not, and what to do."""
    status = status_of(folder)
    if status == "complete":
        return
    failure = read_record(folder, FAILURE) if status == "failed" else {}
    sentences = [f"{folder.url} is not complete ({status}).", failure.get("message")]
    if status in ("running", "queued"):
        sentences.append("Wait for it.")
    elif not failure.get("final"):
        sentences.append("`jcc resume` goes on from where it stopped.")
    raise JccError(" ".join(filter(None, sentences)))


def stored_summary(folder: Folder) -> dict[str, Any]:
    """The summary as it was written. Raises DamagedError if it is missing or has changed."""
    manifest = read_record(folder, MANIFEST)
    if not folder.exists(SUMMARY):
        raise DamagedError.of(folder / SUMMARY, missing=True)
    content = folder.read(SUMMARY)
    if checksum(content) != manifest.get(SUMMARY):
        raise DamagedError.of(folder / SUMMARY, missing=False)
    return dict(json.loads(content))


def read_summary(folder: Folder) -> dict[str, Any]:
    """A complete run's summary, with its present location and its latest id in MLflow."""
    check_complete(folder)
    summary = stored_summary(folder)
    return summary | {
        "run": folder.url,
        "mlflow_run_id": summary["mlflow_run_id"] or tracked_id(folder),
    }


def tracked_id(folder: Folder) -> str | None:
    """The run's id in MLflow, once it has one."""
    try:
        return str(folder.read_json(RECEIPT)["run_id"])
    except (OSError, ValueError, KeyError, TypeError):
        return None


def remember(folder: Folder) -> None:
    """Note a run on this machine that lies outside JCC_HOME, so that it is listed."""
    if folder.local is not None and folder.local.parent != home():
        with suppress(OSError):
            Folder.at(home() / _ELSEWHERE).write(folder.key, os.fsencode(folder.url))


def list_runs() -> list[dict[str, Any]]:
    """A row for each run under JCC_HOME and each that `remember` has noted, newest first."""
    in_home = {Folder.at(header.parent) for header in home().glob(f"*/{HEADER}")}
    rows = [row_for(folder) for folder in in_home | runs_elsewhere()]
    return sorted(rows, key=lambda row: row["created"] or "", reverse=True)


def runs_elsewhere() -> set[Folder]:
    """The runs that `remember` has noted, and that are still there."""
    folders = set()
    for note in (home() / _ELSEWHERE).glob("[!.]*"):
        with suppress(OSError):
            path = Path(os.fsdecode(note.read_bytes()))
            if (path / HEADER).exists():
                folders.add(Folder.at(path))
    return folders


def row_for(folder: Folder) -> dict[str, Any]:
    """What `jcc runs --json` prints of a run on this machine."""
    row: dict[str, Any] = {
        "run": folder.url,
        **dict.fromkeys(["name", "owner", "created", "summary"]),
    }
    try:
        header = read_header(folder)
        status = status_of(folder)
        summary = read_summary(folder) if status == "complete" else None
        row |= {"name": header["name"], "owner": header.get("owner"), "created": header["created"]}
        row["summary"] = summary
    except (JccError, OSError, KeyError):
        status = "unreadable"  # one bad run must not hide the others; `jcc show` says more
    return row | {"status": status, "bytes": size_of(folder)}


def size_of(folder: Folder) -> int:
    """The bytes of all files in a folder."""
    if folder.local is None:
        filesystem, root = folder.filesystem()
        return int(filesystem.du(root))
    size = 0
    for name in folder.files():
        with suppress(OSError):  # a run that is being written also removes files
            size += os.lstat(f"{folder.url}/{name}").st_size
    return size
