"""Runs a server, and sees to it that nothing of it stays behind.

A supervisor is a small process between us and the server. It ends every process that descends from
the server, and no other, when it is told to, when the server ends, or when its owner dies.

Ray and MLflow offer nothing that does: `ray stop` kills by name, other users' clusters included,
and a signal to the process group misses Ray's jobs, which start sessions of their own.
"""

import ctypes
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import psutil

from jcc_dist.errors import JccError
from jcc_dist.launch.loopback import Changes, changed, python
from jcc_dist.processes import ProcessId

T = TypeVar("T")
_PR_SET_CHILD_SUBREAPER = 36


class Server:
    """A command under a supervisor, which removes `scratch` at the end.

    It ends with this process, even after SIGKILL, unless it is released.
    """

    def __init__(
        self, title: str, command: Sequence[str], changes: Changes, log: Path, scratch: Path | None
    ) -> None:
        self.title, self.log = title, log
        with log.open("wb") as output:
            self._supervisor = subprocess.Popen(
                python(__name__, str(scratch or ""), *command),
                env=changed(changes),
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                start_new_session=True,  # Ctrl-C is for the owner to handle
            )
        self._output = log.open(errors="replace")  # still readable once `scratch` is gone
        self.identity = ProcessId.of(self._supervisor.pid)

    def wait_for(self, ready: Callable[[], T | None], seconds: float = 120) -> T:
        deadline = time.monotonic() + seconds
        while not (answer := ready()):
            if self._supervisor.poll() is not None or time.monotonic() > deadline:
                raise self.failure("did not start")
            time.sleep(0.05)
        return answer

    def wait(self) -> None:
        self._supervisor.wait()

    def failure(self, what: str) -> JccError:
        words = "\n".join(self._output.read().strip().splitlines()[-8:])
        return JccError(f"{self.title} {what}. The end of its log:\n{words}")

    def release(self) -> None:
        """Let the server outlive this process."""
        assert self._supervisor.stdin
        with self._supervisor.stdin as pipe:
            pipe.write(b"stay")
        self._output.close()

    def stop(self) -> None:
        self._supervisor.communicate()  # closes the pipe
        self._output.close()


def _supervise(scratch: str, command: list[str]) -> None:
    if sys.platform == "linux":  # orphans become our children, so that none is lost from sight
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    over = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: over.set())

    def watch_owner() -> None:
        if not os.read(0, 4):
            over.set()

    def reap(server: int) -> None:
        with suppress(ChildProcessError):
            while True:
                if os.wait()[0] == server:
                    over.set()

    try:
        server = subprocess.Popen(command, stdin=subprocess.DEVNULL)
        threading.Thread(target=watch_owner, daemon=True).start()
        threading.Thread(target=reap, args=[server.pid], daemon=True).start()
        over.wait()
        _end_descendants()
    finally:
        if scratch:
            shutil.rmtree(scratch, ignore_errors=True)


def _end_descendants() -> None:
    """Neither Ray nor MLflow holds anything that a gentler end would save."""
    while descendants := psutil.Process().children(recursive=True):
        for process in descendants:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        time.sleep(0.02)


if __name__ == "__main__":
    _supervise(sys.argv[1], sys.argv[2:])
