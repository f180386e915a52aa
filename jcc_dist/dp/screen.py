"""Upper bounds that spare the stage update most of its sums, and change no result.

Every value is convex and rising in the budget, being a maximum of such functions, and so is any
expectation of values. Over one block of columns, an action's expectation therefore lies below the
chord between its two ends. One sum at the ends of all blocks, the *knots*, gives every chord. A
block whose chord stays below the best that is already known cannot win, and is not summed.
"""

import math
from typing import NamedTuple

import numpy as np

from jcc_dist.dp.blocked import Blocked
from jcc_dist.dp.operator import Update
from jcc_dist.dp.vectors import lanes_for
from jcc_dist.numeric import Array

MIN_BLOCKS = 3  # with fewer, a screen does not pay
MAX_BLOCKS = 512  # more would need too large buffers
NO_KNOTS = np.zeros(0, np.int64)


class Screen(NamedTuple):
    """What the stage update needs to draw chords. It is empty if nothing is screened."""

    knots: Array  # (blocks, states, lanes) the following step's values at the knots
    reward: Array  # (knots,) of meeting the goal at once
    ramp: Array  # (columns,) how far each lies from its block's first knot to its second, 0 to 1
    scale: float  # a chord is raised by this factor and then by `slack`, to cover rounding
    slack: float


def no_screen(following: Array) -> Screen:
    """An empty screen. Its arrays have a real one's types, so the update is compiled only once."""
    empty = following[:0]
    return Screen(knots=empty, reward=empty.ravel(), ramp=empty.ravel(), scale=1.0, slack=0.0)


def knots_for(update: Update) -> Array:
    """The columns of the knots, one more than there are blocks; empty if nothing is screened."""
    lanes = lanes_for(update.value.dtype)
    blocks = math.ceil(update.high / lanes)
    if update.high - update.valid < MIN_BLOCKS * lanes or blocks > MAX_BLOCKS:
        return NO_KNOTS
    return (np.arange(blocks + 1) * lanes).clip(update.valid, update.high - 1)


def make_screen(blocked: Blocked, update: Update) -> Screen:
    """The screen of the following step's values. These may be filled in later."""
    following, knot_columns, knots = blocked
    if not len(knot_columns):
        return no_screen(following)
    count, _, lanes = following.shape
    columns = np.arange(count * lanes).reshape(count, lanes)
    ramp = (columns - knot_columns[:-1, None]) / np.diff(knot_columns).clip(1)[:, None]
    return Screen(
        knots=knots,
        reward=np.resize(update.reward[knot_columns], len(knots) * lanes),
        ramp=ramp.astype(following.dtype).ravel(),
        # Each step's rounding can take the values a little further from convex.
        scale=1 + 64 * (update.steps + 8) * float(np.finfo(following.dtype).eps),
        # The floor's values are the presolve's, which are within 1e-8 of the bonus times safety.
        slack=1e-8 * update.bonus + 1e-28,
    )
