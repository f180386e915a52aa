"""Writing a run, so that at every moment it is complete or says that it is not."""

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
from jcc_dist.runs.bundle import bundle
from jcc_dist.runs.catalog import remember
from jcc_dist.runs.claim import claiming, clear
from jcc_dist.runs.folder import Folder, as_json, checksum, home, new_name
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

RECORDED = 500  # episodes whose trajectories are kept
CHECKED = re.compile(
    r"(job\.toml|inputs/.*|[^/]*\.(npz|parquet)|[^/]*\.zarr/(?!(value|policy)/c/).*)"
)


def new_folder(name: str, out: str | Path | None = None) -> Folder:
    check_argument("out", out, str | os.PathLike | None, "a folder or a URL")
    return Folder.at(home() / new_name(name) if out is None else out)


@contextlib.contextmanager
def creating(folder: Folder, job: Job, header: Mapping[str, Any]) -> Iterator[None]:
    """Hold a new run. One that is refused before it is tracked leaves nothing behind."""
    files, created = bundle(job), datetime.now(UTC).isoformat(timespec="milliseconds")
    made = {"format": FORMAT, "version": version("jcc-dist"), "name": job.name, "created": created}
    made["title"] = title_of(job, learned=header.get("solver") == "learned")
    with _naming_full_disk(folder), claiming(folder, files), _leaving_word(folder):
        folder.write_json(HEADER, made | dict(header))
        remember(folder)
        try:
            yield
        except (InputError, UnreachableError):
            if not folder.exists(JOURNAL):
                clear(folder)
            raise


@contextlib.contextmanager
def holding(folder: Folder) -> Iterator[None]:
    """Be the only writer of a run that exists."""
    with exclusive(folder), _leaving_word(folder):
        yield


@contextlib.contextmanager
def _naming_full_disk(folder: Folder) -> Iterator[None]:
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
def _leaving_word(folder: Folder) -> Iterator[None]:
    """Of a failure, in the run; of how to go on, in an interruption."""
    try:
        with _naming_full_disk(folder):
            yield
    except KeyboardInterrupt as interruption:
        with contextlib.suppress(OSError):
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
    folder.write(CONTROLLER, to_npz(arrays))


def write_table(
    folder: Folder, name: str, table: Sequence[Mapping[str, Any]] | Mapping[str, Array]
) -> None:
    """Rows or columns, as Parquet."""
    from jcc_dist.runs.parquet import parquet_of

    folder.write(name, parquet_of(table))


def write_trajectories(folder: Folder, episodes: Episodes, names: Sequence[str] | None) -> None:
    """`names` are a table's states."""
    states = episodes.states
    episode, step = np.nonzero(np.arange(states.shape[1]) <= episodes.steps[: len(states), None])
    x = states[episode, step]
    where = (
        {"state": np.array(names)[x]} if names else {f"x{i}": axis for i, axis in enumerate(x.T)}
    )
    outcome = {
        name: getattr(episodes, name)[episode] for name in ("safe", "accepted", "cost", "member")
    }
    write_table(
        folder, "trajectories.parquet", {"episode": episode, "step": step, **where, **outcome}
    )


def complete(folder: Folder, summary: Mapping[str, Any]) -> None:
    """The chunks of value and policy carry their own checksums; the manifest has the others'."""
    names = sorted(
        name for name in folder.files() if CHECKED.fullmatch(name) and not name.endswith(".partial")
    )
    sums, last = {name: checksum(folder.read(name)) for name in names}, as_json(summary)
    folder.write_json(MANIFEST, sums | {SUMMARY: checksum(last)})
    folder.write(SUMMARY, last)
    tidy(folder)


def tidy(folder: Folder) -> None:
    folder.remove(FAILURE)
    folder.remove(WORK)
