"""Transitions that are held as a sparse matrix."""

from typing import NamedTuple

import numpy as np

from jcc_dist.abstraction.space import Space
from jcc_dist.numeric import Array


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
    """What a tile's states can do at one step. A state without choices ends the episode."""

    first: Array  # (states + 1,) each state's range of pairs, ascending by action
    action: Array  # (pairs,)
    stencil: Array  # (pairs,)
    cost: Array  # (pairs,)
    shift: Array  # (pairs,) the cost, rounded, in cost steps
    rank: Array  # (pairs,) the place among its state's pairs, from the cheapest

    @property
    def state(self) -> Array:
        """(pairs,)."""
        return np.repeat(np.arange(len(self.first) - 1), np.diff(self.first))


class Surcharges(NamedTuple):
    """Outcomes that cost more than their pair's cheapest. Stencils number them after the states."""

    state: Array  # where each leads
    cost: Array  # on top of the pair's
    shift: Array
    totals: Array  # the distinct rounded costs of the pair and the surcharge together


NO_SURCHARGES = Surcharges(*(np.zeros(0, kind) for kind in (np.int64, float, np.int64, np.int64)))


class StoredTransitions(NamedTuple):
    states: Array  # the model's number of each of the tile's states
    kernel: Kernel
    choices: Choices
    surcharges: Surcharges = NO_SURCHARGES

    @property
    def nodes(self) -> int:
        return 0

    def reads(self, space: Space) -> Array:
        """All rows from each pair's lowest successor to its highest, or all if they wrap."""
        kernel, choices = self.kernel, self.choices
        found = np.zeros(space.rows + 1, np.int64)
        filled = np.flatnonzero(np.diff(kernel.first))
        pairs = np.flatnonzero(np.diff(kernel.first)[choices.stencil])
        if len(pairs):
            # Modulo the cells, so that a change of status is no distance.
            half, state = space.cells // 2, self.states[choices.state[pairs]] % space.cells
            offset = kernel.offset
            if space.statuses > 1:
                offset = (offset.astype(np.int32) + half) % space.cells - half
            stencil = np.searchsorted(filled, choices.stencil[pairs])
            low, high = (
                state + extreme.reduceat(offset, kernel.first[filled])[stencil]
                for extreme in (np.minimum, np.maximum)
            )
            if low.min() < 0 or high.max() >= space.cells:
                return np.ones(space.rows, bool)
            found += np.bincount(low // space.row_cells, minlength=len(found))
            found -= np.bincount(high // space.row_cells + 1, minlength=len(found))
        rows = np.cumsum(found)[:-1] > 0
        return rows | bool(len(self.surcharges.state))

    def shifts(self) -> Array:
        shifts = self.choices.shift
        return np.r_[shifts.max(initial=0), np.gcd.reduce(shifts), self.surcharges.totals]

    def largest_cost(self) -> float:
        return float(np.abs(self.choices.cost).max(initial=0) + self.surcharges.cost.max(initial=0))

    def costs(self, states: slice, actions: int) -> Array:
        choices, found = self.choices, np.full((states.stop - states.start, actions), np.inf)
        own = slice(choices.first[states.start], choices.first[states.stop])
        found[choices.state[own] - states.start, choices.action[own]] = choices.cost[own]
        return found

    def charges(self, by_state: bool) -> tuple[Array, Array, Array]:
        return self.states[self.choices.state], self.choices.action, self.choices.shift
