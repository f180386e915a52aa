"""Transitions that are held as a sparse matrix."""

from typing import NamedTuple

import numpy as np

from jcc_dist.abstraction.space import Space
from jcc_dist.numeric import Array, frozen


class Kernel(NamedTuple):
    """Transition probabilities as stencils: lists of (next state − state, probability).

    Offsets are relative, so one stencil serves every state from which a move looks the same.
    The mass that a stencil leaves out is failure.
    """

    first: Array  # (stencils + 1,) each stencil's range in the next two
    offset: Array
    weight: Array
    win: Array  # (stencils,) the mass that meets the goal at once, at no terminal cost


class Choices(NamedTuple):
    """The pairs of a state and an action in a tile, at one step.

    A state without any ends the episode.
    """

    first: Array  # (states + 1,) each state's range of pairs, ascending by action
    action: Array  # (pairs,)
    stencil: Array  # (pairs,) the index of the pair's stencil in the kernel
    cost: Array  # (pairs,)
    shift: Array  # (pairs,) the cost, rounded, in cost steps
    rank: Array  # (pairs,) the place among its state's pairs, from the cheapest

    @property
    def state(self) -> Array:
        """The state of each pair, as it is numbered in the tile."""
        return np.repeat(np.arange(len(self.first) - 1), np.diff(self.first))


class Surcharges(NamedTuple):
    """The outcomes in a table that cost more than the cheapest outcome of their pair.

    A stencil refers to surcharge i as if it were the state `space.states + i`.
    """

    state: Array  # (surcharges,) the state to which the outcome really leads
    cost: Array  # (surcharges,) the cost on top of the pair's
    shift: Array  # (surcharges,) the same in cost steps
    totals: Array  # the distinct rounded costs of the pair and the surcharge together


NO_SURCHARGES = Surcharges(
    state=np.zeros(0, np.int64),
    cost=np.zeros(0),
    shift=np.zeros(0, np.int64),
    totals=np.zeros(0, np.int64),
)


class StoredTransitions(NamedTuple):
    """A tile's transitions at one step. `model.Transitions` says what the methods return."""

    states: Array  # the model's number of each of the tile's states
    kernel: Kernel
    choices: Choices
    surcharges: Surcharges = NO_SURCHARGES

    @property
    def nodes(self) -> int:
        return 0

    def reads(self, space: Space) -> Array:
        lowest, highest = self.successor_rows(space)
        moves = lowest <= highest
        # A row is read if more of the ranges have begun by then than have ended.
        begun = np.bincount(lowest[moves], minlength=space.rows + 1)
        ended = np.bincount(highest[moves] + 1, minlength=space.rows + 1)
        return np.cumsum(begun - ended)[:-1] > 0

    def successor_rows(self, space: Space) -> tuple[Array, Array]:
        """The lowest and the highest row of each state's successors; reversed if it has none.

        They span all rows if a move wraps round, or if a surcharge hides where one leads.
        """
        kernel = self.kernel
        choices = self.choices
        lowest = np.zeros(len(self.states), np.int64)
        highest = np.full(len(self.states), space.rows - 1)
        if len(self.surcharges.state):
            return lowest, highest

        offset = kernel.offset
        if space.statuses > 1:  # modulo the cells, so that a change of status is no distance
            half = space.cells // 2
            offset = (offset.astype(np.int32) + half) % space.cells - half
        far = space.cells
        by_stencil = _reduced(np.minimum, offset, kernel.first, far)
        low = _reduced(np.minimum, by_stencil[choices.stencil], choices.first, far)
        by_stencil = _reduced(np.maximum, offset, kernel.first, -far)
        high = _reduced(np.maximum, by_stencil[choices.stencil], choices.first, -far)

        cell = self.states % space.cells
        known = (low > high) | ((cell + low >= 0) & (cell + high < space.cells))
        lowest[known] = (cell + low)[known] // space.row_cells
        highest[known] = (cell + high)[known] // space.row_cells
        return lowest, highest

    def shifts(self) -> Array:
        shifts = self.choices.shift
        extremes = shifts.min(initial=0), shifts.max(initial=0)
        return np.r_[*extremes, np.gcd.reduce(shifts), self.surcharges.totals]

    def above(self, least: int) -> "StoredTransitions":
        shift = self.choices.shift
        if not least and shift.min(initial=0) == 0:
            return self
        shift = frozen((shift - least).clip(0), np.int32)
        return self._replace(choices=self.choices._replace(shift=shift))

    def largest_cost(self) -> float:
        return float(np.abs(self.choices.cost).max(initial=0) + self.surcharges.cost.max(initial=0))

    def costs(self, states: slice, actions: int) -> Array:
        choices = self.choices
        pairs = slice(choices.first[states.start], choices.first[states.stop])
        table = np.full((states.stop - states.start, actions), np.inf)
        table[choices.state[pairs] - states.start, choices.action[pairs]] = choices.cost[pairs]
        return table

    def charges(self, by_state: bool) -> tuple[Array, Array, Array]:
        return self.states[self.choices.state], self.choices.action, self.choices.shift


def _reduced(extreme: np.ufunc, values: Array, first: Array, if_empty: int) -> Array:
    """The minimum or the maximum of each range of the values, from first[i] to first[i + 1]."""
    result = np.full(len(first) - 1, if_empty, np.int64)
    filled = np.flatnonzero(np.diff(first))
    result[filled] = extreme.reduceat(values, first[filled])
    return result
