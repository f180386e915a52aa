"""What a system's `derivative` shows before it is used: whether it changes, and how stiff it is."""

import logging
from typing import Any, NoReturn

import numpy as np

from jcc_dist.errors import InputError
from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.calls import STIFFNESS_ADVICE, CheckedSystem
from jcc_dist.problem.continuous.integration import CALLS_PER_SUBSTEP
from jcc_dist.problem.continuous.system import System, derivative_of

# The mean number of substeps that are tried for one move. Everything takes longer in proportion.
SLOW_SUBSTEPS = 20
MAX_SUBSTEPS = 200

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


def mean_substeps(system: CheckedSystem, x: Array, u: Array, w: Array) -> float:
    """How many substeps the moves of these rows try, on average. Too many are an InputError."""
    derivative = derivative_of(system.system)
    rows = 0

    def counting(x: Array, u: Array, w: Array, t: float) -> Array:
        nonlocal rows
        rows += len(x)
        return derivative(x, u, w, t)

    system.integrated(x, u, w, k=0, derivative=counting)
    substeps = rows / len(x) / CALLS_PER_SUBSTEP
    need = f"a period takes {substeps:.0f} Runge-Kutta steps"
    if substeps > MAX_SUBSTEPS:
        raise InputError(f"{system.name}.derivative is too stiff: {need}. {STIFFNESS_ADVICE}")
    if substeps > SLOW_SUBSTEPS:
        log.warning(
            "%s.derivative is stiff or jumps: %s, so solving is slow. %s",
            system.name,
            need,
            STIFFNESS_ADVICE,
        )
    return substeps
