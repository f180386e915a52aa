"""The compiled parts of a forward evaluation that both operators share.

Going forward scatters, so the order of a sum depends on the tiles. Each term is therefore rounded
to a multiple of 2⁻⁵¹. Below 4 such numbers add up exactly, in any order. It is the running total
over a pair's successors that is rounded, so no probability is lost on the way.
"""

from typing import NamedTuple

import numpy as np

from jcc_dist.jit import inlined
from jcc_dist.numeric import Array

SHIFT = 2.0  # adding it to a number from 0 to 2 rounds that to the unit


class Flow(NamedTuple):
    """One step. A state has a mass and a cost for each bin of spent cost, and then one more pair.

    The last bin holds all that is beyond λ, and that pair how far beyond. Costs are scaled, and
    weighted by their mass.
    """

    actions: Array  # (the tile's states, bins)
    stride: int  # cost steps from one bin to the next
    step: float  # the same as a scaled cost
    scaling: float
    used: int  # the columns that can be other than 0 after the step
    mass: Array  # (all states, columns), which the step empties
    spare: Array  # the same shape, all 0
    won: Array  # (columns,) of the episodes that have met the goal at once
    paid: Array  # (1,) by all episodes


@inlined
def quantised(number: float) -> float:
    return (number + SHIFT) - SHIFT


@inlined
def next_run(row: Array, actions: Array, first: int) -> tuple[int, int]:
    """The next bins that hold episodes and take one action. Both are the end if there are none."""
    while first < len(actions) and row[2 * first] == 0 and row[2 * first + 1] == 0:
        first += 1
    end = min(first + 1, len(actions))
    while end < len(actions) and actions[end] == actions[first] and row[2 * end] != 0:
        end += 1
    return first, end


@inlined
def take_run(
    f: Flow, row: Array, first: int, end: int, cost: float, shift: int, run: Array
) -> tuple[int, int]:
    """Move those bins into `run`, once they have paid. Returns its first column, and how many."""
    last, shift, cost, total = len(row) // 2 - 2, shift // f.stride, cost * f.scaling, 0.0
    begin, stop = min(first + shift, last), min(end + shift, last + 1)
    count = 2 * (stop - begin + (stop > last))
    for i in range(count):
        run[i] = 0
    for j in range(first, end):
        mass, at = row[2 * j], 2 * (min(j + shift, last) - begin)
        run[at] += mass
        run[at + 1] += row[2 * j + 1] + mass * cost
        if j + shift > last:
            run[at + 2] += mass * (j + shift - last) * f.step
        total, row[2 * j], row[2 * j + 1] = total + mass, 0, 0
    if end > last:
        run[count - 2], row[2 * end] = run[count - 2] + row[2 * end], 0
    f.paid[0] += quantised(total * cost)
    return 2 * begin, count


@inlined
def deposit(run: Array, count: int, below: float, above: float, out: Array, at: int) -> None:
    """Add the share of `run` between two running totals of probability."""
    for i in range(np.uint64(count)):
        out[np.uint64(at) + i] += (above * run[i] + SHIFT) - (below * run[i] + SHIFT)
