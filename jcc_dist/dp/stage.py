"""The stage update with a stored kernel, for all three objectives.

    value(s, j) = max over the choices of s of
                  Σ P(s′) · following(s′, j − shift) + P(win) · reward(j − shift) − charge

On a budget axis, a choice's cost is its `shift` along the columns j. When the columns are
separate multipliers λ, it is the `charge`. Among equals the cheapest choice wins, so the order in
which choices are tried does not matter.

Values are held in blocks, (blocks, states, lanes), so that neighbouring states' vectors are
neighbours in memory. Each sum is taken over one whole block, in an order that depends on nothing
but the kernel, and is shifted afterwards.
"""

from typing import Any, NamedTuple

import numpy as np

from jcc_dist.abstraction.stored import Choices
from jcc_dist.dp.operator import TINY, Floor
from jcc_dist.dp.quads import Quads
from jcc_dist.dp.screen import Screen
from jcc_dist.dp.vectors import (
    fma,
    keep_best,
    lanes_of,
    load,
    prefetch,
    quad_sums,
    rivals,
    splat,
    store,
)
from jcc_dist.jit import compiled, inlined
from jcc_dist.numeric import Array

ROW_BLOCK, MOVES = 32, 128  # quads and moves that share one block of their successors, in the cache
AFTER, BEFORE, PLACE, RANK = range(4)  # a plan: the blocks to sum, where they go, and the label


class Stage(NamedTuple):
    """One update. Columns count from the first of `following`."""

    quads: Quads
    choices: Choices
    floor: Floor
    budgeted: bool
    reward: Array  # (columns,)
    following: Array  # (blocks, states, lanes)
    screen: Screen
    low: int  # the columns to compute
    high: int
    value: Array  # (states, columns from `first` on); states without choices are left alone
    policy: Array
    first: int


class Scratch(NamedTuple):
    """For a row block, in which state m of quad t has row 4t + m, and a batch of its moves."""

    best: Array  # (rows, columns), with a block of margin on each side
    ranks: Array
    plans: Array  # (moves, quads, 4, 4)
    chords: Array  # (knots, moves, quads, 4)
    at_knots: Array  # (4, knots) of one move
    highest: Array  # (rows, knots) the highest chord at each knot of `best`
    leader: Array  # the move that has it
    summed: Array  # (knots, moves, quads) whether the block from that knot on is done


@compiled
def update(stage: Stage, start: int, stop: int) -> None:
    """Update quads [start, stop)."""
    lanes, dtype = lanes_of(stage.reward), stage.value.dtype
    most = _most_moves(stage.quads, start, stop)
    pitch, batch = stage.high - stage.low + 2 * lanes, min(MOVES, most)
    knots = len(stage.following) + 1 if len(stage.screen.knots) else 0
    work = Scratch(
        np.empty((4 * ROW_BLOCK, pitch), dtype),
        np.empty((4 * ROW_BLOCK, pitch), np.int32),
        np.empty((batch, ROW_BLOCK, 4, 4), np.int32),
        np.empty((knots, batch, ROW_BLOCK, 4), dtype),
        np.empty((4, knots + lanes), dtype),
        np.empty((4 * ROW_BLOCK, knots), dtype),
        np.empty((4 * ROW_BLOCK, knots), np.int32),
        np.empty((knots, batch, ROW_BLOCK), np.bool_),
    )
    actions = np.empty(most + 1, np.int32)
    for quad in range(start, stop, ROW_BLOCK):
        _update_rows(stage, work, quad, min(ROW_BLOCK, stop - quad), actions)


@compiled
def update_single(
    quads: Quads,
    choices: Choices,
    following: Array,
    reward: float,
    value: Array,
    policy: Array,
    start: int,
    stop: int,
) -> None:
    """The same for one λ. With one column, the vector is that of a quad's four states."""
    best, chosen = np.empty(4), np.empty(4, np.int64)
    for quad in range(start, stop):
        for m in range(4):
            best[m], chosen[m] = -np.inf, -1
        for move in range(quads.moves[quad], quads.moves[quad + 1]):
            stencil = quads.stencil[move]
            first, end = quads.first[stencil], quads.first[stencil + 1]
            sums = quad_sums(quads.weight, quads.offset, following, quads.origin[quad], first, end)
            for m in range(4):
                pair = quads.pairs[move, m]
                if pair >= 0:
                    total = sums[m] + quads.win[stencil, m] * reward - choices.cost[pair]
                    cheaper = choices.rank[pair] < choices.rank[chosen[m]]
                    if (total > best[m]) | ((total == best[m]) & cheaper):
                        best[m], chosen[m] = total, pair
        for m in range(4):
            if chosen[m] >= 0:
                s = quads.states[quad, m]
                value[s, 0] = best[m] if abs(best[m]) > TINY else 0.0
                policy[s, 0] = choices.action[chosen[m]]


@inlined
def _update_rows(stage: Stage, work: Scratch, quad: int, size: int, actions: Array) -> None:
    lanes, screened = lanes_of(stage.reward), len(work.chords) > 0
    _begin(stage, work, quad, size)
    moves = _most_moves(stage.quads, quad, quad + size)
    for move in range(0, moves, MOVES):
        count = min(MOVES, moves - move)
        begin, end = _plan(stage, work, quad, size, move, count)
        if screened and begin < end:
            _draw_chords(stage, work, quad, size, move, count)
            _sum_leaders(stage, work, quad, size, move)
        for block in range(begin // lanes, -(-end // lanes)):
            for i in range(count):
                for t in range(size):
                    if _may_win(stage, work, i, t, block, screened):
                        _sum_block(stage, work, quad + t, move + i, work.plans[i, t], block)
    _finish(stage, work, quad, size, actions)


@inlined
def _most_moves(quads: Quads, start: int, stop: int) -> int:
    most = 0
    for q in range(start, stop):
        most = max(most, quads.moves[q + 1] - quads.moves[q])
    return most


@inlined
def _begin(stage: Stage, work: Scratch, quad: int, size: int) -> None:
    """Start from the floor. Columns that are not wanted are infinite, so that nothing wins them."""
    lanes = lanes_of(stage.reward)
    for row in range(4 * size):
        s = stage.quads.states[quad + row // 4, row % 4]
        first = max(stage.floor.until[s] - stage.low, 0) + lanes
        floor, last = stage.floor.value[s], stage.high - stage.low + lanes
        for j in range(work.best.shape[1]):
            work.best[row, j], work.ranks[row, j] = floor if first <= j < last else np.inf, -1


@inlined
def _plan(
    stage: Stage, work: Scratch, quad: int, size: int, move: int, count: int
) -> tuple[int, int]:
    """Plan each state's part in each move, and return the columns that any of them needs."""
    quads, choices, lanes = stage.quads, stage.choices, lanes_of(stage.reward)
    begin, end = stage.high, 0
    for row in range(4 * size):
        t, m = row // 4, row % 4
        until = max(stage.low, stage.floor.until[quads.states[quad + t, m]])
        for i in range(count):
            plan, index = work.plans[i, t, m], quads.moves[quad + t] + move + i
            pair = quads.pairs[index, m] if index < quads.moves[quad + t + 1] else -1
            shift = choices.shift[pair] if stage.budgeted and pair >= 0 else 0
            low, high = max(until - shift, 0), stage.high - shift
            plan[AFTER], plan[BEFORE] = 0, 0
            if pair >= 0 and low < high:
                plan[AFTER], plan[BEFORE], plan[RANK] = low - lanes, high, choices.rank[pair]
                plan[PLACE] = row * work.best.shape[1] + lanes + shift - stage.low
                begin, end = min(begin, low), max(end, high)
    return begin, end


@inlined
def _draw_chords(stage: Stage, work: Scratch, quad: int, size: int, move: int, count: int) -> None:
    """Sum every move at the knots, and note which looks best for each state at each knot."""
    screen, lanes, knots = stage.screen, lanes_of(stage.reward), len(work.chords)
    work.highest[:], work.summed[:] = 0, False
    for i in range(count):
        for t in range(size):
            plan = work.plans[i, t]
            if plan[0, BEFORE] | plan[1, BEFORE] | plan[2, BEFORE] | plan[3, BEFORE] == 0:
                continue
            for block in range(len(screen.knots)):
                sums = _expect(stage, screen.knots, screen.reward, quad + t, move + i, block)
                for m in range(4):
                    store(work.at_knots, m * work.at_knots.shape[1] + block * lanes, sums[m])
            for m in range(4):
                at = work.at_knots[m]
                for knot in range(knots):
                    work.chords[knot, i, t, m] = at[knot]
                whole, part = divmod(stage.high - plan[m, BEFORE], lanes)
                highest = work.highest[4 * t + m, whole + 1 :]
                leader = work.leader[4 * t + m, whole + 1 :]
                share = at.dtype.type(part / lanes)
                for knot in range(len(highest) if plan[m, BEFORE] else 0):
                    chord = at[knot + 1] - share * (at[knot + 1] - at[knot])
                    leader[knot] = i if chord > highest[knot] else leader[knot]
                    highest[knot] = max(chord, highest[knot])


@inlined
def _sum_leaders(stage: Stage, work: Scratch, quad: int, size: int, move: int) -> None:
    """With these in `best`, few other chords reach it."""
    lanes = lanes_of(stage.reward)
    for knot in range(len(work.chords)):
        for row in range(4 * size):
            if work.highest[row, knot] > 0:
                i, t = work.leader[row, knot], row // 4
                block = (knot * lanes - 1 - stage.high + work.plans[i, t, row % 4, BEFORE]) // lanes
                if _may_win(stage, work, i, t, block, True):
                    _sum_block(stage, work, quad + t, move + i, work.plans[i, t], block)
                    work.summed[block, i, t] = True


@inlined
def _may_win(stage: Stage, work: Scratch, i: int, t: int, block: int, screened: bool) -> bool:
    screen, column, found = stage.screen, block * lanes_of(stage.reward), False
    for m in range(4):
        plan = work.plans[i, t, m]
        if plan[AFTER] < column < plan[BEFORE]:
            if not screened:
                return True
            left, right = work.chords[block, i, t, m], work.chords[block + 1, i, t, m]
            ramp = load(screen.ramp, column)
            start = splat(left * screen.scale + screen.slack, ramp)
            chord = fma((right - left) * screen.scale, ramp, start)
            found |= (right > 0) & rivals(work.best, plan[PLACE] + column, chord)
    return found and not work.summed[block, i, t]


@inlined
def _sum_block(stage: Stage, work: Scratch, quad: int, move: int, plan: Array, block: int) -> None:
    sums = _expect(stage, stage.following, stage.reward, quad, move, block)
    column = block * lanes_of(stage.reward)
    for m in range(4):
        if plan[m, AFTER] < column < plan[m, BEFORE]:
            at = plan[m, PLACE] + column
            if rivals(work.best, at, sums[m]):
                keep_best(work.best, work.ranks, at, sums[m], plan[m, RANK])


@inlined
def _expect(
    stage: Stage, values: Array, reward: Array, quad: int, move: int, block: int
) -> tuple[Any, Any, Any, Any]:
    """One block of expected values for each of a quad's states, summed in registers."""
    quads, lanes, index = stage.quads, lanes_of(reward), stage.quads.moves[quad] + move
    stencil, v = quads.stencil[index], load(reward, block * lanes)
    a = b = c = d = splat(0.0, v)
    if not stage.budgeted:
        cost, pairs = stage.choices.cost, quads.pairs[index]
        a, b = splat(-cost[pairs[0]], v), splat(-cost[pairs[1]], v)
        c, d = splat(-cost[pairs[2]], v), splat(-cost[pairs[3]], v)
    w = quads.win[stencil]
    a, b, c, d = fma(w[0], v, a), fma(w[1], v, b), fma(w[2], v, c), fma(w[3], v, d)
    here = (block * values.shape[1] + quads.origin[quad]) * lanes
    for entry in range(np.uint64(quads.first[stencil]), np.uint64(quads.first[stencil + 1])):
        there = here + quads.offset[entry] * lanes
        prefetch(values, there + 4 * lanes)  # for the quad after next
        w, v = quads.weight[entry], load(values, there)
        a, b, c, d = fma(w[0], v, a), fma(w[1], v, b), fma(w[2], v, c), fma(w[3], v, d)
    return a, b, c, d


@inlined
def _finish(stage: Stage, work: Scratch, quad: int, size: int, actions: Array) -> None:
    """Write a row block's results out, with ranks turned into actions."""
    choices, lanes, width = stage.choices, lanes_of(stage.reward), stage.high - stage.low
    for row in range(4 * size):
        s = stage.quads.states[quad + row // 4, row % 4]
        if s >= 0 and choices.first[s] < choices.first[s + 1]:
            actions[0] = stage.floor.action[s]
            for pair in range(choices.first[s], choices.first[s + 1]):
                actions[choices.rank[pair] + 1] = choices.action[pair]
            found, chosen = work.best[row, lanes:], work.ranks[row, lanes:]
            at = stage.low - stage.first
            values, taken = stage.value[s, at:], stage.policy[s, at:]
            for j in range(width):
                values[j] = found[j] if abs(found[j]) > TINY else 0
            for j in range(width):
                taken[j] = actions[np.uint64(chosen[j] + 1)]
            for j in range(min(stage.floor.until[s] - stage.low, width)):
                values[j] = stage.floor.value[s]
