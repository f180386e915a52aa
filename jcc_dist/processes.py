"""Telling whether a process of this machine still lives, and ending it."""

import os
import signal
import time
from contextlib import suppress
from dataclasses import dataclass

import psutil

from jcc_dist.errors import JccError


@dataclass(frozen=True)
class ProcessId:
    """Names a process even after its id has been given to another."""

    pid: int
    started: float

    @classmethod
    def of(cls, pid: int) -> "ProcessId":
        started = psutil.Process(pid).create_time()
        # Linux counts from the boot, whose date moves whenever the clock is set.
        return cls(pid, started - psutil.boot_time() if psutil.LINUX else started)

    def alive(self) -> bool:
        try:
            same = abs(self.of(self.pid).started - self.started) < 0.005
            return same and psutil.Process(self.pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    def stop(self) -> None:
        """Ask a supervisor to end its server, and wait until it has."""
        if self.alive():
            with suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGTERM)
        deadline = time.monotonic() + 30
        while self.alive():
            if time.monotonic() > deadline:
                raise JccError(f"Process {self.pid} does not stop. End it, and try again.")
            time.sleep(0.02)
