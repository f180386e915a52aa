"""The list of what is still to be done in MLflow.

It is a folder under JCC_HOME, with three kinds of file:

- A *ticket* stands for a run whose records have not all reached MLflow, and holds its URL. The
  process that holds the lock on a ticket is the only one that uploads that run.
- A *notice* is like a ticket, and says that the journal has changed while the run had no driver.
  It is a file of its own, since an uploader that has read the older journal removes the ticket.
- An *order* says which record is to be deleted. It outlasts the run's folder.
"""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from jcc_dist.runs.file_lock import lock_file
from jcc_dist.runs.folder import Folder, home

_OUTBOX = ".outbox"
_NOTICE = ".notice"
_ORDER = ".order"
_NOTICE_TIMEOUT = 10.0  # seconds; a notice is locked only while one small file is written


def is_empty() -> bool:
    """Whether nothing is left to do."""
    return not _files("[!.]*")


def waiting_runs() -> list[Folder]:
    """The runs that have a ticket or a notice. A file that never got its URL is removed."""
    runs: dict[Folder, None] = {}
    for path in _files("[!.]*"):
        if path.suffix != _ORDER:
            with suppress(OSError):  # another uploader has just removed it
                if run := _run_in(path):
                    runs[run] = None
                else:
                    _remove_if_abandoned(path)
    return list(runs)


@contextmanager
def holding_ticket(folder: Folder, timeout: float) -> Iterator[bool]:
    """Write the run's ticket, and hold its lock. It stays until `remove_ticket` is called.

    This waits up to `timeout` seconds for another uploader of the same run, and yields whether it
    got the lock. The journal must be read afterwards, because the ticket replaces any notice.
    """
    with _locked(_ticket(folder), folder, timeout) as file:
        if file and has_notice(folder):
            with _locked(_notice(folder), folder, _NOTICE_TIMEOUT) as notice:
                if notice:
                    _notice(folder).unlink()
        yield file is not None


def leave_ticket(folder: Folder) -> None:
    """Note that the run is still to be sent, in place of an uploader that could not do so."""
    with _locked(_ticket(folder), folder, timeout=0):
        pass


def remove_ticket(folder: Folder) -> None:
    """Note that MLflow has all of the run. Only the ticket's holder may call this."""
    _ticket(folder).unlink(missing_ok=True)


@contextmanager
def giving_notice(folder: Folder) -> Iterator[None]:
    """Change the run's journal within this block. The change is sent, even after a SIGKILL."""
    with _locked(_notice(folder), folder, _NOTICE_TIMEOUT):
        yield


def has_notice(folder: Folder) -> bool:
    """Whether the journal has changed since an uploader last took the run's ticket."""
    return _notice(folder).exists()


def orders() -> list[Path]:
    """The orders, each a JSON file. Remove one when it has been carried out."""
    return _files(f"*{_ORDER}")


def place_order(key: str, order: dict[str, Any]) -> None:
    """Store the order to delete the record whose journal has this key."""
    Folder.at(home() / _OUTBOX).write_json(key + _ORDER, order)


def _files(pattern: str) -> list[Path]:
    return list((home() / _OUTBOX).glob(pattern))


def _ticket(folder: Folder) -> Path:
    return home() / _OUTBOX / folder.key


def _notice(folder: Folder) -> Path:
    return _ticket(folder).with_suffix(_NOTICE)


@contextmanager
def _locked(path: Path, folder: Folder, timeout: float) -> Iterator[IO[bytes] | None]:
    """Lock the file, and see that it holds the run's URL. Yields None if another has the lock.

    If JCC_HOME cannot be written it yields None too, since a server can be reached without it.
    """
    url = os.fsencode(folder.url)
    file = None
    with ExitStack() as stack:
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            file = lock_file(path, timeout=timeout)
            if file:
                stack.enter_context(file)
                if path.read_bytes() != url:
                    file.truncate(0)
                    file.write(url)
        yield file


def _run_in(path: Path) -> Folder | None:
    """The run whose ticket or notice this is, unless its URL has not been written whole."""
    folder = Folder(os.fsdecode(path.read_bytes()))
    return folder if folder.key == path.stem else None


def _remove_if_abandoned(path: Path) -> None:
    """Remove a file whose writer was killed before it had written the URL."""
    file = lock_file(path, timeout=0)
    if file:
        with file:
            if not _run_in(path):
                path.unlink()
