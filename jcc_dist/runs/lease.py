"""The lock on a run in an object store. It is a lease: an object that its holder keeps rewriting.

A lease that has not been rewritten for its term is free, so a killed driver blocks nobody for
long. Every write is conditional on the version that was read, so of two drivers that race only
one succeeds. Ages come from the store's clock, because the drivers' clocks may disagree.

Zarr has no locks, and fsspec can only create an object if it is absent. A killed driver would
hold such a lock for ever, and two drivers that both removed it would both go on.
"""

import ctypes
import json
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from email.utils import parsedate_to_datetime
from pathlib import Path
from typing import Any

from jcc_dist.errors import InputError, JccError
from jcc_dist.processes import ProcessId
from jcc_dist.runs.file_lock import held_by_another, own_signature
from jcc_dist.runs.folder import Folder
from jcc_dist.runs.names import LOCK

TERM_SECONDS = 30.0  # how long a dead driver on another machine delays the next one
_RENEWALS_PER_TERM = 6  # so that several in a row may fail
# S3's error codes for a conditional write that another writer has beaten.
_CONFLICTS = ("PreconditionFailed", "ConditionalRequestConflict", "NoSuchKey")


class _LeaseLost(KeyboardInterrupt):
    """Stops the thread that held the lease. As with Ctrl-C, no `except Exception` catches it."""


@dataclass(frozen=True)
class _LeaseObject:
    """The lock's object, as it was read from the store."""

    version: str  # its ETag, which changes with each renewal
    signature: bytes  # JSON that names the holder
    free: bool  # whether it has expired, or its holder is known to be dead


class Lease:
    """The lease on one run's folder, with a term of so many seconds."""

    def __init__(self, folder: Folder, seconds: float = TERM_SECONDS) -> None:
        self._folder = folder
        self._seconds = seconds
        self._fs, root = folder.filesystem()
        if not hasattr(self._fs, "call_s3"):
            raise InputError(f"Runs cannot be locked at {folder.url}. Give a folder or s3://.")
        self._path = f"{root}/{LOCK}"
        bucket, _, key = self._path.partition("/")
        self._location = {"Bucket": bucket, "Key": key}
        self._version = ""
        self._signature = own_signature()
        self._signature |= {
            "process": asdict(ProcessId.of(self._signature["pid"])),
            "machine": _machine(),
            "seconds": seconds,
        }
        self._released = threading.Event()
        self._lost = False
        self._ending = threading.Lock()  # keeps an interruption from following the release

    def is_held(self) -> bool:
        """Whether any driver holds the lease now."""
        current = self._read()
        return current is not None and not current.free

    @contextmanager
    def held(self) -> Iterator[None]:
        """Hold the lease for this block, or raise a JccError that names its holder. Use it once.

        If another driver takes it over, this process may no longer write to the folder, and the
        thread that entered the block is interrupted. The block then raises JccError.
        """
        try:
            self._acquire()
            self._check_conditions_hold()
        except JccError:
            raise
        except Exception as error:  # botocore's errors share no base with s3fs's
            raise JccError(
                f"{self._folder.url} cannot be written: {error}. Check the bucket, the "
                "credentials and AWS_ENDPOINT_URL."
            ) from error
        holder = threading.current_thread()
        renewer = threading.Thread(target=self._keep_renewing, args=[holder], daemon=True)
        renewer.start()
        try:
            try:
                yield
            finally:
                with self._ending:
                    self._released.set()
        except (Exception, _LeaseLost):
            if not self._lost:
                raise
        finally:
            self._released.set()  # the interruption may have come just before the line above
            renewer.join(self._seconds)
            self._release()
        if self._lost:
            raise JccError(
                f"Another driver took over {self._folder.url} while this one was out of touch for "
                f"{self._seconds:g} s. Let that one finish the run."
            )

    def _acquire(self) -> None:
        """Take the lease once it is free, or raise JccError as soon as its holder proves alive.

        A holder on another machine proves that only by renewing, so this may watch for a term.
        """
        first = current = self._read()
        while True:
            if current is None or current.free:
                if self._write(replacing=current.version if current else None):
                    return
            elif current != first or _is_on_this_machine(current.signature):
                raise held_by_another(self._folder, current.signature)
            time.sleep(0.25)
            current = self._read()

    def _check_conditions_hold(self) -> None:
        """Refuse a store that ignores the conditions of writes. Two drivers could share a run."""
        for wrong_version in (None, f'"{uuid.uuid4().hex}"'):
            if self._write(replacing=wrong_version):
                self._fs.call_s3("delete_object", **self._location)
                raise InputError(
                    f"The store of {self._folder.url} ignores conditional writes (If-None-Match "
                    "and If-Match), so a run cannot be locked there. Use a later version of the "
                    "store, or a shared folder."
                )

    def _release(self) -> None:
        if self._lost:
            self._folder.allow_writing()  # this program may resume the run later
            return
        with suppress(Exception):  # it expires by itself
            self._fs.call_s3("delete_object", **self._location, IfMatch=self._version)

    def _keep_renewing(self, holder: threading.Thread) -> None:
        while not self._released.wait(self._seconds / _RENEWALS_PER_TERM):
            with suppress(Exception):  # while the store is down, nobody else writes either
                if not (self._write(replacing=self._version) or self._is_still_ours()):
                    self._stop_writing(holder)
                    return

    def _stop_writing(self, holder: threading.Thread) -> None:
        with self._ending:
            self._lost = True
            if not self._released.is_set():
                self._folder.forbid_writing()
                _interrupt(holder)

    def _is_still_ours(self) -> bool:
        """Whether the lease still names us, though a renewal was refused.

        That happens if an earlier renewal arrived, and its answer with the new version did not.
        """
        current = self._read()
        if current and self._signature.items() <= json.loads(current.signature).items():
            self._version = current.version
            return True
        return False

    def _write(self, replacing: str | None) -> bool:
        """Replace that version of the object, or create it. False if another driver was first."""
        condition = {"IfMatch": replacing} if replacing else {"IfNoneMatch": "*"}
        # A new content gives a new version.
        body = json.dumps(self._signature | {"renewal": uuid.uuid4().hex}).encode()
        try:
            answer = self._fs.call_s3("put_object", **self._location, Body=body, **condition)
        except OSError as error:
            response = getattr(error.__cause__, "response", {})
            if response.get("Error", {}).get("Code") in _CONFLICTS:
                return False
            raise
        self._version = answer["ETag"]
        return True

    def _read(self) -> _LeaseObject | None:
        try:
            head = self._fs.call_s3("head_object", **self._location)
            signature = self._fs.cat_file(self._path)
        except FileNotFoundError:
            return None
        # Some servers send the header twice.
        now = head["ResponseMetadata"]["HTTPHeaders"]["date"].partition("GMT")[0] + "GMT"
        age = (parsedate_to_datetime(now) - head["LastModified"]).total_seconds()
        holder = _parsed(signature)
        expired = age > holder.get("seconds", TERM_SECONDS)
        dead = _is_on_this_machine(signature) and not ProcessId(**holder["process"]).alive()
        return _LeaseObject(version=head["ETag"], signature=signature, free=expired or dead)


def _interrupt(thread: threading.Thread) -> None:
    """Raise _LeaseLost in that thread, the next time that it runs Python code.

    A signal would reach only the main thread, which may be doing other work of the user's.
    """
    identifier = ctypes.c_ulong(thread.ident or 0)
    ctypes.pythonapi.PyThreadState_SetAsyncExc(identifier, ctypes.py_object(_LeaseLost))


def _parsed(signature: bytes) -> dict[str, Any]:
    try:
        return dict(json.loads(signature))
    except (ValueError, TypeError):
        return {}


def _is_on_this_machine(signature: bytes) -> bool:
    return _machine() is not None and _parsed(signature).get("machine") == _machine()


def _machine() -> str | None:
    """A name that two processes share only if they see the same process ids, or None if unknown.

    The host name would not do, since containers with separate process ids may share it.
    """
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {Path('/proc/self/ns/pid').readlink()}"
    except OSError:
        return None
