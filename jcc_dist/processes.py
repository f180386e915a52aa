"""Tells whose a process on this machine is and whether it is still alive, and stops it."""

import getpass
import os
import signal
import time
from contextlib import suppress
from dataclasses import dataclass

import psutil

from jcc_dist.errors import JccError

_START_TOLERANCE = 0.005  # seconds: half of the clock tick in which Linux gives start times
_STOP_SECONDS = 30  # generous, as stopping usually takes a fraction of a second


def user_name() -> str:
    """The login name of this process's user, or the user's number where it has no name."""
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return str(os.getuid())


@dataclass(frozen=True)
class ProcessId:
    """Identifies a process by its id and its start time, because the system reuses ids."""

    pid: int
    started: float

    @classmethod
    def of(cls, pid: int) -> "ProcessId":
        """The identity of the process that has this id now."""
        started = psutil.Process(pid).create_time()
        # On Linux that date moves when the clock is set, but the time since the boot does not.
        return cls(pid, started - psutil.boot_time() if psutil.LINUX else started)

    def alive(self) -> bool:
        """Whether this very process is still running."""
        try:
            same = abs(self.of(self.pid).started - self.started) < _START_TOLERANCE
            return same and psutil.Process(self.pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    def stop(self) -> None:
        """Send the process SIGTERM, and wait until it has ended."""
        if self.alive():
            with suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGTERM)
        deadline = time.monotonic() + _STOP_SECONDS
        while self.alive():
            if time.monotonic() > deadline:
                raise JccError(f"Process {self.pid} does not stop. End it, and try again.")
            time.sleep(0.02)
