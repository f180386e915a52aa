"""Writing a run, so that at every moment it is complete or says that it is not."""

import contextlib
import io
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from jcc_dist.errors import InputError, JccError, UnreachableError, is_full_disk
from jcc_dist.job.job import Job
from jcc_dist.messages import check_argument
from jcc_dist.numeric import Array, to_npz
from jcc_dist.policy.simulation import Episodes
from jcc_dist.runs.bundle import bundle
from jcc_dist.runs.catalog import remember
from jcc_dist.runs.folder import Folder, as_json, checksum, home, new_name
from jcc_dist.runs.lock import exclusive
from jcc_dist.runs.names import (
    CONTROLLER,
    FAILURE,
    FORMAT,
    HEADER,
    JOURNAL,
    LOCK,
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


def check_empty(folder: Folder) -> None:
    if (folder.local is not None and folder.local.is_file()) or _contents(folder):
        unfinished = folder.exists(HEADER) and not folder.exists(SUMMARY)
        mend = "Give another --out" + ", or finish it with `jcc resume`" * unfinished
        raise InputError(f"{folder.url} is not empty, and nothing is ever overwritten. {mend}.")


@contextlib.contextmanager
def creating(folder: Folder, job: Job, header: Mapping[str, Any]) -> Iterator[None]:
    """Hold a new run. One that is refused before it is tracked leaves nothing behind."""
    files, created = bundle(job), datetime.now(UTC).isoformat(timespec="milliseconds")
    made = {"format": FORMAT, "version": version("jcc-dist"), "name": job.name, "created": created}
    check_empty(folder)
    ours = folder.local if folder.local and not folder.local.exists() else None
    try:
        with holding(folder):
            check_empty(folder)
            for name, content in files.items():
                folder.write(name, content)
            folder.write_json(HEADER, made | dict(header))
            remember(folder)
            try:
                yield
            except (InputError, UnreachableError):
                if not folder.exists(JOURNAL):
                    for name in _contents(folder) | {WORK}:
                        folder.remove(name)
                raise
    finally:
        if ours:
            with contextlib.suppress(OSError):
                ours.rmdir()  # only if it is empty


def _contents(folder: Folder) -> set[str]:
    return {name.partition("/")[0] for name in folder.files()} - {LOCK}


@contextlib.contextmanager
def holding(folder: Folder) -> Iterator[None]:
    """Be the run's only writer, and leave word of a failure."""
    with exclusive(folder):
        try:
            try:
                yield
            except OSError as error:
                if not is_full_disk(error):
                    raise
                raise JccError(
                    f"The disk that holds {folder.url} is full. Free some space, then finish the "
                    "run with `jcc resume`."
                ) from error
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
    import pyarrow as pa
    import pyarrow.parquet as pq

    if not isinstance(table, Mapping):
        keys = dict.fromkeys(key for row in table for key in row)
        table = {key: pa.array([row.get(key) for row in table]) for key in keys}
    buffer = io.BytesIO()
    pq.write_table(pa.table(table), buffer)
    folder.write(name, buffer.getvalue())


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
