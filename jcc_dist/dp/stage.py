"""The Bellman update with a stored kernel, for any objective.

    value(s, j) = max over the choices of s of
                  Σ P(s′) · following(s′, j − shift) + P(win) · reward(j − shift) − charge

On a budget axis, a choice's cost is its `shift` along the columns j. When the columns are
separate multipliers λ, it is the `charge`. Among equals the cheapest choice wins, which is the one
of the lowest *rank*, so the order in which choices are tried does not matter.

The work is arranged for the processor's registers and caches:

- A *block* is as many columns as a vector has lanes. Values are held as (blocks, states, lanes),
  so that neighbouring states' vectors are neighbours in memory. Each sum is taken over one whole
  block, in an order that depends on nothing but the kernel, and is shifted afterwards.
- A *quad* is four neighbouring states, and a *move* is one action of a quad (quads.py).
- A *row block* is a patch of quads that are updated together, as they share most successors.
- A sum is skipped if its *chord*, an upper bound between two *knots*, cannot win (screen.py).

Throughout, t is a quad of the row block, m is one of its four states, and i is one of its moves.
"""

from typing import Any, NamedTuple

import numpy as np

from jcc_dist.abstraction.stored import Choices
from jcc_dist.dp.operator import TINY, Floor
from jcc_dist.dp.quads import Quads
from jcc_dist.dp.screen import Screen
from jcc_dist.dp.vectors import (
    PARTS,
    fma,
    keep_best,
    lanes_of,
    load,
    load_part,
    quad_sums,
    rivals,
    splat,
    store,
)
from jcc_dist.jit import compiled, inlined
from jcc_dist.numeric import Array

# So many quads, and so many moves of each, share one block of their successors in the cache.
ROW_BLOCK = 32
MOVES_AT_ONCE = 128
# The *plan* of one state in one move. It needs the blocks that begin after column AFTER and before
# column BEFORE. Column j's sum belongs at PLACE + j of the flattened `best`, and has the rank RANK.
AFTER, BEFORE, PLACE, RANK = range(4)


class Stage(NamedTuple):
    """The arguments of one update, as in `Update`. Columns count from the first of `following`."""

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


class StageBuffers(NamedTuple):
    """Working space for a row block and some of its moves. State m of quad t has row 4t + m."""

    best: Array  # (rows, columns) the maximum so far, with a block of margin on each side
    ranks: Array  # the rank of the choice that attains it, or −1 for the floor
    plans: Array  # (moves, quads, 4 states, 4 entries of a plan)
    chords: Array  # (knots, moves, quads, 4) the sums at the knots, raised by the screen's scale
    at_knots: Array  # (4, knots) of one move
    highest: Array  # (rows, knots) the highest chord at each knot of `best`
    leader: Array  # the move that has it
    summed: Array  # (knots, moves, quads) whether the block from that knot on is done


@compiled
def update(stage: Stage, start: int, stop: int) -> None:
    """Write the values and actions of the quads [start, stop)."""
    lanes = lanes_of(stage.reward)
    dtype = stage.value.dtype
    max_moves = _max_moves(stage.quads, start, stop)
    pitch = stage.high - stage.low + 2 * lanes
    batch = min(MOVES_AT_ONCE, max_moves)
    knots = len(stage.following) + 1 if len(stage.screen.knots) else 0
    buffers = StageBuffers(
        best=np.empty((4 * ROW_BLOCK, pitch), dtype),
        ranks=np.empty((4 * ROW_BLOCK, pitch), np.int32),
        plans=np.empty((batch, ROW_BLOCK, 4, 4), np.int32),
        chords=np.empty((knots, batch, ROW_BLOCK, 4), dtype),
        at_knots=np.empty((4, knots + lanes), dtype),
        highest=np.empty((4 * ROW_BLOCK, knots), dtype),
        leader=np.empty((4 * ROW_BLOCK, knots), np.int32),
        summed=np.empty((knots, batch, ROW_BLOCK), np.bool_),
    )
    actions = np.empty(max_moves + 1, np.int32)
    for quad in range(start, stop, ROW_BLOCK):
        _update_rows(stage, buffers, quad, min(ROW_BLOCK, stop - quad), actions)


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
    """`update` for one λ. With one column, the vector is that of a quad's four states."""
    best = np.empty(4)
    chosen = np.empty(4, np.int64)
    for quad in range(start, stop):
        for m in range(4):
            best[m] = -np.inf
            chosen[m] = -1
        for move in range(quads.moves[quad], quads.moves[quad + 1]):
            stencil = quads.stencil[move]
            first = quads.first[stencil]
            end = quads.first[stencil + 1]
            sums = quad_sums(quads.weight, quads.offset, following, quads.origin[quad], first, end)
            for m in range(4):
                pair = quads.pairs[move, m]
                if pair >= 0:
                    total = sums[m] + quads.win[stencil, m] * reward - choices.cost[pair]
                    cheaper = choices.rank[pair] < choices.rank[chosen[m]]
                    if (total > best[m]) | ((total == best[m]) & cheaper):
                        best[m] = total
                        chosen[m] = pair
        for m in range(4):
            if chosen[m] >= 0:
                s = quads.states[quad, m]
                value[s, 0] = best[m] if abs(best[m]) > TINY else 0.0
                policy[s, 0] = choices.action[chosen[m]]


@inlined
def _update_rows(stage: Stage, buffers: StageBuffers, quad: int, size: int, actions: Array) -> None:
    """Update one row block: `size` quads from `quad` on."""
    lanes = lanes_of(stage.reward)
    screened = len(buffers.chords) > 0
    _start_from_floor(stage, buffers, quad, size)
    moves = _max_moves(stage.quads, quad, quad + size)
    for move in range(0, moves, MOVES_AT_ONCE):
        count = min(MOVES_AT_ONCE, moves - move)
        begin, end = _plan_moves(stage, buffers, quad, size, move, count)
        if screened and begin < end:
            _draw_chords(stage, buffers, quad, size, move, count)
            _sum_leaders(stage, buffers, quad, size, move)
        for block in range(begin // lanes, -(-end // lanes)):
            for i in range(count):
                for t in range(size):
                    if _may_win(stage, buffers, i, t, block, screened):
                        _sum_block(stage, buffers, quad + t, move + i, buffers.plans[i, t], block)
    _write_results(stage, buffers, quad, size, actions)


@inlined
def _max_moves(quads: Quads, start: int, stop: int) -> int:
    """The largest number of moves that any of these quads has."""
    max_moves = 0
    for q in range(start, stop):
        max_moves = max(max_moves, quads.moves[q + 1] - quads.moves[q])
    return max_moves


@inlined
def _start_from_floor(stage: Stage, buffers: StageBuffers, quad: int, size: int) -> None:
    """Start from the floor. Columns that are not wanted are infinite, so that nothing wins them."""
    lanes = lanes_of(stage.reward)
    for row in range(4 * size):
        s = stage.quads.states[quad + row // 4, row % 4]
        first = max(stage.floor.until[s] - stage.low, 0) + lanes
        floor = stage.floor.value[s]
        last = stage.high - stage.low + lanes
        for j in range(buffers.best.shape[1]):
            buffers.best[row, j] = floor if first <= j < last else np.inf
            buffers.ranks[row, j] = -1


@inlined
def _plan_moves(
    stage: Stage, buffers: StageBuffers, quad: int, size: int, move: int, count: int
) -> tuple[int, int]:
    """Plan each state's part in each move, and return the columns that any of them needs."""
    quads = stage.quads
    choices = stage.choices
    lanes = lanes_of(stage.reward)
    begin = stage.high
    end = 0
    for row in range(4 * size):
        t = row // 4
        m = row % 4
        until = max(stage.low, stage.floor.until[quads.states[quad + t, m]])
        for i in range(count):
            plan = buffers.plans[i, t, m]
            index = quads.moves[quad + t] + move + i
            pair = quads.pairs[index, m] if index < quads.moves[quad + t + 1] else -1
            shift = choices.shift[pair] if stage.budgeted and pair >= 0 else 0
            low = max(until - shift, 0)
            high = stage.high - shift
            plan[AFTER] = 0
            plan[BEFORE] = 0
            if pair >= 0 and low < high:
                rank = choices.rank[pair]
                plan[AFTER] = low - lanes
                plan[BEFORE] = high
                plan[RANK] = rank
                plan[PLACE] = row * buffers.best.shape[1] + lanes + shift - stage.low
                begin = min(begin, low)
                end = max(end, high)
    return begin, end


@inlined
def _draw_chords(
    stage: Stage, buffers: StageBuffers, quad: int, size: int, move: int, count: int
) -> None:
    """Sum every move at the knots, and note each state's *leader* at each: the highest chord."""
    screen = stage.screen
    lanes = lanes_of(stage.reward)
    knots = len(buffers.chords)
    pitch = buffers.at_knots.shape[1]
    as_dtype = stage.reward.dtype.type
    scale = as_dtype(screen.scale)
    buffers.highest[:] = 0
    buffers.summed[:] = False
    for i in range(count):
        for t in range(size):
            plan = buffers.plans[i, t]
            if plan[0, BEFORE] | plan[1, BEFORE] | plan[2, BEFORE] | plan[3, BEFORE] == 0:
                continue
            for block in range(len(screen.knots)):
                place = block * lanes
                if knots - place <= lanes // PARTS:
                    parts = _expect_part(stage, quad + t, move + i, block)
                    for m in range(4):
                        store(buffers.at_knots, m * pitch + place, parts[m])
                else:
                    sums = _expect(stage, screen.knots, screen.reward, quad + t, move + i, block)
                    for m in range(4):
                        store(buffers.at_knots, m * pitch + place, sums[m])
            for m in range(4):
                at = buffers.at_knots[m]
                for knot in range(knots):
                    buffers.chords[knot, i, t, m] = at[knot] * scale
                whole, part = divmod(stage.high - plan[m, BEFORE], lanes)
                highest = buffers.highest[4 * t + m, whole + 1 :]
                leader = buffers.leader[4 * t + m, whole + 1 :]
                share = as_dtype(part) * as_dtype(1 / lanes)
                for knot in range(len(highest) if plan[m, BEFORE] else 0):
                    chord = at[knot + 1] - share * (at[knot + 1] - at[knot])
                    leader[knot] = i if chord > highest[knot] else leader[knot]
                    highest[knot] = max(chord, highest[knot])


@inlined
def _sum_leaders(stage: Stage, buffers: StageBuffers, quad: int, size: int, move: int) -> None:
    """Sum the leaders' blocks first. With these in `best`, few other chords reach it."""
    lanes = lanes_of(stage.reward)
    for knot in range(len(buffers.chords)):
        for row in range(4 * size):
            if buffers.highest[row, knot] > 0:
                i = buffers.leader[row, knot]
                t = row // 4
                before = buffers.plans[i, t, row % 4, BEFORE]
                block = (knot * lanes - 1 - stage.high + before) // lanes
                if _may_win(stage, buffers, i, t, block, True):
                    _sum_block(stage, buffers, quad + t, move + i, buffers.plans[i, t], block)
                    buffers.summed[block, i, t] = True


@inlined
def _may_win(
    stage: Stage, buffers: StageBuffers, i: int, t: int, block: int, screened: bool
) -> bool:
    """Whether a block of a move is still to be summed, and may improve on `best` for any state."""
    screen = stage.screen
    column = block * lanes_of(stage.reward)
    slack = stage.reward.dtype.type(screen.slack)
    may_win = False
    for m in range(4):
        plan = buffers.plans[i, t, m]
        if plan[AFTER] < column < plan[BEFORE]:
            if not screened:
                return True
            left = buffers.chords[block, i, t, m]
            right = buffers.chords[block + 1, i, t, m]
            ramp = load(screen.ramp, column)
            chord = fma(right - left, ramp, splat(left + slack, ramp))
            may_win |= (right > 0) & rivals(buffers.best, plan[PLACE] + column, chord)
    return may_win and not buffers.summed[block, i, t]


@inlined
def _sum_block(
    stage: Stage, buffers: StageBuffers, quad: int, move: int, plan: Array, block: int
) -> None:
    """Sum one block of a move, and keep it in `best` wherever it wins."""
    sums = _expect(stage, stage.following, stage.reward, quad, move, block)
    column = block * lanes_of(stage.reward)
    for m in range(4):
        if plan[m, AFTER] < column < plan[m, BEFORE]:
            at = plan[m, PLACE] + column
            if rivals(buffers.best, at, sums[m]):
                keep_best(buffers.best, buffers.ranks, at, sums[m], plan[m, RANK])


@inlined
def _expect(
    stage: Stage, values: Array, reward: Array, quad: int, move: int, block: int
) -> tuple[Any, Any, Any, Any]:
    """One block of expected values for each of a quad's states, summed in registers."""
    quads = stage.quads
    lanes = lanes_of(reward)
    index = stage.quads.moves[quad] + move
    stencil = quads.stencil[index]
    v = load(reward, block * lanes)
    a = b = c = d = splat(0.0, v)
    if not stage.budgeted:
        cost = stage.choices.cost
        pairs = quads.pairs[index]
        a = splat(-cost[pairs[0]], v)
        b = splat(-cost[pairs[1]], v)
        c = splat(-cost[pairs[2]], v)
        d = splat(-cost[pairs[3]], v)
    w = quads.win[stencil]
    a = fma(w[0], v, a)
    b = fma(w[1], v, b)
    c = fma(w[2], v, c)
    d = fma(w[3], v, d)
    here = (block * values.shape[1] + quads.origin[quad]) * lanes
    for entry in range(np.uint64(quads.first[stencil]), np.uint64(quads.first[stencil + 1])):
        w = quads.weight[entry]
        v = load(values, here + quads.offset[entry] * lanes)
        a = fma(w[0], v, a)
        b = fma(w[1], v, b)
        c = fma(w[2], v, c)
        d = fma(w[3], v, d)
    return a, b, c, d


@inlined
def _expect_part(stage: Stage, quad: int, move: int, block: int) -> tuple[Any, Any, Any, Any]:
    """`_expect` for a block of knots that has so few that its first part holds them all.

    Four sums would wait for each other's multiply-adds, so odd entries have four of their own.
    """
    quads = stage.quads
    knots = stage.screen.knots
    lanes = lanes_of(knots)
    stencil = quads.stencil[quads.moves[quad] + move]
    here = (block * knots.shape[1] + quads.origin[quad]) * lanes
    reward = load_part(stage.screen.reward, block * lanes)
    zero = splat(0.0, reward)
    even = (zero, zero, zero, zero)
    odd = _added(even, quads.win[stencil], reward)
    entry = np.uint64(quads.first[stencil])
    end = np.uint64(quads.first[stencil + 1])
    one = np.uint64(1)
    while entry + one < end:
        even = _added(
            even, quads.weight[entry], load_part(knots, here + quads.offset[entry] * lanes)
        )
        entry += one
        odd = _added(odd, quads.weight[entry], load_part(knots, here + quads.offset[entry] * lanes))
        entry += one
    if entry < end:
        even = _added(
            even, quads.weight[entry], load_part(knots, here + quads.offset[entry] * lanes)
        )
    return (
        fma(1.0, even[0], odd[0]),
        fma(1.0, even[1], odd[1]),
        fma(1.0, even[2], odd[2]),
        fma(1.0, even[3], odd[3]),
    )


@inlined
def _added(sums: tuple[Any, ...], weights: Array, values: Any) -> tuple[Any, Any, Any, Any]:
    """Each of a quad's four sums, plus its state's weight times the values."""
    return (
        fma(weights[0], values, sums[0]),
        fma(weights[1], values, sums[1]),
        fma(weights[2], values, sums[2]),
        fma(weights[3], values, sums[3]),
    )


@inlined
def _write_results(
    stage: Stage, buffers: StageBuffers, quad: int, size: int, actions: Array
) -> None:
    """Write a row block's results out, with ranks turned into actions."""
    choices = stage.choices
    lanes = lanes_of(stage.reward)
    width = stage.high - stage.low
    for row in range(4 * size):
        s = stage.quads.states[quad + row // 4, row % 4]
        if s >= 0 and choices.first[s] < choices.first[s + 1]:
            actions[0] = stage.floor.action[s]
            for pair in range(choices.first[s], choices.first[s + 1]):
                actions[choices.rank[pair] + 1] = choices.action[pair]
            best = buffers.best[row, lanes:]
            chosen = buffers.ranks[row, lanes:]
            at = stage.low - stage.first
            values = stage.value[s, at:]
            taken = stage.policy[s, at:]
            for j in range(width):
                values[j] = best[j] if abs(best[j]) > TINY else 0
            for j in range(width):
                taken[j] = actions[np.uint64(chosen[j] + 1)]
            for j in range(min(stage.floor.until[s] - stage.low, width)):
                values[j] = stage.floor.value[s]
