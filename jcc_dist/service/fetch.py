"""Copies a result from a cluster, in pieces that are each checked against the head's checksum.

A fetch that was broken off goes on from the pieces that are there. run.json is written last, so
the copy is no run until it is whole.
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from threading import Event, Lock
from typing import TYPE_CHECKING, Any

from jcc_dist.errors import InputError, JccError, is_full_disk
from jcc_dist.runs.catalog import remember
from jcc_dist.runs.folder import Folder, checksum, home
from jcc_dist.runs.names import FETCHING, HEADER, WITHOUT_VALUES
from jcc_dist.service.head import with_retries
from jcc_dist.service.remote import Remote

if TYPE_CHECKING:
    from jcc_dist.runs.run import Run

Listed = dict[str, Any]  # a file or a piece, as head/contents.py describes it
Progress = Callable[[str, int, int], None]

STREAMS = 4  # pieces on their way at once, which hides the time of a request
_TRIES = 3  # for a piece that arrives with a wrong checksum
_OPEN_OR_CREATE = os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW
_MARKER_TEXT = b"This copy lacks the value arrays. `jcc fetch --all` adds them.\n"


def fetch(
    remote: Remote,
    job_id: str,
    out: str | Path | None,
    values: bool,
    progress: Progress,
    is_kept: bool = True,
) -> Path:
    """Copy a job's result into `out`, or else into JCC_HOME. Returns the folder of the copy.

    `values` says whether to copy the value arrays, and `is_kept` whether `jcc runs` is to list it.
    """
    folder = Folder.at(home() / job_id if out is None else out).local
    if folder is None:
        raise InputError(f"A fetch writes to this machine. Give --out a folder, and not {out}.")
    progress("Listing the files", 0, 1)
    contents = remote.head.errand("contents", job_id=job_id, values=values)
    files = {_safe_name(file["name"]): file for file in contents["files"]}
    try:
        _claim(folder, job_id, files)
        _Transfer(remote, folder, progress).copy(files)
    except OSError as error:
        advice = "Free some space, and fetch again" if is_full_disk(error) else "Give another --out"
        raise JccError(f"{folder} cannot be written: {error.strerror}. {advice}.") from error
    headers = [folder / _safe_name(f"{prefix}{HEADER}") for prefix in contents["runs"]]
    progress("Checking", 0, 1)
    for header in headers:
        _complete(header, values)
        if is_kept:
            remember(Folder.at(header.parent))
    (folder / FETCHING).unlink()
    return folder


@contextmanager
def borrowed(remote: Remote, job_id: str, progress: Progress) -> Iterator["Run"]:
    """A cluster's run, from a copy that lasts for this block."""
    from jcc_dist.runs.run import load_run

    with TemporaryDirectory(prefix="jcc-") as scratch:
        out = Path(scratch, job_id)
        copy = fetch(remote, job_id, out, values=False, progress=progress, is_kept=False)
        if not (copy / HEADER).exists():
            raise InputError(f"{job_id} has no single controller. Name one job that has a run.")
        yield load_run(copy)


def _safe_name(name: str) -> str:
    """A name from the head, which must not lead out of the folder of the copy."""
    path = PurePosixPath(name)
    if path.is_absolute() or ".." in path.parts or not path.parts or "\0" in name:
        raise JccError(f"The cluster lists a file {name!r}, which is not inside the run.")
    return name


def _claim(folder: Path, job_id: str, files: dict[str, Listed]) -> None:
    """Mark the folder as ours. It must be empty, or hold an earlier fetch of the same result."""
    marker = folder / FETCHING
    if marker.is_file():
        is_ours = marker.read_bytes() == job_id.encode()
    elif folder.is_dir():
        headers = [name for name in files if PurePosixPath(name).name == HEADER] or files
        is_ours = not any(folder.iterdir()) or any(_has(folder / n, files[n]) for n in headers)
    else:
        is_ours = not folder.exists()
    if not is_ours:
        raise InputError(f"{folder} is not empty, and nothing is ever overwritten. Give --out.")
    Folder.at(folder).write(FETCHING, job_id.encode())


class _Transfer:
    """Brings the files into a folder. Each run.json is left under its draft's name."""

    def __init__(self, remote: Remote, folder: Path, progress: Progress) -> None:
        self._remote = remote
        self._folder = folder
        self._progress = progress
        self._done = 0  # bytes
        self._total = 0
        self._counting = Lock()
        self._given_up = Event()

    def copy(self, files: dict[str, Listed]) -> None:
        """Copy the files, several at a time. An error or Ctrl-C stops the other threads too."""
        self._total = sum(piece["bytes"] for file in files.values() for piece in file["pieces"])
        threads = ThreadPoolExecutor(STREAMS)
        try:
            list(threads.map(self._copy_file, files, files.values()))
        finally:
            self._given_up.set()
            threads.shutdown(cancel_futures=True)

    def _copy_file(self, name: str, file: Listed) -> None:
        """Download those of the file's pieces that an earlier fetch has not left in its draft."""
        path = self._folder / name
        if not path.resolve().is_relative_to(self._folder.resolve()):
            raise InputError(f"{path} is a link that leads out of {self._folder}. Remove it.")
        if _has(path, file):
            self._count(path.stat().st_size)
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = _draft_of(path)
        with os.fdopen(os.open(draft, _OPEN_OR_CREATE, 0o666), "r+b") as copy:
            for piece in file["pieces"]:
                start = copy.tell()
                if checksum(copy.read(piece["bytes"])) != piece["checksum"]:
                    copy.seek(start)
                    copy.write(self._download(name, piece))
                self._count(piece["bytes"])
            copy.truncate()
        if path.name != HEADER:
            draft.replace(path)

    def _download(self, name: str, piece: Listed) -> bytes:
        for _ in range(_TRIES):
            with suppress(FileNotFoundError):
                content = with_retries(partial(self._read, piece["path"]))
                if checksum(content) == piece["checksum"]:
                    return content
        raise JccError(f"{name} has changed on the cluster, or arrives damaged. Fetch it again.")

    def _read(self, path: str) -> bytes:
        if self._given_up.is_set():
            raise JccError("The fetch was given up.")
        return self._remote.head.read(path)

    def _count(self, size: int) -> None:
        with self._counting:
            self._done += size
            self._progress(f"Fetching {self._total / 1e6:,.1f} MB", self._done, self._total)


def _has(path: Path, file: Listed) -> bool:
    """Whether this very file is at the path already."""
    pieces = file["pieces"]
    if not path.is_file() or path.stat().st_size != sum(piece["bytes"] for piece in pieces):
        return False
    with path.open("rb") as own:
        return all(checksum(own.read(piece["bytes"])) == piece["checksum"] for piece in pieces)


def _draft_of(path: Path) -> Path:
    return path.with_name(f".{checksum(path.name.encode())[:32]}.partial")


def _complete(header: Path, values: bool) -> None:
    """Check a run whose files have all arrived against its manifest, and make it a run."""
    from jcc_dist.runs.integrity import verify

    run = Folder.at(header.parent)
    is_new = not header.exists()
    if values:
        run.remove(WITHOUT_VALUES)
    elif is_new:
        run.write(WITHOUT_VALUES, _MARKER_TEXT)
    verify(run)
    if _draft_of(header).exists():
        _draft_of(header).replace(header)
