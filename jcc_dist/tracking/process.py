"""Starts the uploader's process, if possible long before there is a run to upload.

Importing MLflow takes as long as solving a small job. Started first, it does so on another core
while the driver imports its own libraries. This module must import little itself.
"""

import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from jcc_dist.launch.loopback import python

UPLOADER = "jcc_dist.tracking.uploader"
# Ray ends all descendants of a cancelled job. The shell ends at once, so the uploader is none.
_ORPHANED = "/bin/sh", "-c", 'exec 3<&0; "$@" <&3 &', "sh"

Process = subprocess.Popen[bytes]
_waiting: ContextVar[Process | None] = ContextVar("waiting uploader", default=None)


@contextmanager
def early_uploader() -> Iterator[None]:
    """Start one for the tracker inside this block. If none takes it, it ends without a trace."""
    before = _waiting.set(_start())
    try:
        yield
    finally:
        if unused := _waiting.get():
            with unused:  # closes its pipes
                pass
        _waiting.reset(before)


def take_uploader() -> Process:
    """It waits for a line with the run's folder, as JSON."""
    if waiting := _waiting.get():
        _waiting.set(None)
    return waiting or _start()


def _start() -> Process:
    return subprocess.Popen(
        [*_ORPHANED, *python(UPLOADER, "follow")],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        bufsize=0,
        start_new_session=True,
    )
