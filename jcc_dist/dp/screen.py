"""Upper bounds that spare the stage update most of its sums, and change no result.

Every value is convex and rising in the budget, being a maximum of such functions, and so is any
expectation of values. Over one block, an action's expectation therefore lies below the chord
between its two ends. One sum at the ends of all blocks, the knots, gives every chord. A block
whose chord stays below the best that is already known cannot win, and is not summed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jcc_dist.dp.vectors import blocks, put
from jcc_dist.numeric import Array

FEWEST_BLOCKS, MOST_BLOCKS = 3, 512  # with fewer it does not pay; more need too much scratch


class Screen(NamedTuple):
    knots: Array  # (blocks, states, lanes) the following step's values at the knots
    reward: Array  # (knots,)
    ramp: Array  # (columns,) how far each lies from its block's first knot to its second
    scale: float  # a chord is raised by this factor and then by `slack`, to cover rounding
    slack: float


def no_screen(following: Array) -> Screen:
    return Screen(following[:0], following[:0].ravel(), following[:0].ravel(), 1.0, 0.0)


def make_screen(
    following: Array, held: Sequence[slice], reward: Array, valid: range, steps: int, bonus: float
) -> Screen:
    """The `held` states have values in the `valid` columns, after so many `steps` of rounding."""
    count, states, lanes = following.shape
    if not FEWEST_BLOCKS * lanes <= len(valid) <= count * lanes <= MOST_BLOCKS * lanes:
        return no_screen(following)
    at = (np.arange(count + 1) * lanes).clip(valid.start, valid.stop - 1)
    knots = blocks(len(at), states, following.dtype)
    for some in held:
        put(knots[:, some], 0, following[at // lanes, some, at % lanes].T)
    columns = np.arange(count * lanes).reshape(count, lanes)
    ramp = (columns - at[:-1, None]) / np.diff(at).clip(1)[:, None]
    scale = 1 + 64 * (steps + 8) * float(np.finfo(following.dtype).eps)
    # The floor's values are the presolve's, which are within 1e-8 of the bonus times safety.
    slack = 1e-8 * bonus + 1e-28
    at_knots = np.resize(reward[at], len(knots) * lanes)
    return Screen(knots, at_knots, ramp.astype(following.dtype).ravel(), scale, slack)
