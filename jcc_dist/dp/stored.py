"""The operator of a stored kernel, which is a sparse matrix of transition probabilities.

A *pair* is a state with one of its actions, and its *stencil* lists its successors. In a table, an
outcome may cost more than its pair does. Such a *surcharged* outcome is numbered as one more state
after the real ones, whose values are those of its real state with the extra cost paid.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from jcc_dist.abstraction.kernels.stencils import fingerprints
from jcc_dist.abstraction.stored import Choices, Kernel, StoredTransitions
from jcc_dist.dp import stage
from jcc_dist.dp.blocked import Blocked, blocked_buffers, lay_out, put
from jcc_dist.dp.exchange import Exchange
from jcc_dist.dp.flow import Flow, deposit, next_run, take_run
from jcc_dist.dp.following import Following
from jcc_dist.dp.moments import expect_run, run_end
from jcc_dist.dp.operator import NEVER, Moments, Update
from jcc_dist.dp.quads import PATCH_HEIGHT, Quads
from jcc_dist.dp.screen import NO_KNOTS, knots_for, make_screen
from jcc_dist.dp.vectors import lanes_of
from jcc_dist.jit import compiled, inlined
from jcc_dist.numeric import Array, frozen, unordered_sum
from jcc_dist.threads import Threads

MIN_ACTIONS_TO_SCREEN = 3  # in the mean state; with fewer, a screen costs more than it saves
MAX_COLUMNS = 4032  # for one call of the update, whose buffers hold them for a row block of states
STATES_PER_THREAD = 256  # the fewest that are worth handing to a thread


@dataclass(frozen=True)
class StoredOperator:
    """An `Operator`. `quads` is the same kernel as in `transitions`, packed for `maximise`."""

    transitions: StoredTransitions
    quads: Quads
    bounds_cost = True

    def maximise(self, following: Following, update: Update, threads: Threads) -> None:
        if update.single:
            self._maximise_single(following, update, threads)
        else:
            self._maximise_columns(following, update, threads)

    def expect(self, following: Following, moments: Moments, threads: Threads) -> None:
        states, kernel, choices, surcharges = self.transitions
        source = following.whole(spare=len(surcharges.state))
        if len(surcharges.state):
            source[following.space.states :] = self._surcharged_moments(source, moments)
        work = partial(_expect, frozen(states), kernel, choices, frozen(source), moments)
        threads.share(work, len(states), STATES_PER_THREAD)

    def advance(
        self, flow: Flow, scratch: Following, exchange: Exchange, threads: Threads
    ) -> Array:
        states, kernel, choices, _ = self.transitions
        _advance(frozen(states), kernel, choices, flow)
        exchange.add_up(flow.spare.reshape(scratch.space.statuses, scratch.space.rows, -1))
        return flow.spare

    def least_cost(self, following: Following, least: Array, threads: Threads) -> None:
        states, kernel, choices, surcharges = self.transitions
        ahead = following.whole(spare=len(surcharges.state))[:, 0]
        if len(surcharges.state):
            ahead[following.space.states :] = ahead[surcharges.state]
        work = partial(_least_cost, frozen(states), kernel, choices, frozen(ahead), least)
        threads.share(work, len(states), STATES_PER_THREAD)

    def cheapest(self, states: int) -> Array:
        choices = self.transitions.choices
        action = np.full(states, -1, np.int32)
        action[np.diff(choices.first) > 0] = choices.action[choices.rank == 0]
        return action

    def work(self, states: int) -> Array:
        _, kernel, choices, _ = self.transitions
        entries_of_pair = np.diff(kernel.first)[choices.stencil]
        entries_before_pair = np.r_[0, np.cumsum(entries_of_pair)]
        return np.diff(entries_before_pair[choices.first])

    def checksum(self) -> int:
        _, kernel, choices, surcharges = self.transitions
        if len(surcharges.state):  # each tile numbers them in its own way, so offsets are left out
            return unordered_sum(choices.cost) + unordered_sum(kernel.weight)
        return unordered_sum(choices.cost) + unordered_sum(fingerprints(kernel)[choices.stencil, 0])

    def _maximise_single(self, following: Following, update: Update, threads: Threads) -> None:
        _, _, choices, surcharges = self.transitions
        column = following.whole(spare=len(surcharges.state))
        if len(surcharges.state):
            column[following.space.states :] = self._surcharged(column[surcharges.state], update)
        ahead = frozen(column[:, 0])
        reward = float(update.reward[0])
        work = partial(
            stage.update_single, self.quads, choices, ahead, reward, update.value, update.policy
        )
        threads.share(work, len(self.quads.states), stage.ROW_BLOCK)

    def _maximise_columns(self, following: Following, update: Update, threads: Threads) -> None:
        """Update the interior quads first, while the values that the others need are travelling."""
        surcharges = self.transitions.surcharges
        knots = knots_for(update) if self._is_screened(update) else NO_KNOTS
        blocked = blocked_buffers(following, spare=len(surcharges.state), knot_columns=knots)
        stages = self._stages(blocked, update)
        interior = 0 if len(surcharges.state) else self.quads.interior

        def update_quads(quads: range) -> None:
            for part in stages:
                work = partial(_update_from, quads.start, part)
                threads.share(work, len(quads), PATCH_HEIGHT)

        lay_out(following, following.pieces.at_hand, blocked, threads)
        update_quads(range(interior))
        lay_out(following, following.pieces.awaited(), blocked, threads)
        if len(surcharges.state):
            rows = blocked.values[:, surcharges.state].swapaxes(0, 1)
            paid = self._surcharged(rows.reshape(len(surcharges.state), -1), update)
            put(paid.astype(following.dtype), following.space.states, 0, blocked, threads)
        update_quads(range(interior, len(self.quads.states)))

    def _is_screened(self, update: Update) -> bool:
        """Whether a screen is valid, and there are enough actions for it to pay."""
        _, _, choices, surcharges = self.transitions
        is_valid = update.budgeted and update.convex and not len(surcharges.state)
        states = self.quads.states.size
        return is_valid and len(choices.action) >= MIN_ACTIONS_TO_SCREEN * states

    def _stages(self, blocked: Blocked, update: Update) -> list[stage.Stage]:
        """The arguments of the compiled update, for as many columns at a time as it takes."""
        choices = self.transitions.choices
        if update.stride > 1:  # the update counts shifts in columns
            choices = choices._replace(shift=frozen(choices.shift // np.int32(update.stride)))
        screen = make_screen(blocked, update)
        return [
            stage.Stage(
                quads=self.quads,
                choices=choices,
                floor=update.floor,
                budgeted=update.budgeted,
                reward=update.reward,
                following=blocked.values,
                screen=screen,
                low=low,
                high=min(low + MAX_COLUMNS, update.high),
                value=update.value,
                policy=update.policy,
                first=update.first,
            )
            for low in range(update.low, update.high, MAX_COLUMNS)
        ]

    def _surcharged(self, values: Array, update: Update) -> Array:
        """The values of the surcharged outcomes, (outcomes, columns), from their real states'."""
        surcharges = self.transitions.surcharges
        if not update.budgeted:
            return values - surcharges.cost[:, None]
        columns = np.arange(values.shape[1]) - surcharges.shift[:, None] // update.stride
        # Nothing can be accepted at the first budget, so its value holds below it too.
        return np.take_along_axis(values, columns.clip(0), axis=1)

    def _surcharged_moments(self, source: Array, moments: Moments) -> Array:
        """The moments of the surcharged outcomes, (outcomes, bins × channels)."""
        state, cost, shift, _ = self.transitions.surcharges
        bins_paid = shift // moments.stride
        bins = np.minimum(np.arange(moments.last + 1) + bins_paid[:, None], moments.last)
        rows = source.reshape(len(source), -1, moments.channels)[state[:, None], bins]
        mass = rows[:, :, : moments.channels - 2 : 3]
        rows[:, :, 1::3] += mass * cost[:, None, None]
        rows[:, :, 2::3] += mass * (bins_paid * moments.step)[:, None, None]
        if moments.channels % 3:  # the last channel is the cost of all episodes
            rows[:, :, -1] += cost[:, None]
        return rows.reshape(len(rows), -1)


def _update_from(first: int, part: stage.Stage, start: int, stop: int) -> None:
    """Update the quads [start, stop), counted from the quad `first`."""
    if start < stop:
        stage.update(part, first + start, first + stop)


@compiled
def _expect(
    states: Array,
    kernel: Kernel,
    choices: Choices,
    source: Array,
    moments: Moments,
    start: int,
    stop: int,
) -> None:
    """Write the moments of the states [start, stop), for one run of bins at a time."""
    row = np.empty(moments.out.shape[1] + lanes_of(moments.out))
    for s in range(start, stop):
        if choices.first[s] == choices.first[s + 1]:
            continue
        bins = (0, 0)
        while bins[1] < moments.actions.shape[1]:
            bins = bins[1], run_end(moments.actions[s], bins[1])
            pair = _find_pair(choices, s, moments.actions[s, bins[0]])
            stencil = choices.stencil[pair]
            cost = choices.cost[pair]
            shift = choices.shift[pair]
            begin = kernel.first[stencil]
            end = kernel.first[stencil + 1]
            win = kernel.win[stencil]
            offsets = kernel.offset[begin:end]
            weights = kernel.weight[begin:end]
            expect_run(moments, source, states[s], offsets, weights, win, cost, shift, bins, row)
        for at in range(moments.out.shape[1]):
            moments.out[s, at] = row[at]


@compiled
def _advance(states: Array, kernel: Kernel, choices: Choices, flow: Flow) -> None:
    """Move each state's episodes from the flow's `mass` to their successors in its `spare`."""
    width = flow.mass.shape[1]
    run = np.empty(width)
    out = flow.spare.reshape(-1)
    for s in range(len(states)):
        row = flow.mass[states[s]]
        end = 0
        while choices.first[s] < choices.first[s + 1]:
            first, end = next_run(row, flow.actions[s], end)
            if first == end:
                break
            pair = _find_pair(choices, s, flow.actions[s, first])
            column, count = take_run(
                flow, row, first, end, choices.cost[pair], choices.shift[pair], run
            )
            stencil = choices.stencil[pair]
            total = np.float64(kernel.win[stencil])
            deposit(run, count, 0.0, total, flow.won, column)
            for entry in range(kernel.first[stencil], kernel.first[stencil + 1]):
                below = total
                total = total + kernel.weight[entry]
                at = (states[s] + kernel.offset[entry]) * width + column
                deposit(run, count, below, total, out, at)


@inlined
def _find_pair(choices: Choices, s: int, action: int) -> int:
    """The pair of state s and an action, by bisection."""
    pair = choices.first[s]
    above = choices.first[s + 1]
    while above - pair > 1:
        middle = (pair + above) // 2
        pair, above = (pair, middle) if choices.action[middle] > action else (middle, above)
    if choices.action[pair] != action:
        raise ValueError("the policy takes an action that the model does not have")
    return pair


@compiled
def _least_cost(
    states: Array,
    kernel: Kernel,
    choices: Choices,
    ahead: Array,
    least: Array,
    start: int,
    stop: int,
) -> None:
    """Write the least of shift + ahead(successor), over each state's pairs and their successors."""
    for s in range(start, stop):
        best = NEVER
        for pair in range(choices.first[s], choices.first[s + 1]):
            if choices.shift[pair] < best:
                stencil = choices.stencil[pair]
                rest = np.int32(0)
                if kernel.win[stencil] == 0:
                    rest = np.int32(NEVER)
                    here = states[s]
                    offsets = kernel.offset[kernel.first[stencil] : kernel.first[stencil + 1]]
                    for i in range(len(offsets)):
                        rest = min(rest, ahead[np.uint64(here + offsets[i])])
                best = min(best, choices.shift[pair] + np.int64(rest))
            least[s] = best
