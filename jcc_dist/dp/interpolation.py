"""The second half of the separable operator: interpolate the smoothed lattice at each pair's mean.

    E[value after the action u in the cell c] = Σ over some nodes n of weight(c, u, n) · lattice(n)

Along an axis that was smoothed, the weights are linear between two nodes. Along one whose noise is
too narrow for that, the nodes are cells, and the weights are the noise's mass in each. A *pair* is
a cell with an action. Its mean is stored in fixed point, with `lattice.bits` bits of fraction.
"""

from typing import NamedTuple

import numpy as np

from jcc_dist.abstraction.choices import MAX_SHIFT
from jcc_dist.abstraction.kernels.lattice import cell_masses
from jcc_dist.abstraction.kernels.separable import Means
from jcc_dist.dp.flow import Flow, deposit, next_run, take_run
from jcc_dist.dp.moments import expect_run, run_end
from jcc_dist.dp.operator import TINY, Moments, Update
from jcc_dist.dp.vectors import fma, keep_best, lanes_of, load, rivals, splat
from jcc_dist.jit import compiled, inlined
from jcc_dist.numeric import Array

PAIRS_AT_ONCE = 128  # that interpolate a single column together


class Interpolation(NamedTuple):
    """The inputs for the states of one status. "Cells" are those that have means."""

    means: Means
    state: Array  # (cells,) as the tile numbers them; −1 where the status does not act
    cost: Array  # (cells or 1, actions)
    order: Array  # the same shape: the actions from the cheapest, which wins among equals
    cost_step: float
    lattice: Array  # (nodes, columns) the smoothed values
    least_shift: int = 0  # from which a cost's shift is counted


class PairTerms(NamedTuple):
    """The terms of one pair's sum: nodes of the lattice, and their weights."""

    node: Array
    weight: Array
    masses: Array  # working space, for the weights along one axis


class CornerBuffers(NamedTuple):
    """Working space to interpolate many pairs at once, each within its box of the lattice."""

    node: Array  # (pairs,) the lowest corner
    share: Array  # (axes, pairs) of the upper corner
    corner: Array  # (corners of all axes but the last, pairs)


@inlined
def _find_terms(means: Means, cell: int, action: int, terms: PairTerms) -> int:
    """Fill in one pair's terms, as a product over the axes. Returns how many there are."""
    lattice = means.lattice
    node = terms.node
    weight = terms.weight
    count = 1
    node[0] = 0
    weight[0] = 1.0
    scale = 1.0 / (1 << lattice.bits)
    for axis in range(len(means.stride)):
        position = int(means.position[cell, action, axis])
        stride = means.stride[axis]
        if lattice.smooth[axis]:
            first = position >> lattice.bits
            taps = 2
            terms.masses[1] = position * scale - first
            terms.masses[0] = 1 - terms.masses[1]
        else:
            x = lattice.origin[axis] + position * scale
            first, taps = cell_masses(lattice, axis, x, terms.masses)
        for tap in range(taps - 1, -1, -1):
            offset = (first + tap - means.first[axis]) * stride
            mass = terms.masses[tap]
            for i in range(count):
                at = np.uint64(tap * count + i)
                node[at], weight[at] = node[np.uint64(i)] + offset, weight[np.uint64(i)] * mass
        count *= taps
    return count


@inlined
def _cost_steps(inputs: Interpolation, cost: float) -> int:
    """A cost, rounded to whole cost steps, and counted from the least."""
    return int(max(min(np.rint(cost / inputs.cost_step), MAX_SHIFT) - inputs.least_shift, 0.0))


@compiled
def maximise_columns(inputs: Interpolation, update: Update, start: int, stop: int) -> None:
    """The Bellman update of the cells [start, stop), with vectors along the columns.

    `best` and `ranks` hold one cell's maximum so far, with a vector of margin on each side. Columns
    that are not wanted start as infinite, so that nothing wins them. Rank −1 is the floor's action.
    """
    lanes = lanes_of(update.reward)
    width = update.high - update.low
    pitch = inputs.lattice.shape[1]
    best = np.empty(width + 2 * lanes, update.value.dtype)
    ranks = np.empty(width + 2 * lanes, np.int32)
    max_terms = inputs.means.terms
    terms = PairTerms(np.empty(max_terms, np.int64), np.empty(max_terms), np.empty(max_terms + 2))
    weights = np.empty(max_terms, update.value.dtype)
    actions = np.empty(inputs.order.shape[1] + 1, np.int32)
    for cell in range(start, stop):
        s = inputs.state[cell]
        row = min(cell, len(inputs.cost) - 1)
        if s < 0:
            continue
        until = max(update.floor.until[s], update.low)
        floor = update.floor.value[s]
        for j in range(len(best)):
            best[j] = floor if until - update.low <= j - lanes < width else np.inf
            ranks[j] = -1
        actions[0] = update.floor.action[s]
        for rank in range(inputs.order.shape[1]):
            action = actions[rank + 1] = inputs.order[row, rank]
            cost = inputs.cost[row, action]
            shift = _cost_steps(inputs, cost) // update.stride if update.budgeted else 0
            low = max(until - shift, 0)
            high = update.high - shift
            if low >= high or inputs.means.position[cell, action, 0] == inputs.means.forbidden:
                continue
            count = _find_terms(inputs.means, cell, action, terms)
            for i in range(count):
                weights[i], terms.node[i] = terms.weight[i], terms.node[i] * pitch
            for column in range(low // lanes * lanes, high, lanes):
                total = splat(0.0 if update.budgeted else -cost, load(update.reward, 0))
                for i in range(np.uint64(count)):
                    total = fma(weights[i], load(inputs.lattice, terms.node[i] + column), total)
                at = lanes + shift - update.low + column
                if rivals(best, at, total):
                    keep_best(best, ranks, at, total, np.int32(rank))
        values = update.value[s, update.low - update.first :]
        taken = update.policy[s, update.low - update.first :]
        for j in range(width):
            values[j] = best[lanes + j] if abs(best[lanes + j]) > TINY else 0
        for j in range(width):
            taken[j] = actions[np.uint64(ranks[lanes + j] + 1)]
        for j in range(min(until - update.low, width)):
            values[j] = floor


@compiled
def maximise_single(
    inputs: Interpolation, value: Array, policy: Array, start: int, stop: int
) -> None:
    """The Bellman update of the cells [start, stop) for one λ, on a lattice of one column."""
    means = inputs.means
    _, actions, axes = inputs.means.position.shape
    lattice = inputs.lattice.reshape(-1)
    position = means.position.reshape(-1, axes)
    max_terms = means.terms
    cells_at_once = max(1, PAIRS_AT_ONCE // actions)
    smooth = True
    terms = PairTerms(np.empty(max_terms, np.int64), np.empty(max_terms), np.empty(max_terms + 2))
    for axis in range(axes):
        smooth &= means.lattice.smooth[axis]
    corners = max_terms // 2 if smooth else 0
    buffers = CornerBuffers(
        node=np.empty(PAIRS_AT_ONCE, np.int64),
        share=np.empty((axes, PAIRS_AT_ONCE)),
        corner=np.empty((corners, PAIRS_AT_ONCE)),
    )
    interpolated = np.empty(cells_at_once * actions)
    for first in range(start, stop, cells_at_once):
        pairs = min(cells_at_once, stop - first) * actions
        for at in range(0, pairs if smooth else 0, PAIRS_AT_ONCE):
            origin = first * actions
            positions = position[origin + at : origin + min(at + PAIRS_AT_ONCE, pairs)]
            _interpolate(means, lattice, positions, buffers, interpolated[at:])
        for cell in range(first, min(first + cells_at_once, stop)):
            s = inputs.state[cell]
            row = min(cell, len(inputs.cost) - 1)
            best = -np.inf
            chosen = 0
            if s < 0:
                continue
            expected = interpolated[(cell - first) * actions :]
            cost = inputs.cost[row]
            for action in inputs.order[row]:
                a = np.uint64(action)
                if position[np.uint64(cell * actions + action), 0] == means.forbidden:
                    continue
                if not smooth:
                    expected[a] = 0.0
                    for i in range(_find_terms(means, cell, action, terms)):
                        expected[a] += terms.weight[i] * lattice[terms.node[i]]
                if expected[a] - cost[a] > best:
                    best = expected[a] - cost[a]
                    chosen = action
            value[s, 0] = best if abs(best) > TINY else 0
            policy[s, 0] = chosen


@inlined
def _interpolate(
    means: Means, lattice: Array, position: Array, buffers: CornerBuffers, out: Array
) -> None:
    """Write the lattice's multilinear interpolation at each `position`, (pairs, axes).

    It reads one corner at a time for all pairs, so that no read waits for another.
    """
    count, axes = position.shape
    bits = means.lattice.bits
    node, share, corner = buffers
    scale = 1.0 / (1 << bits)
    mask = (1 << bits) - 1
    node[:count] = 0
    for axis in range(axes):
        first = means.first[axis]
        stride = means.stride[axis]
        shares = share[axis]
        for n in range(count):
            place = int(position[n, axis])
            node[n] += 0 if place == means.forbidden else ((place >> bits) - first) * stride
            shares[n] = (place & mask) * scale
    for c in range(len(corner)):
        offset = 0
        shares = share[axes - 1]
        row = corner[c]
        for axis in range(axes - 1):
            offset += (c >> axis & 1) * means.stride[axis]
        for n in range(count):
            low = lattice[np.uint64(node[n] + offset)]
            row[n] = low + shares[n] * (lattice[np.uint64(node[n] + offset + 1)] - low)
    for axis in range(axes - 2, -1, -1):
        for c in range(1 << axis):
            row = corner[c]
            above = corner[c + (1 << axis)]
            shares = share[axis]
            for n in range(count):
                row[n] += shares[n] * (above[n] - row[n])
    for n in range(count):
        out[n] = corner[0, n]


@compiled
def expect(inputs: Interpolation, moments: Moments, start: int, stop: int) -> None:
    """Write the moments of the cells [start, stop), for one run of bins at a time."""
    max_terms = inputs.means.terms
    row = np.empty(moments.out.shape[1] + lanes_of(moments.out))
    terms = PairTerms(np.empty(max_terms, np.int64), np.empty(max_terms), np.empty(max_terms + 2))
    for cell in range(start, stop):
        s = inputs.state[cell]
        bins = (0, 0)
        if s < 0:
            continue
        while bins[1] < moments.actions.shape[1]:
            bins = bins[1], run_end(moments.actions[s], bins[1])
            action = _checked_action(inputs, cell, moments.actions[s, bins[0]])
            count = _find_terms(inputs.means, cell, action, terms)
            cost = inputs.cost[min(cell, len(inputs.cost) - 1), action]
            nodes = terms.node[:count]
            weights = terms.weight[:count]
            shift = _cost_steps(inputs, cost)
            expect_run(moments, inputs.lattice, 0, nodes, weights, 0.0, cost, shift, bins, row)
        for at in range(moments.out.shape[1]):
            moments.out[s, at] = row[at]


@compiled
def advance(inputs: Interpolation, flow: Flow, states: Array) -> None:
    """The transpose of interpolation: spread each state's episodes over its nodes of the lattice.

    `states` is the model's number for each cell.
    """
    max_terms = inputs.means.terms
    run = np.empty(flow.used)
    lattice = inputs.lattice.reshape(-1)
    terms = PairTerms(np.empty(max_terms, np.int64), np.empty(max_terms), np.empty(max_terms + 2))
    for cell in range(len(states)):
        s = inputs.state[cell]
        row = flow.mass[states[cell]]
        end = 0
        while s >= 0:
            first, end = next_run(row, flow.actions[s], end)
            if first == end:
                break
            action = _checked_action(inputs, cell, flow.actions[s, first])
            cost = inputs.cost[min(cell, len(inputs.cost) - 1), action]
            total = 0.0
            column, count = take_run(flow, row, first, end, cost, _cost_steps(inputs, cost), run)
            for i in range(_find_terms(inputs.means, cell, action, terms)):
                below = total
                total = total + terms.weight[i]
                deposit(run, count, below, total, lattice, terms.node[i] * flow.used + column)


@inlined
def _checked_action(inputs: Interpolation, cell: int, action: int) -> int:
    """The action itself, if the cell allows it."""
    if (
        action >= inputs.cost.shape[1]
        or inputs.means.position[cell, action, 0] == inputs.means.forbidden
    ):
        raise ValueError("the policy takes an action that the model does not have")
    return int(action)
