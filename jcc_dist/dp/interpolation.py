"""The second half of the separable operator: interpolate the smoothed lattice at each pair's mean.

    E[value after the action u in the cell c] = Σ over some nodes n of weight(c, u, n) · lattice(n)

terms.py finds the nodes and the weights. A call reads one part of the lattice, and so takes only
the pairs that lead there. Until the last part, a maximum's policy holds *ranks*: an action's place
from the cheapest, which wins among equals. So no result depends on how the lattice is cut.
"""

from typing import Any, NamedTuple

import numpy as np

from jcc_dist.abstraction.choices import MAX_SHIFT
from jcc_dist.abstraction.kernels.separable import Means
from jcc_dist.dp.flow import Flow, deposit, next_run, take_run
from jcc_dist.dp.moments import add_costs, expect_run, run_end
from jcc_dist.dp.operator import TINY, Moments, Update
from jcc_dist.dp.parts import Part
from jcc_dist.dp.terms import (
    TERMS_AT_ONCE,
    Terms,
    find_terms,
    find_terms_of_one,
    interpolate,
    position_of,
)
from jcc_dist.dp.vectors import (
    fma,
    lanes_for,
    lanes_of,
    load,
    narrow_zeros,
    splat,
    store,
    where_greater,
)
from jcc_dist.jit import compiled_without_allocating, inlined
from jcc_dist.numeric import Array

CHANNELS_WITHOUT_BUDGET = 4  # of Moments: one set's three, and the cost of all
FLOOR_RANK = 0  # the floor's action wins all ties, so the others count from 1


class Interpolation(NamedTuple):
    """The inputs for the states of one status. "Cells" are those that have means."""

    means: Means
    acting: Array  # (cells,) whether the status acts there
    place: Array  # (cells,) add `first_state` to get the state, as the tile numbers them
    first_state: int
    cost: Array  # (cells or 1, actions)
    order: Array  # the same shape: the actions from the cheapest
    cost_step: float
    least_shift: int  # from which a cost's shift is counted
    part: Part


class _Candidates(NamedTuple):
    """A list of pairs, by cell and then by rank."""

    pair: Array
    rank: Array

    @classmethod
    def empty(cls, count: int) -> "_Candidates":
        return cls(np.empty(count, np.int64), np.empty(count, np.int64))


class _Runs(NamedTuple):
    """A list of *runs*: consecutive bins [first, end) in which a cell's state takes one action."""

    cell: Array
    pair: Array
    first: Array
    end: Array


class _Contest(NamedTuple):
    """Working space for one cell's maximum over a batch of pairs, in the type of the values."""

    shifts: Array  # (actions,) from the cheapest on, the columns that each one's cost moves down
    shift: Array  # (pairs,) the same for the batch
    initial: Array  # (pairs,) the sum before its terms
    rank: Array  # (pairs,)
    best: Array  # (columns, and a vector's room)
    best_rank: Array  # the same shape
    cutoff: Array  # a vector of −∞ and then one of 0, to rule out the budgets that cannot pay


def maximise_columns(inputs: Interpolation, update: Update, start: int, stop: int) -> None:
    """The Bellman update of the cells [start, stop), with vectors along the columns.

    The lattice has the columns from `update.valid` on.
    """
    actions = inputs.cost.shape[1]
    dtype = update.value.dtype
    lanes = lanes_for(dtype)
    contest = _Contest(
        shifts=np.zeros(actions, np.int64),
        shift=np.empty(actions, np.int64),
        initial=np.zeros(actions, dtype),
        rank=np.empty(actions, dtype),
        best=np.empty(update.high - update.low + lanes, dtype),
        best_rank=np.empty(update.high - update.low + lanes, dtype),
        cutoff=np.repeat([-np.inf, 0], lanes).astype(dtype),
    )
    terms = Terms.empty(inputs.means, dtype, max_pairs=actions)
    _maximise_columns(inputs, update, _Candidates.empty(actions), terms, contest, start, stop)


@compiled_without_allocating
def _maximise_columns(
    inputs: Interpolation,
    update: Update,
    candidates: _Candidates,
    terms: Terms,
    contest: _Contest,
    start: int,
    stop: int,
) -> None:
    part = inputs.part
    width = update.high - update.low
    shifted_row: Any = -1  # the row of the costs that `contest.shifts` is for
    for cell in range(start, stop):
        if not inputs.acting[cell]:
            continue
        s = _state_of(inputs, cell)
        row = _cost_row(inputs, cell)
        if update.budgeted and np.int64(row) != shifted_row:
            for i, action in enumerate(inputs.order[row]):
                contest.shifts[i] = _cost_steps(inputs, inputs.cost[row, action]) // update.stride
            shifted_row = np.int64(row)

        values = update.value[s, update.low - update.first :][:width]
        ranks = update.policy[s, update.low - update.first :][:width]
        if part.is_first:
            for j in range(width):
                values[j] = update.floor.value[s]
                ranks[j] = FLOOR_RANK
        skipped = min(max(update.floor.until[s] - update.low, 0), width)

        count = _list_pairs(inputs, cell, candidates, 0)
        for first in range(0, count, len(terms.length)):
            end = min(first + len(terms.length), count)
            pairs = candidates.pair[first:end]
            find_terms(inputs.means, part.first_node, part.lattice.shape[1], pairs, terms)
            for n, rank in enumerate(candidates.rank[first:end]):
                cheaper = np.uint64(rank - 1)
                contest.rank[n] = rank
                contest.shift[n] = contest.shifts[cheaper]
                if not update.budgeted:
                    contest.initial[n] = -inputs.cost[row, inputs.order[row, cheaper]]
            columns = (update.low + skipped - update.valid, update.high - update.valid)
            _compete(part.lattice, terms, len(pairs), columns, contest)
            _keep_better(contest, values[skipped:], ranks[skipped:])

        if part.is_last:
            _flush_tiny(values[skipped:])
            floor_action = update.floor.action[s]
            order = inputs.order[row]
            for j in range(width):
                action = order[np.uint64(max(ranks[j] - 1, 0))]
                ranks[j] = floor_action if ranks[j] == FLOOR_RANK else action


@inlined
def _compete(
    lattice: Array, terms: Terms, pairs: int, columns: tuple[int, int], contest: _Contest
) -> None:
    """Write the best value and rank among a batch of so many pairs, in a range of the columns.

    A vector of columns stays in registers while all pairs compete for it.
    """
    lanes = lanes_of(lattice)
    for column in range(columns[0], columns[1], lanes):
        best = load(contest.cutoff, 0)
        best_rank = load(contest.cutoff, lanes)
        for n in range(pairs):
            left = column - contest.shift[n]  # the column of the budget that is left
            total = splat(contest.initial[n], best)
            if left < 0:
                if left <= -lanes:  # and the pairs after this one cost no less
                    break
                total = load(contest.cutoff, lanes + left)
            total = _add_terms(lattice, left, terms, n, 0, total)
            first = TERMS_AT_ONCE
            while first < terms.length[n]:
                total = _add_terms(lattice, left, terms, n, first, total)
                first += TERMS_AT_ONCE
            best_rank = where_greater(total, best, splat(contest.rank[n], best), best_rank)
            best = where_greater(total, best, total, best)
        store(contest.best, column - columns[0], best)
        store(contest.best_rank, column - columns[0], best_rank)


@inlined
def _add_terms(lattice: Array, column: int, terms: Terms, n: int, first: int, total: Any) -> Any:
    """Add a few of pair n's terms, from the `first` on. A fixed number of them needs no loop."""
    for i in range(TERMS_AT_ONCE):
        term = np.uint64(first + i)
        total = fma(terms.weight[n, term], load(lattice, terms.node[n, term] + column), total)
    return total


@inlined
def _keep_better(contest: _Contest, values: Array, ranks: Array) -> None:
    """Take the contest's best value and rank in the columns where they beat those so far."""
    for j in range(len(values)):
        value = contest.best[j]
        rank: Any = np.int32(contest.best_rank[j])
        better = _beats(value, rank, values[j], ranks[j])
        ranks[j] = rank if better else ranks[j]
        values[j] = value if better else values[j]


@inlined
def _beats(value: float, rank: int, other_value: float, other_rank: int) -> bool:
    return (value > other_value) | ((value == other_value) & (rank < other_rank))


@inlined
def _flush_tiny(values: Array) -> None:
    for j in range(len(values)):
        values[j] = values[j] if abs(values[j]) > TINY else 0


def maximise_single(
    inputs: Interpolation, value: Array, policy: Array, start: int, stop: int
) -> None:
    """The Bellman update of the cells [start, stop) for one λ, on a lattice of one column."""
    terms = Terms.empty(inputs.means, value.dtype)
    actions = inputs.cost.shape[1]
    cells_at_once = max(1, len(terms.length) // actions)
    candidates = _Candidates.empty(cells_at_once * actions)
    expected = np.empty(cells_at_once * actions)
    _maximise_single(inputs, value, policy, candidates, terms, expected, start, stop)


@compiled_without_allocating
def _maximise_single(
    inputs: Interpolation,
    value: Array,
    policy: Array,
    candidates: _Candidates,
    terms: Terms,
    expected: Array,
    start: int,
    stop: int,
) -> None:
    part = inputs.part
    actions = inputs.cost.shape[1]
    cells_at_once = len(expected) // actions
    zeros = narrow_zeros(part.lattice, 2)
    for first_cell in range(start, stop, cells_at_once):
        cells = range(first_cell, min(first_cell + cells_at_once, stop))
        count = 0
        for cell in cells:
            if inputs.acting[cell]:
                count = _list_pairs(inputs, cell, candidates, count)
        for first in range(0, count, len(terms.length)):
            pairs = candidates.pair[first : min(first + len(terms.length), count)]
            out = expected[first:]
            interpolate(inputs.means, part.first_node, part.lattice, pairs, terms, 1, zeros, out)

        n = np.uint64(0)
        for cell in cells:
            if not inputs.acting[cell]:
                continue
            s = _state_of(inputs, cell)
            row = _cost_row(inputs, cell)
            best = value.dtype.type(-np.inf)
            rank = actions
            while np.int64(n) < count and candidates.pair[n] < (cell + 1) * actions:
                cost = _cost_of(inputs, cell, candidates.pair[n])
                total = value.dtype.type(expected[n] - cost)
                rank = candidates.rank[n] if total > best else rank
                best = max(total, best)
                n += np.uint64(1)
            if not part.is_first and not _beats(best, rank, value[s, 0], policy[s, 0]):
                best = value[s, 0]
                rank = np.int64(policy[s, 0])
            value[s, 0] = 0 if part.is_last and abs(best) <= TINY else best
            policy[s, 0] = inputs.order[row, rank - 1] if part.is_last else rank


def expect(inputs: Interpolation, moments: Moments, start: int, stop: int) -> None:
    """Write the moments of the cells [start, stop)."""
    terms = Terms.empty(inputs.means)
    batch = len(terms.length)
    runs = _Runs(*np.empty((len(_Runs._fields), batch), np.int64))
    if moments.channels == inputs.part.lattice.shape[1] == CHANNELS_WITHOUT_BUDGET:
        sums = np.empty(batch * CHANNELS_WITHOUT_BUDGET)
        _expect_one_bin(inputs, moments, runs, terms, sums, start, stop)
    else:
        row = np.empty(moments.out.shape[1] + lanes_for(float))
        _expect_runs(inputs, moments, runs, terms, row, start, stop)


@compiled_without_allocating
def _expect_runs(
    inputs: Interpolation,
    moments: Moments,
    runs: _Runs,
    terms: Terms,
    row: Array,
    start: int,
    stop: int,
) -> None:
    """Sum the moments for one run of bins at a time."""
    cell = start
    next_bin = 0
    while cell < stop:
        count, cell, next_bin = _list_runs(inputs, moments, cell, next_bin, stop, runs)
        find_terms(inputs.means, inputs.part.first_node, 1, runs.pair[:count], terms)
        for n in range(count):
            bins = (runs.first[n], runs.end[n])
            cost = _cost_of(inputs, runs.cell[n], runs.pair[n])
            shift = _cost_steps(inputs, cost)
            nodes = terms.node[n, : terms.length[n]]
            weights = terms.weight[n]
            expect_run(moments, inputs.part.lattice, 0, nodes, weights, 0.0, cost, shift, bins, row)
            out = moments.out[_state_of(inputs, runs.cell[n])]
            for at in range(bins[0] * moments.channels, bins[1] * moments.channels):
                out[np.uint64(at)] = row[np.uint64(at)]


@compiled_without_allocating
def _expect_one_bin(
    inputs: Interpolation,
    moments: Moments,
    runs: _Runs,
    terms: Terms,
    sums: Array,
    start: int,
    stop: int,
) -> None:
    """`_expect_runs` for a policy with no budget, whose channels would fill little of a vector."""
    part = inputs.part
    channels = CHANNELS_WITHOUT_BUDGET
    zeros = narrow_zeros(part.lattice, 8)
    cell = start
    while cell < stop:
        count, cell, _ = _list_runs(inputs, moments, cell, 0, stop, runs)
        pairs = runs.pair[:count]
        interpolate(
            inputs.means, part.first_node, part.lattice, pairs, terms, channels, zeros, sums
        )
        for n in range(count):
            out = moments.out[_state_of(inputs, runs.cell[n])]
            for j in range(channels):
                out[j] = sums[np.uint64(n * channels + j)]
            cost = _cost_of(inputs, runs.cell[n], pairs[n])
            add_costs(moments, cost, _cost_steps(inputs, cost) // moments.stride, out, 0)


@inlined
def _list_runs(
    inputs: Interpolation, moments: Moments, cell: int, next_bin: int, stop: int, runs: _Runs
) -> tuple[int, int, int]:
    """Fill `runs` with those that lead to the part, from a cell's bin on, up to the cell `stop`.

    Returns their number, and the cell and the bin from which to go on.
    """
    count = 0
    while count < len(runs.pair) and cell < stop:
        if inputs.acting[cell]:
            taken = moments.actions[_state_of(inputs, cell)]
            action = _checked_action(inputs, cell, taken[next_bin])
            runs.cell[count] = cell
            runs.pair[count] = cell * inputs.cost.shape[1] + action
            runs.first[count] = next_bin
            runs.end[count] = next_bin = run_end(taken, next_bin)
            count += _is_in_part(inputs, runs.pair[count])
            if next_bin < len(taken):
                continue
        cell += 1
        next_bin = 0
    return count, cell, next_bin


def advance(inputs: Interpolation, flow: Flow, states: Array, columns: range) -> None:
    """The transpose of interpolation: spread each state's episodes over its nodes of the lattice.

    `states` is the model's number for each cell. Only those episodes move that land in `columns`,
    which are then the lattice's. Those that land above them must have moved already.
    """
    terms = Terms.empty(inputs.means, max_pairs=1)
    lattice = inputs.part.lattice.reshape(-1)
    run = np.empty(flow.active_columns)
    _advance(inputs, flow, states, columns.start // 2, columns.stop // 2, lattice, terms, run)


@compiled_without_allocating
def _advance(
    inputs: Interpolation,
    flow: Flow,
    states: Array,
    first_bin: int,
    stop_bin: int,
    lattice: Array,
    terms: Terms,
    run: Array,
) -> None:
    pitch = inputs.part.lattice.shape[1]
    for cell in range(len(states)):
        if not inputs.acting[cell]:
            continue
        taken = flow.actions[_state_of(inputs, cell), :stop_bin]
        row = flow.mass[states[cell]]
        end = 0
        while True:
            first, end = next_run(row, taken, end)
            if first == end:
                break
            action = _checked_action(inputs, cell, taken[first])
            cost = inputs.cost[_cost_row(inputs, cell), action]
            shift = _cost_steps(inputs, cost)
            first = max(first, first_bin - shift // flow.stride)
            if first >= end:
                continue
            column, count = take_run(flow, row, first, end, cost, shift, run)
            pair = cell * inputs.cost.shape[1] + action
            find_terms_of_one(inputs.means, 0, pitch, pair, terms, 0)
            total = 0.0
            for i in range(terms.length[0]):
                below = total
                total = total + terms.weight[0, i]
                at = terms.node[0, i] + column - 2 * first_bin
                deposit(run, count, below, total, lattice, at)


@inlined
def _list_pairs(inputs: Interpolation, cell: int, candidates: _Candidates, count: int) -> int:
    """Add a cell's pairs that lead to the part to a list of `count`. Returns its new length."""
    order = inputs.order[_cost_row(inputs, cell)]
    for i in range(len(order)):
        pair = cell * len(order) + order[i]
        candidates.pair[np.uint64(count)] = pair
        candidates.rank[np.uint64(count)] = i + 1
        count += _is_in_part(inputs, pair)
    return count


@inlined
def _is_in_part(inputs: Interpolation, pair: int) -> bool:
    """Whether a pair reads this part of the lattice. A forbidden one reads none."""
    position = position_of(inputs.means, pair, 0)
    return (inputs.part.low <= position) & (position < inputs.part.high)


@inlined
def _state_of(inputs: Interpolation, cell: int) -> Any:
    """The tile's number for a cell's state. It is unsigned, which spares numba's test for < 0."""
    return np.uint64(inputs.first_state + inputs.place[np.uint64(cell)])


@inlined
def _cost_of(inputs: Interpolation, cell: int, pair: int) -> float:
    action = np.uint64(pair - cell * inputs.cost.shape[1])
    return float(inputs.cost[_cost_row(inputs, cell), action])


@inlined
def _cost_row(inputs: Interpolation, cell: int) -> Any:
    return np.uint64(min(cell, len(inputs.cost) - 1))


@inlined
def _cost_steps(inputs: Interpolation, cost: float) -> int:
    """A cost, rounded to whole cost steps, and counted from the least."""
    return int(max(min(np.rint(cost / inputs.cost_step), MAX_SHIFT) - inputs.least_shift, 0.0))


@inlined
def _checked_action(inputs: Interpolation, cell: int, action: int) -> int:
    """The action itself, if the cell allows it."""
    if (
        action >= inputs.cost.shape[1]
        or inputs.means.position[cell, action, 0] == inputs.means.forbidden
    ):
        raise ValueError("the policy takes an action that the model does not have")
    return int(action)
