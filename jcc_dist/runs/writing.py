"""Writes a run, in such an order that at every moment it is complete or says that it is not."""

import contextlib
import os
import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from jcc_dist.errors import InputError, JccError, UnreachableError, is_full_disk
from jcc_dist.job.job import Job
from jcc_dist.job.schema import FROM_PYTHON
from jcc_dist.job.title import title_of
from jcc_dist.messages import check_argument
from jcc_dist.numeric import Array, to_npz
from jcc_dist.policy.simulation import Episodes
from jcc_dist.processes import user_name
from jcc_dist.runs.bundle import bundle
from jcc_dist.runs.catalog import remember
from jcc_dist.runs.claim import claiming, clear
from jcc_dist.runs.folder import Folder, as_json, checksum, home, is_draft, new_name
from jcc_dist.runs.lock import exclusive
from jcc_dist.runs.names import (
    CONTROLLER,
    FAILURE,
    FORMAT,
    HEADER,
    JOB,
    JOURNAL,
    MANIFEST,
    SUMMARY,
    WORK,
)

RECORDED_EPISODES = 500  # whose trajectories are kept: enough for the figures
# The job, its inputs and the results, but not the chunks of value and policy.
_IN_MANIFEST = re.compile(
    r"(job\.toml|inputs/.*|[^/]*\.(npz|parquet)|[^/]*\.zarr/(?!(value|policy)/c/).*)"
)


def new_folder(name: str, out: str | Path | None = None) -> Folder:
    """The folder for a new run: `out`, or a unique one under JCC_HOME. Nothing is written yet."""
    check_argument("out", out, str | os.PathLike | None, "a folder or a URL")
    return Folder.at(home() / new_name(name) if out is None else out)


@contextlib.contextmanager
def creating(folder: Folder, job: Job, header: Mapping[str, Any]) -> Iterator[None]:
    """Start a new run with its job, inputs and header, and hold its lock for this block.

    If the job is refused before its tracking has begun, the run is removed again.
    """
    files = bundle(job)
    common_header = {
        "format": FORMAT,
        "version": version("jcc-dist"),
        "name": job.name,
        "created": datetime.now(UTC).isoformat(timespec="milliseconds"),
        "title": title_of(job, learned=header.get("solver") == "learned"),
        "owner": user_name(),
    }
    with _explaining_full_disk(folder), claiming(folder, files), _recording_failure(folder):
        folder.write_json(HEADER, common_header | dict(header))
        remember(folder)
        try:
            yield
        except (InputError, UnreachableError):
            if not folder.exists(JOURNAL):
                clear(folder)
            raise


@contextlib.contextmanager
def holding(folder: Folder) -> Iterator[None]:
    """Hold the lock of an existing run for this block, and record any failure in the run."""
    with exclusive(folder), _recording_failure(folder):
        yield


@contextlib.contextmanager
def _explaining_full_disk(folder: Folder) -> Iterator[None]:
    """Turn the OSError of a full disk into a message that says what to do."""
    try:
        yield
    except OSError as error:
        if not is_full_disk(error):
            raise
        then = "finish the run with `jcc resume`" if folder.exists(HEADER) else "try again"
        raise JccError(
            f"The disk that holds {folder.url} is full. Free some space, then {then}."
        ) from error


@contextlib.contextmanager
def _recording_failure(folder: Folder) -> Iterator[None]:
    """Store an error in failure.json. To a KeyboardInterrupt, add a note on how to resume."""
    try:
        with _explaining_full_disk(folder):
            yield
    except KeyboardInterrupt as interruption:
        with contextlib.suppress(OSError):
            # A job that holds Python objects cannot be resumed from its file.
            if folder.exists(HEADER) and FROM_PYTHON.encode() not in folder.read(JOB):
                interruption.add_note(f"To finish the run: jcc resume {shlex.quote(folder.url)}")
        raise
    except Exception as error:
        with contextlib.suppress(OSError):
            if folder.exists(HEADER) and not folder.exists(SUMMARY):
                final = isinstance(error, UnreachableError)  # resuming would end the same way
                folder.write_json(FAILURE, {"message": str(error), "final": final})
                if final:
                    folder.remove(WORK)
        raise


def write_controller(folder: Folder, arrays: Mapping[str, Any]) -> None:
    """Store the arrays from which a controller is built, other than its tables of actions."""
    folder.write(CONTROLLER, to_npz(arrays))


def write_table(
    folder: Folder, name: str, table: Sequence[Mapping[str, Any]] | Mapping[str, Array]
) -> None:
    """Store a table, given as a list of rows or a mapping of columns, as a Parquet file."""
    from jcc_dist.runs.parquet import parquet_of

    folder.write(name, parquet_of(table))


def write_trajectories(folder: Folder, episodes: Episodes, names: Sequence[str] | None) -> None:
    """Store one row for each step of each recorded episode, with the episode's outcome.

    `names` are the names of a table's states, or None for a continuous system.
    """
    recorded, length = episodes.states.shape[:2]
    episode, step = np.nonzero(np.arange(length) <= episodes.steps[:recorded, None])
    states = episodes.states[episode, step]
    columns = {"episode": episode, "step": step}
    if names:
        columns["state"] = np.array(names)[states]
    else:
        columns |= {f"x{axis}": coordinate for axis, coordinate in enumerate(states.T)}
    for outcome in ("safe", "accepted", "cost", "member"):
        columns[outcome] = getattr(episodes, outcome)[episode]
    write_table(folder, "trajectories.parquet", columns)


def complete(folder: Folder, summary: Mapping[str, Any]) -> None:
    """Write the manifest of checksums, and then the summary, which makes the run complete.

    The chunks of value and policy are left out of the manifest, as they have their own checksums.
    """
    manifest = {
        name: checksum(folder.read(name))
        for name in sorted(folder.files())
        if _IN_MANIFEST.fullmatch(name) and not is_draft(name)
    }
    summary_file = as_json(summary)
    manifest[SUMMARY] = checksum(summary_file)
    folder.write_json(MANIFEST, manifest)
    folder.write(SUMMARY, summary_file)
    tidy(folder)


def tidy(folder: Folder) -> None:
    """Remove what a complete run does not need: its checkpoints, and any earlier failure."""
    folder.remove(FAILURE)
    folder.remove(WORK)
