"""Waiting for calls of Ray's actors and tasks, and the meaning of their errors."""

import re
from typing import Any

import ray
from ray.exceptions import RayError, RayTaskError

from jcc_dist.engine.base import WorkersLost
from jcc_dist.errors import JccError


def still_running(calls: list[Any], timeout: float = 1) -> list[Any]:
    """Wait up to `timeout` seconds, and return the calls that have not ended.

    Raises the error of any call that has failed.
    """
    ended, running = ray.wait(calls, num_returns=len(calls), timeout=timeout)
    ray.get(ended)
    return list(running)


def meaning_of(error: RayError) -> BaseException:
    """The error to raise for one of Ray's: a missing package, the work's own, or a lost worker."""
    missing = re.search(r"No module named '?(jcc_dist|jax|optax|gymnasium)", str(error))
    if missing:
        what = "jcc-dist" if missing[1] == "jcc_dist" else "jcc-dist's rl extra"
        return JccError(f"A node lacks {what}. Install it on every node.")
    cause = error.cause if isinstance(error, RayTaskError) else error
    if not isinstance(cause, RayError):
        return cause
    return WorkersLost(str(cause).strip().partition("\n")[0].rstrip("."))
