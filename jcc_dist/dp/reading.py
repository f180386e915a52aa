"""Each pair reads its expectation off the smoothed lattice, at its own mean."""

from typing import NamedTuple

import numpy as np

from jcc_dist.abstraction.choices import MOST_SHIFT
from jcc_dist.abstraction.kernels.lattice import cell_masses
from jcc_dist.abstraction.kernels.separable import Means
from jcc_dist.dp.flow import Flow, deposit, next_run, take_run
from jcc_dist.dp.moments import expect_run, run_end
from jcc_dist.dp.operator import TINY, Moments, Update
from jcc_dist.dp.vectors import fma, keep_best, lanes_of, load, rivals, splat
from jcc_dist.jit import compiled, inlined
from jcc_dist.numeric import Array

BATCH = 128  # pairs that read one column together


class Reading(NamedTuple):
    """For the states of one status. "Cells" are those that have means."""

    means: Means
    state: Array  # (cells,) as the tile numbers them; −1 where the status does not act
    cost: Array  # (cells or 1, actions)
    order: Array  # the same shape: the actions from the cheapest, which wins among equals
    cost_step: float
    lattice: Array  # (nodes, columns) the smoothed values


class Terms(NamedTuple):
    """One pair's nodes and weights."""

    node: Array
    weight: Array
    masses: Array


class Batch(NamedTuple):
    node: Array  # (pairs,) the lowest corner
    share: Array  # (axes, pairs) of the upper corner
    corner: Array  # (corners of all axes but the last, pairs)


@inlined
def _find_terms(means: Means, cell: int, action: int, terms: Terms) -> int:
    """Returns how many there are."""
    lattice, node, weight, count = means.lattice, terms.node, terms.weight, 1
    node[0], weight[0], scale = 0, 1.0, 1.0 / (1 << lattice.bits)
    for axis in range(len(means.stride)):
        position, stride = int(means.position[cell, action, axis]), means.stride[axis]
        if lattice.smooth[axis]:
            first, taps = position >> lattice.bits, 2
            terms.masses[1] = position * scale - first
            terms.masses[0] = 1 - terms.masses[1]
        else:
            x = lattice.origin[axis] + position * scale
            first, taps = cell_masses(lattice, axis, x, terms.masses)
        for tap in range(taps - 1, -1, -1):
            offset, mass = (first + tap - means.first[axis]) * stride, terms.masses[tap]
            for i in range(count):
                at = np.uint64(tap * count + i)
                node[at], weight[at] = node[np.uint64(i)] + offset, weight[np.uint64(i)] * mass
        count *= taps
    return count


@inlined
def _shift(r: Reading, cost: float) -> int:
    return int(min(max(np.rint(cost / r.cost_step), 0.0), MOST_SHIFT))


@compiled
def maximise_columns(r: Reading, u: Update, start: int, stop: int) -> None:
    """As the stage update of a stored kernel does, with vectors along the columns."""
    lanes, width, pitch = lanes_of(u.reward), u.high - u.low, r.lattice.shape[1]
    best, ranks = np.empty(width + 2 * lanes, u.value.dtype), np.empty(width + 2 * lanes, np.int32)
    most = r.means.terms
    terms = Terms(np.empty(most, np.int64), np.empty(most), np.empty(most + 2))
    weights, actions = np.empty(most, u.value.dtype), np.empty(r.order.shape[1] + 1, np.int32)
    for cell in range(start, stop):
        s, row = r.state[cell], min(cell, len(r.cost) - 1)
        if s < 0:
            continue
        until, floor = max(u.floor.until[s], u.low), u.floor.value[s]
        for j in range(len(best)):
            best[j], ranks[j] = floor if until - u.low <= j - lanes < width else np.inf, -1
        actions[0] = u.floor.action[s]
        for rank in range(r.order.shape[1]):
            action = actions[rank + 1] = r.order[row, rank]
            cost = r.cost[row, action]
            shift = _shift(r, cost) // u.stride if u.stride else 0
            low, high = max(until - shift, 0), u.high - shift
            if low >= high or r.means.position[cell, action, 0] == r.means.forbidden:
                continue
            count = _find_terms(r.means, cell, action, terms)
            for i in range(count):
                weights[i], terms.node[i] = terms.weight[i], terms.node[i] * pitch
            for column in range(low // lanes * lanes, high, lanes):
                total = splat(0.0 if u.stride else -cost, load(u.reward, 0))
                for i in range(np.uint64(count)):
                    total = fma(weights[i], load(r.lattice, terms.node[i] + column), total)
                at = lanes + shift - u.low + column
                if rivals(best, at, total):
                    keep_best(best, ranks, at, total, np.int32(rank))
        values, taken = u.value[s, u.low - u.first :], u.policy[s, u.low - u.first :]
        for j in range(width):
            values[j] = best[lanes + j] if abs(best[lanes + j]) > TINY else 0
        for j in range(width):
            taken[j] = actions[np.uint64(ranks[lanes + j] + 1)]
        for j in range(min(until - u.low, width)):
            values[j] = floor


@compiled
def maximise_single(r: Reading, value: Array, policy: Array, start: int, stop: int) -> None:
    """For one λ, on a lattice of one column."""
    means, (_, actions, axes) = r.means, r.means.position.shape
    lattice, position = r.lattice.reshape(-1), means.position.reshape(-1, axes)
    most, together, smooth = means.terms, max(1, BATCH // actions), True
    terms = Terms(np.empty(most, np.int64), np.empty(most), np.empty(most + 2))
    for axis in range(axes):
        smooth &= means.lattice.smooth[axis]
    corners = most // 2 if smooth else 0
    batch = Batch(np.empty(BATCH, np.int64), np.empty((axes, BATCH)), np.empty((corners, BATCH)))
    found = np.empty(together * actions)
    for first in range(start, stop, together):
        pairs = min(together, stop - first) * actions
        for at in range(0, pairs if smooth else 0, BATCH):
            some = position[first * actions + at : first * actions + min(at + BATCH, pairs)]
            _interpolate(means, lattice, some, batch, found[at:])
        for cell in range(first, min(first + together, stop)):
            s, row, best, chosen = r.state[cell], min(cell, len(r.cost) - 1), -np.inf, 0
            if s < 0:
                continue
            expected, cost = found[(cell - first) * actions :], r.cost[row]
            for action in r.order[row]:
                a = np.uint64(action)
                if position[np.uint64(cell * actions + action), 0] == means.forbidden:
                    continue
                if not smooth:
                    expected[a] = 0.0
                    for i in range(_find_terms(means, cell, action, terms)):
                        expected[a] += terms.weight[i] * lattice[terms.node[i]]
                if expected[a] - cost[a] > best:
                    best, chosen = expected[a] - cost[a], action
            value[s, 0], policy[s, 0] = best if abs(best) > TINY else 0, chosen


@inlined
def _interpolate(means: Means, lattice: Array, position: Array, batch: Batch, out: Array) -> None:
    """Multilinearly, a corner at a time for all pairs, so that no read waits for another."""
    (count, axes), bits, (node, share, corner) = position.shape, means.lattice.bits, batch
    scale, mask = 1.0 / (1 << bits), (1 << bits) - 1
    node[:count] = 0
    for axis in range(axes):
        first, stride, shares = means.first[axis], means.stride[axis], share[axis]
        for n in range(count):
            place = int(position[n, axis])
            node[n] += 0 if place == means.forbidden else ((place >> bits) - first) * stride
            shares[n] = (place & mask) * scale
    for c in range(len(corner)):
        offset, shares, row = 0, share[axes - 1], corner[c]
        for axis in range(axes - 1):
            offset += (c >> axis & 1) * means.stride[axis]
        for n in range(count):
            low = lattice[np.uint64(node[n] + offset)]
            row[n] = low + shares[n] * (lattice[np.uint64(node[n] + offset + 1)] - low)
    for axis in range(axes - 2, -1, -1):
        for c in range(1 << axis):
            row, above, shares = corner[c], corner[c + (1 << axis)], share[axis]
            for n in range(count):
                row[n] += shares[n] * (above[n] - row[n])
    for n in range(count):
        out[n] = corner[0, n]


@compiled
def expect(r: Reading, m: Moments, start: int, stop: int) -> None:
    most, row = r.means.terms, np.empty(m.out.shape[1] + lanes_of(m.out))
    terms = Terms(np.empty(most, np.int64), np.empty(most), np.empty(most + 2))
    for cell in range(start, stop):
        s, bins = r.state[cell], (0, 0)
        if s < 0:
            continue
        while bins[1] < m.actions.shape[1]:
            bins = bins[1], run_end(m.actions[s], bins[1])
            action = _checked(r, cell, m.actions[s, bins[0]])
            count = _find_terms(r.means, cell, action, terms)
            cost = r.cost[min(cell, len(r.cost) - 1), action]
            nodes, weights = terms.node[:count], terms.weight[:count]
            expect_run(m, r.lattice, 0, nodes, weights, 0.0, cost, _shift(r, cost), bins, row)
        for at in range(m.out.shape[1]):
            m.out[s, at] = row[at]


@compiled
def advance(r: Reading, f: Flow, states: Array) -> None:
    """Reading turned round. `states` is the model's number for each cell."""
    most, run, lattice = r.means.terms, np.empty(f.used), r.lattice.reshape(-1)
    terms = Terms(np.empty(most, np.int64), np.empty(most), np.empty(most + 2))
    for cell in range(len(states)):
        s, row, end = r.state[cell], f.mass[states[cell]], 0
        while s >= 0:
            first, end = next_run(row, f.actions[s], end)
            if first == end:
                break
            action = _checked(r, cell, f.actions[s, first])
            cost, total = r.cost[min(cell, len(r.cost) - 1), action], 0.0
            column, count = take_run(f, row, first, end, cost, _shift(r, cost), run)
            for i in range(_find_terms(r.means, cell, action, terms)):
                below, total = total, total + terms.weight[i]
                deposit(run, count, below, total, lattice, terms.node[i] * f.used + column)


@inlined
def _checked(r: Reading, cell: int, action: int) -> int:
    if action >= r.cost.shape[1] or r.means.position[cell, action, 0] == r.means.forbidden:
        raise ValueError("the policy takes an action that the model does not have")
    return int(action)
