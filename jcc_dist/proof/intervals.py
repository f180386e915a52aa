"""Interval arithmetic on arrays of ends, rounded outward.

An end of NaN means that nothing is known, as after a division by an interval that holds 0.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jcc_dist.numeric import Array

EPS = float(np.finfo(float).eps)
FUNCTION_ULPS = 32  # allowed to NumPy's sin, exp and the like, which promise 4
TINY = 1e-100  # keeps ends that are not 0 so far from it that their products do not underflow


class NoIntervalForm(TypeError):
    """Its text names the operation, to follow "it uses"."""


class Interval:
    """One number of a computation, for a whole batch of boxes. The ends broadcast together."""

    def __init__(self, low: Any, high: Any) -> None:
        self.low, self.high = low, high

    def __bool__(self) -> bool:
        holds = truth(self)
        if np.all(holds.low) or not np.any(holds.high):
            return bool(np.all(holds.low))
        raise NoIntervalForm("a branch on the state other than np.where")

    def __float__(self) -> float:
        raise NoIntervalForm("a conversion of the state to plain numbers")

    def __int__(self) -> int:
        raise NoIntervalForm("a conversion of the state to whole numbers")

    __index__ = __int__
    __hash__ = None  # type: ignore[assignment]


class Truth(Interval):
    """A condition: `low` is 1 where it surely holds, and `high` where it may."""

    def __init__(self, surely: Any, possibly: Any) -> None:
        super().__init__(np.asarray(surely, float), np.asarray(possibly, float))


def interval(value: Any) -> Interval:
    if isinstance(value, Interval):
        return value
    if isinstance(value, bool | np.bool_):
        return Truth(value, value)
    point = np.float64(value)
    return Interval(point, point)


def truth(a: Interval) -> Truth:
    return a if isinstance(a, Truth) else _not(_equal(a, interval(0.0)))


def where(condition: Any, a: Any, b: Any) -> Interval:
    holds, a, b = truth(interval(condition)), interval(a), interval(b)
    cases = [holds.low == 1, holds.high == 0]
    low = np.select(cases, [a.low, b.low], np.minimum(a.low, b.low))
    high = np.select(cases, [a.high, b.high], np.maximum(a.high, b.high))
    return (Truth if isinstance(a, Truth) and isinstance(b, Truth) else Interval)(low, high)


def interpolate(a: Interval, knots: Array, values: Array) -> Interval:
    """As np.interp: the extremes are at the ends, or at knots between them."""
    low, high = _hull(np.interp(a.low, knots, values), np.interp(a.high, knots, values))
    for knot, value in zip(knots, values, strict=True):
        within = (a.low <= knot) & (knot <= a.high)
        low = np.where(within, np.minimum(low, value), low)
        high = np.where(within, np.maximum(high, value), high)
    rounding = FUNCTION_ULPS * EPS * np.abs(values).max()
    return Interval(low - rounding, high + rounding)


def _outward(low: Any, high: Any, ulps: int = 2) -> Interval:
    """An exact 0 stays, or the root of a level that starts at 0 would be undefined."""

    def margin(end: Any) -> Any:
        size = np.abs(end)
        return size * (ulps * EPS) + (TINY if size.min() > 0 else TINY * (size > 0))

    return Interval(low - margin(low), high + margin(high))


def _hull(*values: Any) -> tuple[Any, Any]:
    return functools.reduce(np.minimum, values), functools.reduce(np.maximum, values)


def _unknown(a: Interval) -> Any:
    return np.isnan(a.low) | np.isnan(a.high)


def _unless(undefined: Any, a: Interval) -> Interval:
    return Interval(np.where(undefined, np.nan, a.low), np.where(undefined, np.nan, a.high))


def _constant(a: Interval) -> float | None:
    return float(a.low) if np.ndim(a.low) == np.ndim(a.high) == 0 and a.low == a.high else None


def _add(a: Interval, b: Interval) -> Interval:
    if isinstance(a, Truth) and isinstance(b, Truth):  # NumPy's + is "or", but its sum counts
        raise NoIntervalForm("a sum of conditions")
    if 0 in (_constant(a), _constant(b)):
        other = b if _constant(a) == 0 else a
        return Interval(other.low, other.high)
    return _outward(a.low + b.low, a.high + b.high)


def _negative(a: Interval) -> Interval:
    return Interval(-a.high, -a.low)


def _multiply(a: Interval, b: Interval) -> Interval:
    if isinstance(a, Truth) and isinstance(b, Truth):
        return _and(a, b)
    if a is b:
        return _power(a, interval(2))
    if _constant(a) is not None:
        a, b = b, a
    if (factor := _constant(b)) is None:
        return _outward(*_hull(a.low * b.low, a.low * b.high, a.high * b.low, a.high * b.high))
    if factor == 0 and np.isfinite(a.low + a.high).all():
        return interval(0.0)  # so that a sparse matrix's product depends on few axes
    low, high = a.low * factor, a.high * factor
    return _outward(low, high) if factor > 0 else _outward(high, low)


def _divide(a: Interval, b: Interval) -> Interval:
    ends = _hull(a.low / b.low, a.low / b.high, a.high / b.low, a.high / b.high)
    return _unless((b.low <= 0) & (b.high >= 0), _outward(*ends))


def _absolute(a: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(a.low, -a.high), 0), np.maximum(-a.low, a.high))


def _power(a: Interval, b: Interval) -> Interval:
    n = _constant(b)
    if n is not None and n % 1 == 0:
        if n < 0:
            return _divide(interval(1.0), _power(a, interval(-n)))
        if n % 2:
            return _monotone(lambda x: x**n)(a)
        return _monotone(lambda x: x**n, least=0)(_absolute(a))
    ends = _hull(a.low**b.low, a.low**b.high, a.high**b.low, a.high**b.high)
    found = _outward(*ends, FUNCTION_ULPS)
    return _unless(a.low < 0, Interval(np.maximum(found.low, 0), found.high + TINY))


def _monotone(function: Callable[[Any], Any], least: float = -math.inf) -> Callable[..., Interval]:
    """Outside its domain a function gives NaN, which then stands for the whole interval."""

    def extended(a: Interval) -> Interval:
        found = _outward(*_hull(function(a.low), function(a.high)), FUNCTION_ULPS)
        return Interval(np.maximum(found.low, least), found.high + TINY)

    return extended


def _stepwise(function: Callable[..., Any]) -> Callable[..., Interval]:
    """For a function that rises with each argument, and does not round."""

    def extended(*arguments: Interval) -> Interval:
        ends = function(*(a.low for a in arguments)), function(*(a.high for a in arguments))
        conditions = all(isinstance(a, Truth) for a in arguments)
        return Truth(*ends) if conditions else Interval(*ends)

    return extended


def _meets(a: Interval, phase: float, period: float) -> Any:
    """Whether phase + k·period may lie in the interval for a whole k."""
    low, high = (a.low - phase) / period, (a.high - phase) / period
    doubt = 8 * EPS * (1 + np.abs(low) + np.abs(high))
    return np.ceil(low - doubt) <= high + doubt


def _wave(function: Callable[[Any], Any], peak: float) -> Callable[..., Interval]:
    def extended(a: Interval) -> Interval:
        ends = _monotone(function)(a)
        low = np.where(_meets(a, peak + math.pi, math.tau), -1, np.maximum(ends.low, -1))
        return Interval(low, np.where(_meets(a, peak, math.tau), 1, np.minimum(ends.high, 1)))

    return extended


def _arctan2(y: Interval, x: Interval) -> Interval:
    corners = [np.arctan2(b, a) for b in (y.low, y.high) for a in (x.low, x.high)]
    low, high = _hull(*corners)
    jumps = (x.low <= 0) & (y.low <= 0) & (y.high >= 0)
    found = _outward(np.where(jumps, -math.pi, low), np.where(jumps, math.pi, high), FUNCTION_ULPS)
    return _unless(_unknown(x) | _unknown(y), found)


def _remainder(a: Interval, b: Interval) -> Interval:
    period = _constant(b)
    if period is None or not period > 0:
        raise NoIntervalForm("a remainder by anything but a positive constant")
    jumps = _meets(a, 0.0, period)
    low, high = np.where(jumps, 0, a.low % period), np.where(jumps, period, a.high % period)
    return _unless(_unknown(a), _outward(low, high))


def _less(a: Interval, b: Interval, compare: Callable[[Any, Any], Any] = np.less) -> Truth:
    unknown = _unknown(a) | _unknown(b)
    return Truth(compare(a.high, b.low) & ~unknown, compare(a.low, b.high) | unknown)


def _equal(a: Interval, b: Interval) -> Truth:
    return _and(_less(a, b, np.less_equal), _less(b, a, np.less_equal))


def _not(a: Interval) -> Truth:
    holds = truth(a)
    return Truth(1 - holds.high, 1 - holds.low)


def _and(a: Interval, b: Interval) -> Truth:
    a, b = truth(a), truth(b)
    return Truth(a.low * b.low, a.high * b.high)


def _or(a: Interval, b: Interval) -> Truth:
    return _not(_and(_not(a), _not(b)))


def _of_conditions(operation: Callable[..., Truth]) -> Callable[..., Truth]:
    def checked(*arguments: Interval) -> Truth:
        if not all(isinstance(a, Truth) for a in arguments):
            raise NoIntervalForm("&, | or ~ on numbers")
        return operation(*arguments)

    return checked


def _hypot(a: Interval, b: Interval) -> Interval:
    a, b = _absolute(a), _absolute(b)
    return _outward(np.hypot(a.low, b.low), np.hypot(a.high, b.high), FUNCTION_ULPS)


def _expit(x: Any) -> Any:
    return 1 / (1 + np.exp(-x))


_MONOTONE = (
    *("arcsin", "arccos", "arctan", "sinh", "tanh", "arcsinh", "arctanh", "cbrt", "expm1"),
    *("log", "log2", "log10", "log1p", "deg2rad", "rad2deg", "radians", "degrees"),
)
_STEPWISE = ("minimum", "maximum", "sign", "floor", "ceil", "rint", "trunc")

# By the name of NumPy's ufunc.
OPERATIONS: dict[str, Callable[..., Interval]] = {
    **{name: _monotone(getattr(np, name)) for name in _MONOTONE},
    **{name: _monotone(getattr(np, name), least=0) for name in ("exp", "exp2", "sqrt")},
    **{name: _stepwise(getattr(np, name)) for name in _STEPWISE},
    "clip": lambda a, low, high: OPERATIONS["minimum"](OPERATIONS["maximum"](a, low), high),
    "add": _add,
    "subtract": lambda a, b: _add(a, _negative(b)),
    "multiply": _multiply,
    "divide": _divide,
    "reciprocal": lambda a: _divide(interval(1.0), a),
    "remainder": _remainder,
    "negative": _negative,
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "absolute": _absolute,
    "fabs": _absolute,
    "power": _power,
    "square": lambda a: _power(a, interval(2)),
    "hypot": _hypot,
    "sin": _wave(np.sin, math.pi / 2),
    "cos": _wave(np.cos, 0.0),
    "tan": lambda a: _unless(_meets(a, math.pi / 2, math.pi), _monotone(np.tan)(a)),
    "cosh": lambda a: _monotone(np.cosh)(_absolute(a)),
    "arctan2": _arctan2,
    "expit": _monotone(_expit, least=0),
    "less": _less,
    "less_equal": lambda a, b: _less(a, b, np.less_equal),
    "greater": lambda a, b: _less(b, a),
    "greater_equal": lambda a, b: _less(b, a, np.less_equal),
    "equal": _equal,
    "not_equal": lambda a, b: _not(_equal(a, b)),
    "logical_and": _and,
    "logical_or": _or,
    "logical_not": _not,
    "bitwise_and": _of_conditions(_and),
    "bitwise_or": _of_conditions(_or),
    "invert": _of_conditions(_not),
}


def apply(name: str, *arguments: Any) -> Interval:
    if name not in OPERATIONS:
        raise NoIntervalForm(f"np.{name}")
    return OPERATIONS[name](*map(interval, arguments))


def _method(name: str, reflected: bool = False) -> Callable[..., Any]:
    def method(self: Interval, *others: Any) -> Any:
        if any(isinstance(other, np.ndarray) and other.ndim for other in others):
            return NotImplemented  # the array then applies it to each of its entries
        return apply(name, *others, self) if reflected else apply(name, self, *others)

    return method


def _define_methods() -> None:
    """On an array of objects, NumPy calls each entry's operator, or its method of that name."""
    binary = {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide"}
    binary |= {"pow": "power", "mod": "remainder", "and": "bitwise_and", "or": "bitwise_or"}
    others = {"neg": "negative", "pos": "positive", "abs": "absolute", "invert": "invert"}
    others |= {"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal"}
    others |= {"eq": "equal", "ne": "not_equal"}
    methods = {name: _method(name) for name in OPERATIONS}
    methods |= {f"__{short}__": _method(name) for short, name in (binary | others).items()}
    methods |= {f"__r{short}__": _method(name, reflected=True) for short, name in binary.items()}
    for name, method in methods.items():
        setattr(Interval, name, method)


_define_methods()
