"""The compiled parts of a forward evaluation that both operators share.

Going forward scatters, so the order of a sum depends on the tiles. Each term is therefore rounded
to a multiple of 2⁻⁵¹. Below 4 such numbers add up exactly, in any order, and so do the
multiples of 2⁻⁵² that negative costs give, below 2. It is the running total over a pair's
successors that is rounded, so no probability is lost on the way.
"""

from typing import NamedTuple

import numpy as np

from jcc_dist.jit import inlined
from jcc_dist.numeric import Array

ROUNDER = 2.0  # adding it to a number from 0 to 2 rounds that to a multiple of 2⁻⁵¹


class Flow(NamedTuple):
    """The arguments of one forward step.

    A state's row has two columns for each bin of the cost spent so far: the probability of being
    there, its *mass*, and that mass times the true cost. The last bin holds all that is beyond λ.
    Two more columns follow, of which the first is the mass times how far beyond. Costs are scaled.
    """

    actions: Array  # (the tile's states, bins)
    stride: int  # cost steps from one bin to the next
    step: float  # the same as a scaled cost
    scaling: float  # what a cost is multiplied by
    active_columns: int  # how many can be other than 0 after the step
    mass: Array  # (all states, columns), which the step empties
    spare: Array  # the same shape, all 0
    won: Array  # (columns,) of the episodes that have met the goal at once
    paid: Array  # (1,) the scaled cost that all episodes have paid


@inlined
def quantised(number: float) -> float:
    """The nearest multiple of 2⁻⁵¹."""
    return (number + ROUNDER) - ROUNDER


@inlined
def next_run(row: Array, actions: Array, first: int) -> tuple[int, int]:
    """The next *run* [first, end): consecutive bins that hold episodes and take one action.

    The range is empty if no run is left.
    """
    while first < len(actions) and row[2 * first] == 0 and row[2 * first + 1] == 0:
        first += 1
    end = min(first + 1, len(actions))
    while end < len(actions) and actions[end] == actions[first] and row[2 * end] != 0:
        end += 1
    return first, end


@inlined
def take_run(
    flow: Flow, row: Array, first: int, end: int, cost: float, shift: int, run: Array
) -> tuple[int, int]:
    """Move the bins [first, end) of a row into `run`, once they have paid `cost`.

    `shift` is that cost in cost steps. Returns the column at which the run now begins, and how many
    columns it has.
    """
    last = len(row) // 2 - 2
    shift = shift // flow.stride
    cost = cost * flow.scaling
    total = 0.0
    begin = min(first + shift, last)
    stop = min(end + shift, last + 1)
    count = 2 * (stop - begin + (stop > last))
    for i in range(count):
        run[i] = 0
    for j in range(first, end):
        mass = row[2 * j]
        at = 2 * (min(j + shift, last) - begin)
        run[at] += mass
        run[at + 1] += row[2 * j + 1] + mass * cost
        if j + shift > last:
            run[at + 2] += mass * (j + shift - last) * flow.step
        total = total + mass
        row[2 * j] = 0
        row[2 * j + 1] = 0
    if end > last:
        run[count - 2] = run[count - 2] + row[2 * end]
        row[2 * end] = 0
    flow.paid[0] += quantised(total * cost)
    return 2 * begin, count


@inlined
def deposit(run: Array, count: int, below: float, above: float, out: Array, at: int) -> None:
    """Add (above − below) · run to `out` from `at` on, rounding the two products separately."""
    for i in range(np.uint64(count)):
        out[np.uint64(at) + i] += (above * run[i] + ROUNDER) - (below * run[i] + ROUNDER)
