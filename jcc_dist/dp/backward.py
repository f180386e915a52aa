"""The loop of every backward pass:

    V_N = final,    V_k = step(k, V_{k+1})    for k = N − 1, ..., 0

A step that leaves the values unchanged has found a fixed point. Earlier steps that apply the same
function would find it again, so they are skipped. Long horizons then cost little.
"""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from jcc_dist.dp.exchange import Exchange
from jcc_dist.numeric import Array

Values = TypeVar("Values")

# Comparing two steps takes a pass over their values, and all workers must agree on the result. So
# it is done only once in so many steps.
COMPARE_EVERY = 16


def backward(
    step: Callable[[int, Values], Values],
    values: Values,
    horizon: int,
    exchange: Exchange,
    *,
    alike: Array | None = None,
    unchanged: Callable[[Any, Any], bool] = np.array_equal,
    first_repeat: Callable[[int, int], int] | None = None,
) -> Iterator[tuple[range, Values]]:
    """Carry `values` from step `horizon` to step 0. Yields (steps, the values they all have).

    `step(k, ahead)` gives one worker's values at step k from its values at step k + 1. It gets the
    other workers' through `exchange`, so all workers of a pass must take the same steps. They skip
    only those that all of them can, and the remaining arguments say which:

    - `alike[k]` is the first of the consecutive steps that apply the same function as step k, as
      `first_alike` finds it. Without it, no step is skipped.
    - `unchanged(values, ahead)` tells whether a step has changed nothing.
    - `first_repeat(k, alike[k])` may name a later first step. It is asked only at a fixed point,
      and suits a condition that is too slow to check for all steps in advance.
    """
    k = horizon - 1
    while k >= 0:
        ahead = values
        values = step(k, ahead)

        first = k
        if alike is not None and k > COMPARE_EVERY and (horizon - k) % COMPARE_EVERY == 0:
            earliest = int(alike[k])
            is_fixed = earliest < k and unchanged(values, ahead)
            first = exchange.reduce(earliest if is_fixed else k, max)
            if first < k and first_repeat:
                first = exchange.reduce(first_repeat(k, first), max)
        del ahead  # so that its memory is free while the caller works

        steps = range(first, k + 1)
        exchange.stepped(len(steps))
        yield steps, values
        k = first - 1


def at_step_zero(results: Iterator[tuple[range, Values]]) -> Values:
    """Run a backward pass to its end, and keep only the last values."""
    _, values = deque(results, maxlen=1).pop()
    return values


def first_alike(*by_step: Array) -> Array:
    """For each step, the first of the consecutive steps at which all these arrays are as there.

    For example, [7, 7, 4, 4, 4, 7] gives [0, 0, 2, 2, 2, 5].
    """
    changes = [np.diff(each) != 0 for each in by_step]
    begins_a_run = np.r_[True, np.any(changes, axis=0)]
    return np.maximum.accumulate(np.arange(len(begins_a_run)) * begins_a_run)
