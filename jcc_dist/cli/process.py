"""What a process that runs a command sets up first."""

import atexit
import gc
import signal
import sys

from jcc_dist import forking
from jcc_dist.cli import display


def set_up() -> None:
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    display.show_log()
    forking.allowed = True
    # A cancelled job ends as tidily as on Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Imports and numba make millions of objects, and searching them takes a seventh of a small job.
    gc.set_threshold(20_000, 20)
    atexit.register(gc.freeze)
