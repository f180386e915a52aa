"""One period of dx/dt = f(x, t), for a batch of states, with every move's error checked.

A *substep* is one step of the Runge-Kutta pair of Cash and Karp, which has order 5 and estimates
its own error. The period is cut into a few equal substeps. The rows whose error in one is too
large do it again in two halves, and so on. So a row's result does not depend on the other rows, as
it would with one step size for the batch, and f is always called with one time for all its rows.
"""

from collections.abc import Callable, Sequence

import numpy as np

from jcc_dist.numeric import Array

SHORTEST = 1e-3  # a substep below this share of the period is not halved
JUMP_ACCURACY = 1e-4  # is enough for the shortest substep, as none across a jump of f is accurate
# Times stay this share of a substep inside it, so that a jump between two periods is in neither.
INSIDE = 1e-9

_TIMES = (INSIDE, 1 / 5, 3 / 10, 3 / 5, 1 - INSIDE, 7 / 8)
_STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (3 / 10, -9 / 10, 6 / 5),
    (-11 / 54, 5 / 2, -70 / 27, 35 / 27),
    (1631 / 55296, 175 / 512, 575 / 13824, 44275 / 110592, 253 / 4096),
)
_ORDER_5 = (37 / 378, 0, 250 / 621, 125 / 594, 0, 512 / 1771)
_ORDER_4 = (2825 / 27648, 0, 18575 / 48384, 13525 / 55296, 277 / 14336, 1 / 4)
_ERROR = tuple(high - low for high, low in zip(_ORDER_5, _ORDER_4, strict=True))
CALLS_PER_SUBSTEP = len(_TIMES)

Derivative = Callable[[Array, Array, Array, float], Array]  # of x, u, w and t


class TooStiffError(ArithmeticError):
    """The shortest substep is still far too long for the move from the state x under u."""

    def __init__(self, x: Array, u: Array) -> None:
        super().__init__(f"the equation is too stiff at x = {x.tolist()}, u = {u.tolist()}")
        self.x = x
        self.u = u


def integrate(
    derivative: Derivative,
    x: Array,
    u: Array,
    w: Array,
    *,
    begin: float,
    duration: float,
    scale: Array | float,
    accuracy: float,
    parts: int = 1,
) -> Array:
    """The states after `duration`, from the states x at the time `begin`. u and w are held.

    A substep may err by `accuracy` times the sum of each axis's `scale` and the state's size. The
    first substeps to be tried are so many equal `parts`.
    """

    def advance(x: Array, u: Array, w: Array, t: float, length: float) -> Array:
        end, error = _substep(derivative, x, u, w, t, length)
        shortest = length < SHORTEST * duration
        allowed = (scale + np.abs(x)) * (JUMP_ACCURACY if shortest else accuracy)
        accurate = np.abs(error) <= allowed  # false for NaN, which too long a substep can give
        if accurate.all():
            return end
        rows = np.flatnonzero(~accurate.all(axis=1))
        x, u, w = (each.take(rows, axis=0) for each in (x, u, w))
        if shortest:
            raise TooStiffError(x[0], u[0])
        middle = advance(x, u, w, t, length / 2)
        end[rows] = advance(middle, u, w, t + length / 2, length / 2)
        return end

    with np.errstate(all="ignore"):
        for part in range(parts):
            x = advance(x, u, w, begin + part * duration / parts, duration / parts)
    return x


def _substep(
    derivative: Derivative, x: Array, u: Array, w: Array, t: float, length: float
) -> tuple[Array, Array]:
    """The states after one substep, and an estimate of their error."""
    slopes = [derivative(x.copy(), u, w, t + _TIMES[0] * length)]
    for time, weights in zip(_TIMES[1:], _STAGES, strict=True):
        slopes.append(derivative(x + _weighted(slopes, weights, length), u, w, t + time * length))
    return x + _weighted(slopes, _ORDER_5, length), _weighted(slopes, _ERROR, length)


def _weighted(slopes: Sequence[Array], weights: Sequence[float], length: float) -> Array:
    total = slopes[0] * (weights[0] * length)
    for slope, weight in zip(slopes[1:], weights[1:], strict=True):
        if weight:
            total += slope * (weight * length)
    return total
