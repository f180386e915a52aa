"""Finding runs, and reading the small files that say what each is and how far it got."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from jcc_dist.errors import InputError, JccError
from jcc_dist.runs.folder import DamagedError, Folder, checksum, home
from jcc_dist.runs.lock import is_held
from jcc_dist.runs.names import FAILURE, FORMAT, HEADER, MANIFEST, RECEIPT, SUMMARY

_ELSEWHERE = ".elsewhere"


def find_run(where: str | Path) -> Folder:
    for folder in (Folder.at(where), Folder.at(home() / where)):
        if folder.exists(HEADER):
            return folder
    raise InputError(f"{where} is not a run: it has no {HEADER}. `jcc runs` lists the runs.")


def read_record(folder: Folder, name: str) -> dict[str, Any]:
    try:
        record = folder.read_json(name)
    except (FileNotFoundError, ValueError) as error:
        raise DamagedError.of(folder / name, isinstance(error, FileNotFoundError)) from error
    if not isinstance(record, dict):
        raise DamagedError.of(folder / name, missing=False)
    return record


def read_checked(folder: Folder, name: str, manifest: dict[str, Any]) -> bytes:
    if not folder.exists(name):
        raise DamagedError.of(folder / name, missing=True)
    if checksum(content := folder.read(name)) != manifest.get(name):
        raise DamagedError.of(folder / name, missing=False)
    return content


def read_header(folder: Folder) -> dict[str, Any]:
    header = read_record(folder, HEADER)
    if header.get("format") not in range(1, FORMAT + 1):
        raise InputError(
            f"{folder.url} has format {header.get('format')}, and this version of jcc-dist reads "
            f"up to format {FORMAT}. Upgrade jcc-dist."
        )
    return header


def status_of(folder: Folder) -> str:
    if folder.exists(SUMMARY):
        return "complete"
    return "running" if is_held(folder) else "failed" if folder.exists(FAILURE) else "interrupted"


def check_complete(folder: Folder) -> None:
    if (status := status_of(folder)) != "complete":
        failure = read_record(folder, FAILURE) if status == "failed" else {}
        words = [f"{folder.url} is not complete ({status}).", failure.get("message")]
        if status == "running":
            words.append("Wait for it.")
        elif not failure.get("final"):
            words.append("`jcc resume` goes on from where it stopped.")
        raise JccError(" ".join(filter(None, words)))


def stored_summary(folder: Folder) -> dict[str, Any]:
    """As it was written, or a DamagedError."""
    return dict(json.loads(read_checked(folder, SUMMARY, read_record(folder, MANIFEST))))


def read_summary(folder: Folder) -> dict[str, Any]:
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
    """The runs under JCC_HOME and those that it remembers, newest first."""
    paths = {header.parent for header in home().glob(f"*/{HEADER}")}
    for note in (home() / _ELSEWHERE).glob("[!.]*"):
        with suppress(OSError):
            path = Path(os.fsdecode(note.read_bytes()))
            paths |= {path} if (path / HEADER).exists() else set()
    rows = [_listed(Folder.at(path)) for path in paths]
    return sorted(rows, key=lambda row: row["created"] or "", reverse=True)


def _listed(folder: Folder) -> dict[str, Any]:
    row: dict[str, Any] = {"run": folder.url, **dict.fromkeys(["name", "created", "summary"])}
    try:
        header, status = read_header(folder), status_of(folder)
        summary = read_summary(folder) if status == "complete" else None
        row |= {"name": header["name"], "created": header["created"], "summary": summary}
    except (JccError, OSError, KeyError):
        status = "unreadable"  # one bad run must not hide the others; `jcc show` says more
    return row | {"status": status}
