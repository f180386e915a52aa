"""The lock on a run in an object store: an object that its holder keeps writing anew.

Every write is conditional on what was read, so of two drivers that race only one succeeds.
A lease's age is taken from the store's clock, as the drivers' clocks may disagree.

Zarr has no locks, and fsspec only creates an object if it is absent: a killed driver would hold
such a lock for ever, and two that both removed it would both go on.
"""

import _thread
import json
import signal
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
from jcc_dist.runs.file_lock import holder, taken
from jcc_dist.runs.folder import Folder
from jcc_dist.runs.names import LOCK

SECONDS = 30.0
RENEWALS = 6  # within one lease


@dataclass(frozen=True)
class Seen:
    version: str
    signature: bytes
    free: bool


class Lease:
    def __init__(self, folder: Folder, seconds: float = SECONDS) -> None:
        self._folder, self._seconds = folder, seconds
        self._fs, root = folder.filesystem()
        if not hasattr(self._fs, "call_s3"):
            raise InputError(f"Runs cannot be locked at {folder.url}. Give a folder or s3://.")
        self._path = f"{root}/{LOCK}"
        bucket, _, key = self._path.partition("/")
        self._object = {"Bucket": bucket, "Key": key}
        self._version = ""
        self._signature = holder()
        self._signature |= {
            "process": asdict(ProcessId.of(self._signature["pid"])),
            "machine": _machine(),
            "seconds": seconds,
        }

    def is_held(self) -> bool:
        seen = self._look()
        return seen is not None and not seen.free

    @contextmanager
    def held(self) -> Iterator[None]:
        try:
            self._acquire()
        except JccError:
            raise
        except Exception as error:  # botocore's errors share no base with s3fs's
            raise JccError(
                f"{self._folder.url} cannot be written: {error}. Check the bucket, the "
                "credentials and AWS_ENDPOINT_URL."
            ) from error
        over, lost = threading.Event(), threading.Event()
        renewer = threading.Thread(target=self._renew, args=[over, lost], daemon=True)
        renewer.start()
        try:
            with _interruptible(lost):
                yield
        except KeyboardInterrupt:
            if not lost.is_set():
                raise
        finally:
            over.set()
            renewer.join(self._seconds)
            with suppress(Exception):  # it runs out by itself
                if not lost.is_set():
                    self._fs.call_s3("delete_object", **self._object, IfMatch=self._version)
        if lost.is_set():
            raise JccError(
                f"Another driver took over {self._folder.url} while this one was out of touch for "
                f"{self._seconds:g} s. Let that one finish the run."
            )

    def _acquire(self) -> None:
        """A holder on another machine shows that it lives by renewing, so watch it for a while."""
        first = seen = self._look()
        while not ((seen is None or seen.free) and self._write(seen.version if seen else None)):
            if seen and not seen.free and (seen != first or _is_here(seen.signature)):
                raise taken(self._folder, seen.signature)
            time.sleep(0.25)
            seen = self._look()

    def _renew(self, over: threading.Event, lost: threading.Event) -> None:
        while not over.wait(self._seconds / RENEWALS):
            with suppress(Exception):  # while the store is away, nobody else writes either
                if not (self._write(self._version) or self._still_ours()):
                    lost.set()
                    if not over.is_set():
                        _thread.interrupt_main()
                    return

    def _still_ours(self) -> bool:
        """A renewal may have arrived although its answer did not."""
        seen = self._look()
        if seen and self._signature.items() <= json.loads(seen.signature).items():
            self._version = seen.version
            return True
        return False

    def _write(self, over: str | None) -> bool:
        """Replace that version of the object, or make it. False if somebody else was first."""
        condition = {"IfMatch": over} if over else {"IfNoneMatch": "*"}
        body = json.dumps(self._signature | {"renewal": uuid.uuid4().hex}).encode()
        try:
            answer = self._fs.call_s3("put_object", **self._object, Body=body, **condition)
        except OSError as error:
            code = getattr(error.__cause__, "response", {}).get("Error", {}).get("Code")
            if code in ("PreconditionFailed", "ConditionalRequestConflict", "NoSuchKey"):
                return False
            raise
        self._version = answer["ETag"]
        return True

    def _look(self) -> Seen | None:
        try:
            head = self._fs.call_s3("head_object", **self._object)
            signature = self._fs.cat_file(self._path)
        except FileNotFoundError:
            return None
        # Some servers send the header twice.
        date = head["ResponseMetadata"]["HTTPHeaders"]["date"].partition("GMT")[0] + "GMT"
        age = (parsedate_to_datetime(date) - head["LastModified"]).total_seconds()
        signed = _parsed(signature)
        dead = _is_here(signature) and not ProcessId(**signed["process"]).alive()
        return Seen(head["ETag"], signature, dead or age > signed.get("seconds", SECONDS))


@contextmanager
def _interruptible(lost: threading.Event) -> Iterator[None]:
    """A shell's background job ignores SIGINT, and would ignore the loss of its lease too."""

    def stop_if_lost(*_: object) -> None:
        if lost.is_set():
            raise KeyboardInterrupt

    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:
        yield
        return
    signal.signal(signal.SIGINT, stop_if_lost)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.SIG_IGN)


def _parsed(signature: bytes) -> dict[str, Any]:
    try:
        return dict(json.loads(signature))
    except (ValueError, TypeError):
        return {}


def _is_here(signature: bytes) -> bool:
    return _machine() is not None and _parsed(signature).get("machine") == _machine()


def _machine() -> str | None:
    """Equal for two processes only if they see the same process ids. Host names are not enough."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {Path('/proc/self/ns/pid').readlink()}"
    except OSError:
        return None
