"""Starts the uploader: the process that sends a run's records to MLflow.

Importing MLflow takes as long as solving a small job. An uploader that is started early does so
on another core while the driver imports its own libraries, so this module must import little.
"""

import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from jcc_dist.launch.loopback import python_command

UPLOADER = "jcc_dist.tracking.uploader"
# Ray kills all descendants of a cancelled job, but the uploader must survive to mark the run as
# killed. So a shell starts it in the background, passes on its standard input, and exits at once.
_DETACHED = ("/bin/sh", "-c", 'exec 3<&0; "$@" <&3 &', "sh")

Process = subprocess.Popen[bytes]
_idle: ContextVar[list[Process] | None] = ContextVar("idle uploaders", default=None)


@contextmanager
def early_uploader() -> Iterator[None]:
    """Start an uploader now, which serves the runs of this block one after the other.

    If it is never taken, it exits without having written anything.
    """
    idle = []
    with suppress(OSError):  # `take_uploader` tries again, and its caller reports the error
        idle.append(_start())
    token = _idle.set(idle)
    try:
        yield
    finally:
        _idle.reset(token)
        for process in idle:
            _dismiss(process)


def take_uploader() -> Process:
    """An uploader that has nothing to do, or else a new one. See uploader.py for its pipes."""
    idle = _idle.get()
    return idle.pop() if idle else _start()


def return_uploader(process: Process) -> None:
    """Keep an uploader that has finished with a run for the next, if there can be one."""
    idle = _idle.get()
    if idle is None:
        _dismiss(process)
    else:
        idle.append(process)


def _start() -> Process:
    return subprocess.Popen(
        [*_DETACHED, *python_command(UPLOADER, "follow")],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,  # so that the driver learns why it did not start
        bufsize=0,
        start_new_session=True,  # Ctrl-C is for the driver to handle
    )


def _dismiss(process: Process) -> None:
    """Tell it to exit. Closing its pipes is not enough, if the user's program has forked."""
    assert process.stdin
    with process, suppress(OSError):
        process.stdin.write(b"null\n")
