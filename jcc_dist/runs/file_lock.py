"""Locks on files, and how a lock names its holder."""

import errno
import fcntl
import json
import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from jcc_dist.errors import JccError
from jcc_dist.runs.folder import Folder
from jcc_dist.runs.names import LOCK


def holder() -> dict[str, Any]:
    """How this process signs a lock."""
    since = time.strftime("%Y-%m-%d %H:%M:%S %Z")
    return {"pid": os.getpid(), "host": socket.gethostname(), "since": since}


def taken(folder: Folder, signature: bytes) -> JccError:
    try:
        who = "process {pid} on {host}, since {since}".format_map(json.loads(signature))
    except (ValueError, KeyError, TypeError):
        who = "another process"
    return JccError(f"{folder.url} is being written by {who}. Wait until it ends, or stop it.")


def lock_file(path: Path, patience: float) -> IO[bytes] | None:
    """The file, open and locked until it is closed; None if it stays locked for so many seconds.

    Its holder may remove the file before closing it.
    """
    deadline = time.monotonic() + patience
    while True:
        file = path.open("a+b", buffering=0)
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                return file
        except FileNotFoundError:
            pass
        except BlockingIOError:
            if time.monotonic() >= deadline:
                file.close()
                return None
            time.sleep(0.02)
        except OSError:
            file.close()
            raise
        file.close()


@contextmanager
def held_on_disk(folder: Folder, root: Path) -> Iterator[None]:
    """The operating system ends such a lock with its process, on NFS too."""
    path = root / LOCK
    try:
        root.mkdir(parents=True, exist_ok=True)
        file = lock_file(path, patience=0.5)  # `is_held` takes the lock for an instant
    except OSError as error:
        lockless = error.errno in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)
        mend = "Mount it with file locks" if lockless else "Make room or get permission there"
        raise JccError(
            f"{root} cannot be written: {error.strerror}. {mend}, or give another --out."
        ) from error
    if file is None:
        signature = b""
        with suppress(OSError):
            signature = path.read_bytes()
        raise taken(folder, signature)
    with file:
        try:
            with suppress(OSError):  # on a full disk the lock holds, unsigned
                file.truncate(0)
                file.write(json.dumps(holder()).encode())
            yield
        finally:
            with suppress(OSError):
                path.unlink()


def is_held_on_disk(root: Path) -> bool:
    try:
        with (root / LOCK).open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
