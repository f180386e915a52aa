"""How each number of a trace depends on the noise, so that additivity is shown and not sampled.

Write the noise on axis j as its reach times tⱼ, with |tⱼ| ≤ 1. A number v of the trace is

    v(x, w) = v(x, 0) + Σⱼ gainⱼ · tⱼ + whole multiples of some periods

in every box that is not marked as nonlinear. The periods come from wrapping an angle.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.proof import intervals
from jcc_dist.proof.intervals import EPS, OPERATIONS, ZERO, Interval, constant, magnitude

REACH = 10.0  # in deviations. Noise is larger with probability 2e-23, far below any rounding.
GAIN_ROUNDING = 32 * EPS  # w / dt * dt is w, though each operation rounds outward by 2 EPS


@dataclass(frozen=True)
class Dependence:
    """The terms of the formula above. Masks have an entry for each box, and broadcast."""

    gains: Mapping[int, Interval] = field(default_factory=dict)  # by the noise's axis
    jumps: Mapping[float, Any] = field(default_factory=dict)  # a mask for each period
    nonlinear: Any = False  # a mask
    shifted: tuple[int, frozenset[float]] | None = None  # v is this label's plus one of these
    wave: tuple[str, int, "Dependence"] | None = None  # v is the sin or cos of this label's

    @property
    def irregular(self) -> Any:
        """The boxes in which the gains do not tell all."""
        return functools.reduce(np.logical_or, self.jumps.values(), self.nonlinear)

    @property
    def varies(self) -> Any:
        """The boxes in which the number may depend on the noise."""
        moved = (magnitude(gain) != 0 for gain in self.gains.values())
        return functools.reduce(np.logical_or, moved, self.irregular)


NONE = Dependence()


class Operand(Protocol):
    """A number of the trace. Two with one label are equal."""

    range: Interval  # without noise
    noise: Dependence
    label: Any


def of_axis(axis: int, reach: float) -> Dependence:
    """The noise on one axis."""
    return Dependence({axis: intervals.point(reach)})


def is_additive(noise: Dependence, axis: int, reach: float, period: float | None) -> Any:
    """For each box, whether v(x, w) = v(x, 0) + w[axis], but for whole turns of the axis."""
    additive = np.logical_not(noise.nonlinear)
    for source in {axis, *noise.gains}:
        gain = noise.gains.get(source, ZERO)
        wanted = reach if source == axis else 0.0
        error = magnitude(Interval(gain.low - wanted, gain.high - wanted))
        additive = additive & (error <= GAIN_ROUNDING * reach)
    for jump, boxes in noise.jumps.items():
        if period is None or abs(math.remainder(jump, period)) > GAIN_ROUNDING * jump:
            additive = additive & np.logical_not(boxes)
    return np.asarray(additive)


def after(name: str, operands: Sequence[Operand], operation: Callable[..., Interval]) -> Dependence:
    """The dependence of an operation's result in float64."""
    if name in _RULES and (found := _RULES[name](*operands)) is not None:
        return found
    if name in ("floor", "ceil", "rint", "trunc"):
        return after_whole(operands)
    moves = _moves(operands, operation)
    wave = (name, operands[0].label, operands[0].noise) if name in ("sin", "cos") else None
    return Dependence(nonlinear=moves, wave=wave)


def after_whole(
    operands: Sequence[Operand], operation: Callable[..., Interval] | None = None
) -> Dependence:
    """The dependence of a condition or an integer, which the noise moves by whole numbers."""
    return Dependence(jumps={1.0: _moves(operands, operation)})


def after_rounding(operands: Sequence[Operand]) -> Dependence:
    """The dependence of a narrower float, which holds no sum with the noise exactly."""
    return Dependence(nonlinear=_moves(operands, None))


def either(holds: Interval, a: Dependence, b: Dependence) -> Dependence:
    """The dependence of a choice between two numbers, by a condition on the state alone."""
    if a is NONE and b is NONE:
        return NONE

    def choose(first: Any, second: Any) -> Array:
        return (holds.high == 1) & first | (holds.low == 0) & second

    gains = {axis: _gain_of(holds, a, b, axis) for axis in {*a.gains, *b.gains}}
    jumps = {p: choose(a.jumps.get(p, False), b.jumps.get(p, False)) for p in {*a.jumps, *b.jumps}}
    return Dependence(gains, jumps, choose(a.nonlinear, b.nonlinear))


def _gain_of(holds: Interval, a: Dependence, b: Dependence, axis: int) -> Interval:
    first = a.gains.get(axis, ZERO)
    second = b.gains.get(axis, ZERO)
    return first if first is second else intervals.where(holds, first, second)


def _with_noise(a: Operand) -> Interval:
    """The number's range under all noise within the reach."""
    spread = sum(magnitude(gain) for gain in a.noise.gains.values()) + np.float64(0)
    return intervals.unless(a.noise.irregular, intervals.add(a.range, Interval(-spread, spread)))


def _moves(operands: Sequence[Operand], operation: Callable[..., Interval] | None) -> Any:
    """The boxes in which noise may change an operation's result."""
    moves = functools.reduce(np.logical_or, (a.noise.varies for a in operands))
    if operation is None:
        return moves
    result = operation(*map(_with_noise, operands))
    return moves & (result.low != result.high)


def _joined(*jumps: Mapping[float, Any]) -> dict[float, Any]:
    joined: dict[float, Any] = {}
    for each in jumps:
        for period, boxes in each.items():
            joined[period] = joined.get(period, False) | boxes
    return joined


def _sum(a: Dependence, b: Dependence) -> Dependence:
    gains = {**a.gains, **b.gains}
    for axis in a.gains.keys() & b.gains.keys():
        gains[axis] = intervals.add(a.gains[axis], b.gains[axis])
    return Dependence(gains, _joined(a.jumps, b.jumps), a.nonlinear | b.nonlinear)


def _scaled(a: Dependence, factor: Interval) -> Dependence:
    """The dependence of a product with a factor that is free of noise."""
    number = constant(factor)
    if number == 0:
        return NONE
    if number == 1:
        return Dependence(a.gains, a.jumps, a.nonlinear)
    gains = {axis: intervals.multiply(gain, factor) for axis, gain in a.gains.items()}
    if number is None or math.isinf(number):
        return Dependence(gains, nonlinear=a.irregular & (magnitude(factor) != 0))
    jumps = _joined(*({abs(period * number): boxes} for period, boxes in a.jumps.items()))
    return Dependence(gains, jumps, a.nonlinear)


def _shifts(a: Operand) -> tuple[int, frozenset[float]]:
    """A label and some offsets, such that `a` is the labelled number plus one of the offsets."""
    return a.noise.shifted or (a.label, frozenset([0.0]))


def _add(a: Operand, b: Operand, sign: float = 1.0) -> Dependence:
    found = _sum(a.noise, _scaled(b.noise, intervals.point(sign)))
    offset = constant(b.range)
    if offset is None or b.noise is not NONE or math.isinf(offset):
        return found
    label, offsets = _shifts(a)
    return replace(found, shifted=(label, frozenset(each + sign * offset for each in offsets)))


def _multiply(a: Operand, b: Operand) -> Dependence | None:
    if b.noise is NONE:
        return _scaled(a.noise, b.range)
    return _scaled(b.noise, a.range) if a.noise is NONE else None


def _divide(a: Operand, b: Operand) -> Dependence | None:
    if b.noise is not NONE:
        return None
    number = constant(b.range)
    inverse = intervals.point(1 / number) if number else intervals.divide(intervals.ONE, b.range)
    return _scaled(a.noise, inverse)


def _wrapped(a: Dependence, period: float) -> Dependence:
    return Dependence(a.gains, _joined(a.jumps, {abs(period): True}), a.nonlinear)


def _remainder(a: Operand, b: Operand) -> Dependence | None:
    period = constant(b.range)
    if b.noise is not NONE or not period or math.isinf(period):
        return None
    return _wrapped(a.noise, period)


def _arctan2(y: Operand, x: Operand) -> Dependence | None:
    """An angle is often wrapped as arctan2(sin θ, cos θ)."""
    sine = y.noise.wave
    cosine = x.noise.wave
    if sine and cosine and (sine[0], cosine[0]) == ("sin", "cos") and sine[1] == cosine[1]:
        return _wrapped(sine[2], math.tau)
    return None


def _where(holds: Operand, a: Operand, b: Operand) -> Dependence:
    """Noise may decide the condition if that only wraps, as in where(θ > π, θ − 2π, θ)."""
    found = either(holds.range, a.noise, b.noise)
    switches = holds.noise.varies
    label, offsets = _shifts(a)
    other_label, other_offsets = _shifts(b)
    if label != other_label:
        return replace(found, nonlinear=found.nonlinear | switches)
    offsets |= other_offsets
    steps = {offset - min(offsets): switches for offset in offsets if offset > min(offsets)}
    jumps = _joined(a.noise.jumps, b.noise.jumps, steps)
    return Dependence(found.gains, jumps, a.noise.nonlinear | b.noise.nonlinear, (label, offsets))


def _extreme(comparison: str) -> Callable[..., Dependence]:
    """The rule for a minimum or a maximum, which stays linear where noise cannot switch it."""

    def rule(a: Operand, b: Operand) -> Dependence:
        first = OPERATIONS[comparison](_with_noise(a), _with_noise(b))
        found = either(first, a.noise, b.noise)
        switches = (first.low != first.high) & (a.noise.varies | b.noise.varies)
        return replace(found, nonlinear=found.nonlinear | switches)

    return rule


# A rule that gives None leaves the result nonlinear.
_RULES: dict[str, Callable[..., Dependence | None]] = {
    "add": _add,
    "subtract": functools.partial(_add, sign=-1.0),
    "total": lambda *terms: functools.reduce(_sum, (term.noise for term in terms)),
    "negative": lambda a: _scaled(a.noise, intervals.point(-1)),
    "positive": lambda a: a.noise,
    "conjugate": lambda a: a.noise,
    "deg2rad": lambda a: _scaled(a.noise, intervals.point(math.pi / 180)),
    "radians": lambda a: _scaled(a.noise, intervals.point(math.pi / 180)),
    "rad2deg": lambda a: _scaled(a.noise, intervals.point(180 / math.pi)),
    "degrees": lambda a: _scaled(a.noise, intervals.point(180 / math.pi)),
    "multiply": _multiply,
    "divide": _divide,
    "remainder": _remainder,
    "fmod": _remainder,
    "floor_divide": lambda a, b: after_whole([a, b]),
    "arctan2": _arctan2,
    "where": _where,
    "minimum": _extreme("less"),
    "maximum": _extreme("greater"),
    "fmin": _extreme("less"),
    "fmax": _extreme("greater"),
}
