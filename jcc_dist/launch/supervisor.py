"""Runs a server, and makes sure that none of its processes outlives it.

A supervisor is a small process between us and the server. It ends every process that descends from
the server, and no other, when it is told to, when the server ends, or when its owner dies. The
owner is the process that created the `Server`, and holds the pipe to the supervisor's input.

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
from jcc_dist.launch.loopback import Variables, child_environment, python_command
from jcc_dist.processes import ProcessId

T = TypeVar("T")
_PR_SET_CHILD_SUBREAPER = 36  # from <linux/prctl.h>
# What the owner can write to the supervisor. If the pipe closes instead, the owner has died.
_STAY = b"stay"
_STAY_AND_RESTART = b"keep"
_STOP = b"stop"
_RESTART_PAUSE = 2.0  # seconds
_POLL_INTERVAL = 0.2  # seconds


class Server:
    """Starts a command under a supervisor, which removes the folder `scratch` at the end.

    The server ends when this process does, even by SIGKILL, unless `release` has been called.
    `title` names it in messages, and its output goes to the file `log`.
    """

    def __init__(
        self,
        title: str,
        command: Sequence[str],
        variables: Variables,
        log: Path,
        scratch: Path | None,
    ) -> None:
        self.title = title
        self.log = log
        with log.open("wb") as output:
            self._supervisor = subprocess.Popen(
                python_command(__name__, str(scratch or ""), *command),
                env=child_environment(variables),
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                start_new_session=True,  # Ctrl-C is for the owner to handle
            )
        self._output = log.open(errors="replace")  # still readable once `scratch` is gone
        self.identity = ProcessId.of(self._supervisor.pid)

    def wait_for(self, ready: Callable[[], T | None], seconds: float = 120) -> T:
        """Poll `ready` until it returns a true value. Raises JccError if the server ends first."""
        deadline = time.monotonic() + seconds
        while not (answer := ready()):
            if self._supervisor.poll() is not None or time.monotonic() > deadline:
                raise self.failure("did not start")
            time.sleep(0.05)
        return answer

    def wait(self) -> None:
        """Wait until the server has ended."""
        self._supervisor.wait()

    def failure(self, what: str) -> JccError:
        """An error that says what the server did, and quotes the last lines of its log."""
        last_lines = "\n".join(self._output.read().strip().splitlines()[-8:])
        return JccError(f"{self.title} {what}. The end of its log:\n{last_lines}")

    def release(self, restart: bool = False) -> None:
        """Let the server outlive this process.

        With `restart`, it is started again whenever it exits by itself, and not by a signal.
        """
        assert self._supervisor.stdin
        with self._supervisor.stdin as pipe:
            pipe.write(_STAY_AND_RESTART if restart else _STAY)
        self._output.close()

    def stop(self) -> None:
        """End the server, and wait until all its processes are gone."""
        # Closing the pipe is not enough: a process that the user's program forked holds it too.
        with suppress(ValueError):  # the pipe is closed, as the server has been stopped before
            self._supervisor.communicate(_STOP)
        self._output.close()


def _supervise(scratch: str, command: list[str]) -> None:
    """The supervisor's main function."""
    if sys.platform == "linux":  # orphans become our children, so that none is lost from sight
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    should_stop = threading.Event()
    should_restart = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: should_stop.set())

    def watch_owner() -> None:
        order = os.read(0, len(_STAY))
        if order == _STAY_AND_RESTART:
            should_restart.set()
        elif order != _STAY:
            should_stop.set()

    try:
        threading.Thread(target=watch_owner, daemon=True).start()
        while _run(command, should_stop) and should_restart.is_set():
            if should_stop.wait(_RESTART_PAUSE):
                break
    finally:
        if scratch:
            shutil.rmtree(scratch, ignore_errors=True)


def _run(command: list[str], should_stop: threading.Event) -> bool:
    """Run the server until it ends or is to stop. Returns whether it has exited by itself."""
    server = subprocess.Popen(command, stdin=subprocess.DEVNULL)
    status = None
    while status is None and not should_stop.wait(_POLL_INTERVAL):
        status = _reap().get(server.pid)
    # Kill them all. Neither Ray nor MLflow holds anything that a gentler end would save.
    while descendants := psutil.Process().children(recursive=True):
        for process in descendants:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        time.sleep(0.02)
        _reap()
    return status is not None and os.WIFEXITED(status)


def _reap() -> dict[int, int]:
    """Collect every child that has exited. Returns their wait statuses, by process id."""
    statuses = {}
    with suppress(ChildProcessError):
        while (child := os.waitpid(-1, os.WNOHANG))[0]:
            statuses[child[0]] = child[1]
    return statuses


if __name__ == "__main__":
    _supervise(sys.argv[1], sys.argv[2:])
