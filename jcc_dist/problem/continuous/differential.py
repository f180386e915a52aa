"""What a system's `derivative` shows before it is used: whether it changes, and how stiff it is."""

import logging
import math
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn

import numpy as np

from jcc_dist.errors import InputError
from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.calls import STIFFNESS_ADVICE, CheckedSystem
from jcc_dist.problem.continuous.integration import CALLS_PER_SUBSTEP, TooStiffError
from jcc_dist.problem.continuous.system import System, derivative_of
from jcc_dist.result_warnings import warn

# The mean number of substeps that are tried for one move. Everything takes longer in proportion.
SLOW_SUBSTEPS = 20
MAX_SUBSTEPS = 200
PACE_ROWS = 200  # moves on which that is measured

log = logging.getLogger(__name__)


class _NoTime:
    """Stands for the time, and fails on any use. Arithmetic and ordering do so by themselves."""

    def _fail(self, *_: Any) -> NoReturn:
        raise TypeError("the time is used")

    __eq__ = __ne__ = __bool__ = __hash__ = _fail


def reads_time(system: System, x: Array, u: Array, w: Array) -> bool:
    """Whether the `derivative` uses t on these rows. If not, all steps can share one kernel."""
    time: Any = _NoTime()
    try:
        with np.errstate(all="ignore"):
            derivative_of(system)(x.copy(), u.copy(), w.copy(), time)
    except Exception:  # if it fails for another reason, the next call will say so
        return True
    return False


class Pace(NamedTuple):
    """How a system's periods are integrated."""

    parts: int = 1  # into which each is first cut
    substeps: float = 0.0  # that a move then tries, on average; 0 for a system that has a `step`


def pace_of(system: CheckedSystem, x: Array, u: Array, w: Array) -> Pace:
    """The pace at which the moves of these rows take the least work. Too much is an InputError."""
    x, u, w = (each[:PACE_ROWS] for each in (x, u, w))
    pace = Pace(1, _mean_substeps(system, x, u, w))
    parts = 2
    while parts < pace.substeps < 4 * MAX_SUBSTEPS:
        trial = Pace(parts, _mean_substeps(replace(system, parts=parts), x, u, w))
        pace = min(pace, trial, key=lambda each: each.substeps)
        parts = math.ceil(1.3 * parts)
    substeps = pace.substeps
    need = f"a period takes {substeps:.0f} Runge-Kutta steps"
    if substeps > MAX_SUBSTEPS:
        raise InputError(f"{system.name}.derivative is too stiff: {need}. {STIFFNESS_ADVICE}")
    if substeps > SLOW_SUBSTEPS:
        warn(
            log,
            "%s.derivative is stiff or jumps: %s, so solving is slow. %s",
            system.name,
            need,
            STIFFNESS_ADVICE,
        )
    return pace


def _mean_substeps(system: CheckedSystem, x: Array, u: Array, w: Array) -> float:
    derivative = derivative_of(system.system)
    rows = 0

    def counting(x: Array, u: Array, w: Array, t: float) -> Array:
        nonlocal rows
        rows += len(x)
        return derivative(x, u, w, t)

    try:
        system.integrated(x, u, w, k=0, derivative=counting)
    except TooStiffError:  # a borderline case, which other parts have got through
        return math.inf
    return rows / len(x) / CALLS_PER_SUBSTEP
