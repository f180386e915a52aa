"""Running a user's NumPy function on boxes of states instead of points.

The function gets a batch of one row, whose entries each stand for all the boxes at once.
"""

import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.proof import intervals, noise
from jcc_dist.proof.arrays import Traced, traced
from jcc_dist.proof.cases import Case, TooManyCases, all_cases
from jcc_dist.proof.intervals import UNKNOWN, Interval, NoIntervalForm
from jcc_dist.proof.quantities import FLOAT, Quantity, quantity
from jcc_dist.proof.shadow import Shadow

View = Callable[[Any], Any]  # gives what the traced code sees in place of a function or an array

# What a function raises to say that it is undefined for some states.
_UNDEFINED = (AssertionError, ArithmeticError, LookupError, RuntimeError, ValueError)


@dataclass(frozen=True)
class Noise:
    """The argument w of a trace: any noise within so much of 0 on each axis."""

    reach: Array


def trace(function: Callable[..., Any], box: Sequence[Interval], *others: Any) -> list[Interval]:
    """Enclose each entry of function(x, *others) for x in the box. Arrays in `others` are one row.

    Raises NoIntervalForm if the function cannot run on intervals.
    """
    return [entry.range for entry in trace_quantities(function, [box], others)]


def trace_quantities(
    function: Callable[..., Any],
    rows: Sequence[Sequence[Interval]],
    others: Sequence[Any],
    eager: bool = False,
) -> list[Quantity]:
    """The same for a batch with a box in each row, and with the dependence on any `Noise`.

    If the function is undefined in every box, the result is one unknown entry. `eager` follows
    both branches of every condition, which is slower and tighter.
    """
    # Each way of running the code accepts some that the others do not.
    ways: list[Callable[[], View]] = [
        lambda: Shadow(function, every_array=False).of,
        lambda: Shadow(function, every_array=True).of,
        lambda: _as_it_is,
    ]
    failures = []
    for way in ways:
        try:
            with np.errstate(all="ignore"):
                return _over_cases(function, rows, others, eager, way)
        except MemoryError:
            raise
        except Exception as error:
            failures.append(error)
            if isinstance(error, TooManyCases):
                break
    # The second way traces every array, so only a true obstacle stops it.
    furthest = failures[1] if len(failures) > 1 else failures[0]
    raise NoIntervalForm(_operation(furthest)) from furthest


def _as_it_is(value: Any) -> Any:
    return value


def _over_cases(
    function: Callable[..., Any],
    rows: Sequence[Sequence[Interval]],
    others: Sequence[Any],
    eager: bool,
    way: Callable[[], View],
) -> list[Quantity]:
    """In each box, the hull of the results of all the cases that it allows."""
    found: list[Quantity] = []
    covered: Any = np.False_
    undefined: Any = np.False_
    for case in all_cases(eager):
        try:
            entries = _run(function, rows, others, case, way())
        except _UNDEFINED as error:
            if not case.answers or _refusal_in(error):
                raise
            undefined = undefined | case.boxes
            continue
        only_here = intervals.condition(case.boxes & ~covered, case.boxes)
        if found:
            entries = [_either(only_here, *pair) for pair in zip(entries, found, strict=True)]
        found = entries
        covered = covered | case.boxes
        undefined = undefined | case.boxes & case.undefined
    if np.all(undefined):
        return [Quantity(UNKNOWN, noise.NONE, object())]
    return [Quantity(intervals.unless(undefined, e.range), e.noise, e.label) for e in found]


def _either(holds: Interval, a: Quantity, b: Quantity) -> Quantity:
    ends = intervals.where(holds, a.range, b.range)
    return Quantity(ends, noise.either(holds, a.noise, b.noise), object())


def _run(
    function: Callable[..., Any],
    rows: Sequence[Sequence[Interval]],
    others: Sequence[Any],
    case: Case,
    view: View,
) -> list[Quantity]:
    """The entries of the function's result in one case."""

    def variable(ends: Interval, dependence: noise.Dependence = noise.NONE) -> Quantity:
        # A new interval, because one object that is multiplied by itself is squared.
        return Quantity(Interval(ends.low, ends.high), dependence, object(), case)

    def argument(value: Any) -> Any:
        if isinstance(value, Noise):
            axes = [noise.of_axis(*each) for each in enumerate(value.reach)]
            return Traced([[variable(intervals.ZERO, axis) for axis in axes] for _ in rows], FLOAT)
        return view(value.copy()) if isinstance(value, np.ndarray) else value

    x = Traced([[variable(side) for side in box] for box in rows], FLOAT)
    result = traced(view(function)(x, *map(argument, others)), FLOAT)
    return [quantity(entry) for entry in result.entries.flat]


def _refusal_in(error: BaseException) -> NoIntervalForm | None:
    """The refusal that led to an error, if there is one. NumPy puts its own errors round ours."""
    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, NoIntervalForm):
        cause = cause.__cause__ or cause.__context__
    return cause


def _operation(error: BaseException) -> str:
    """What failed, and in which line of the user's code."""
    what = str(_refusal_in(error) or f"an operation that raised {type(error).__name__}")
    frames = traceback.extract_tb(error.__traceback__)
    foreign = [f for f in frames if Path(f.filename).parent != Path(__file__).parent]
    own = [f for f in foreign if "site-packages" not in Path(f.filename).parts] or foreign[:1]
    return f"{what}, in `{own[-1].line}`" if own and own[-1].line else what
