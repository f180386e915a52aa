"""A second core for Python code that holds the GIL, such as drawing figures.

A new process would spend longer on imports than on the work, so this forks. That is only safe in a
process whose threads we know: the `jcc` command allows it, and a program that imports us does not.
"""

import gc
import os
import signal
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn, TypeVar

from jcc_dist.machine import cores

T = TypeVar("T")
allowed = False


def both(here: Callable[[], T], beside: Callable[[], T]) -> tuple[T, T]:
    """`beside` may only compute, from memory. If its process fails or hangs, it is done here."""
    if not allowed or sys.platform != "linux" or cores() < 2 or {"ray", "jax"} & sys.modules.keys():
        return here(), beside()
    from multiprocessing import Pipe

    reader, writer = Pipe(duplex=False)
    with reader:
        child, began = None, time.monotonic()
        with writer, suppress(OSError), warnings.catch_warnings(action="ignore"):
            if (child := os.fork()) == 0:
                _work(beside, writer)
        try:
            first = here()
            with suppress(EOFError, OSError):
                if reader.poll(2 * (time.monotonic() - began) + 1):
                    return first, reader.recv()
        finally:
            if child:
                with suppress(ProcessLookupError, ChildProcessError):
                    os.kill(child, signal.SIGKILL)
                    os.waitpid(child, 0)
    return first, beside()


def _work(work: Callable[[], Any], writer: Any) -> NoReturn:
    try:
        gc.disable()
        # The run's lock must end with the driver, and not with this copy of it.
        os.closerange(3, writer.fileno())
        os.closerange(writer.fileno() + 1, os.sysconf("SC_OPEN_MAX"))
        writer.send(work())
    finally:
        os._exit(0)
