"""Values beyond the measured ones, for a solver whose policies are to be tested on new data.

A new value exceeds n measured ones with probability 1 / (n + 1), at each step. The safest policy
for the measured values alone leaves no room for that, so on new data it can fail far more often
than α allows, and then no policy passes.
"""

import math

import numpy as np

from jcc_dist.numeric import Array

# How far beyond the extreme to go, in mean excesses of the tail. If that is exponential, all but
# exp(−2), or a seventh, of the new extremes stay within it.
REACH = 2.0


def with_tails(pool: Array) -> Array:
    """The rows, and one more beyond each end of each column that does not look like a limit."""
    added = []
    for column, values in enumerate(pool.T):
        for sign in (1, -1):
            beyond = _above(sign * values)
            if beyond is not None:
                row = pool[(sign * values).argmax()].copy()
                row[column] = sign * beyond
                added.append(row)
    return np.vstack([pool, *added])


def _above(values: Array) -> float | None:
    """A value above all these, whole if they are. None if the highest recurs, as a limit does."""
    tail = np.sort(values)[-1 - math.isqrt(len(values)) :]
    highest = float(tail[-1])
    if len(tail) < 2 or tail[-2] == highest or highest == 0:
        return None
    beyond = highest + REACH * float((tail[1:] - tail[0]).mean())
    if highest < 0:  # a quantity that has one sign may make no sense with the other
        beyond = min(beyond, highest / 2)
    return beyond if (values % 1).any() else math.floor(beyond)
