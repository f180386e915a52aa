"""The operator that stores no matrix, for additive Gaussian noise with independent axes.

The expected value after a move depends on the state and the action only through the mean of the
next state. So a step has two parts. It *smooths* the values with the noise, which gives their
expectation at each node of a lattice of means (smoothing.py). Each pair of state and action then
*interpolates* that lattice at its own mean (interpolation.py).
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np

from jcc_dist.abstraction.kernels.arrival import Arrival, arrival_from, box_round
from jcc_dist.abstraction.kernels.separable import SeparableTransitions, numbering
from jcc_dist.dp import interpolation
from jcc_dist.dp.exchange import Exchange
from jcc_dist.dp.flow import Flow
from jcc_dist.dp.following import Following
from jcc_dist.dp.interpolation import Interpolation
from jcc_dist.dp.operator import Moments, Update
from jcc_dist.dp.smoothing import smooth_onto_lattice, spread_from_lattice
from jcc_dist.dp.vectors import lanes_for
from jcc_dist.numeric import Array, frozen, unordered_sum
from jcc_dist.threads import Threads

TERMS_PER_THREAD = 2**18  # the fewest that are worth handing to a thread


class _SharedLattice(NamedTuple):
    """The lattice on which all tiles add up their episodes in a forward step."""

    box: list[range]  # the nodes along each axis, which cover all tiles' means
    statuses: list[int]  # those that act in any tile
    arrival: Arrival  # how episodes get from it to this tile's states
    wanted_rows: list[range]  # for each tile, the lattice's rows from which episodes reach it


@dataclass(frozen=True)
class SeparableOperator:
    """An `Operator`."""

    transitions: SeparableTransitions
    bounds_cost = False  # Gaussian noise reaches the goal for nothing, if hardly ever

    def maximise(self, following: Following, update: Update, threads: Threads) -> None:
        actions = self.transitions.cost.shape[1]
        lanes = 1 if update.single else lanes_for(following.dtype)
        vectors = math.ceil(update.high / lanes)
        for inputs in self._smoothed(
            following,
            update.reward,
            columns=range(update.valid // lanes * lanes, update.high),
            width=vectors * lanes,
            states=len(update.value),
            threads=threads,
        ):
            if update.single:
                work = partial(interpolation.maximise_single, inputs, update.value, update.policy)
            else:
                work = partial(interpolation.maximise_columns, inputs, update)
            self._share_cells(work, actions * vectors, threads)

    def expect(self, following: Following, moments: Moments, threads: Threads) -> None:
        bins = moments.actions.shape[1]
        for inputs in self._smoothed(
            following,
            moments.reward,
            columns=following.columns,
            width=len(following.columns),
            states=len(moments.out),
            threads=threads,
        ):
            self._share_cells(partial(interpolation.expect, inputs, moments), bins, threads)

    def advance(
        self, flow: Flow, scratch: Following, exchange: Exchange, threads: Threads
    ) -> Array:
        """Spread the episodes over the lattice, and from there over the states.

        The tiles add theirs up in between, on the lattice, as sums of smoothed ones are not exact.
        """
        transitions = self.transitions
        box, statuses, arrival, wanted_rows = self._shared_lattice(scratch, exchange)
        shape = (len(statuses), *map(len, box))
        scratch.buffer("lattice", *shape, flow.mass.shape[1])  # so that it need not grow later
        lattice = scratch.buffer("lattice", *shape, flow.used)

        first, stride = numbering(box)
        means = transitions.means._replace(first=first, stride=stride)
        for status, nodes in zip(statuses, lattice, strict=True):
            inputs = self._interpolation(status, len(flow.actions), nodes.reshape(-1, flow.used))
            states = status * scratch.space.cells + transitions.cell
            interpolation.advance(inputs._replace(means=means), flow, states)

        filled = transitions.box[0] if len(transitions.cell) else box[0][:0]
        filled = range(filled.start - box[0].start, filled.stop - box[0].start)
        exchange.add_up(lattice.reshape(len(statuses), len(box[0]), -1), filled, wanted_rows)

        wanted = arrival.rows
        for status, nodes in zip(statuses, lattice[:, wanted.start : wanted.stop], strict=True):
            spread_from_lattice(arrival, status, nodes, flow, scratch, threads)
        # That has emptied the wanted rows, and the next step needs all of them empty.
        lattice[:, filled.start : min(filled.stop, wanted.start)] = 0
        lattice[:, max(filled.start, wanted.stop) : filled.stop] = 0
        return flow.mass

    def least_cost(self, following: Following, least: Array, threads: Threads) -> None:
        least[:] = 0

    def cheapest(self, states: int) -> Array:
        means = self.transitions.means
        order = self._actions_by_cost
        allowed = means.position[:, :, 0] != means.forbidden
        first_allowed = np.take_along_axis(allowed, order, axis=1).argmax(axis=1)
        of_cell = order[np.arange(len(first_allowed)) % len(order), first_allowed]
        of_state = np.full(states, -1, np.int32)
        for status, acting in enumerate(self.transitions.acting):
            of_state[self._states(status, states)[acting]] = of_cell[acting]
        return of_state

    def work(self, states: int) -> Array:
        terms = self.transitions.cost.shape[1] * self.transitions.means.terms
        return terms * (self.cheapest(states) >= 0)

    def checksum(self) -> int:
        transitions = self.transitions
        costs = unordered_sum(transitions.cost)
        if len(transitions.cost) == 1:  # one row stands for all cells
            costs *= len(transitions.cell)
        return costs + int(transitions.means.position.sum(dtype=np.uint64))

    @cached_property
    def _actions_by_cost(self) -> Array:
        """The actions from the cheapest to the dearest, (cells or 1, actions)."""
        return frozen(np.argsort(self.transitions.cost, axis=1, kind="stable"), np.int32)

    @property
    def _acting_statuses(self) -> list[int]:
        return list(np.flatnonzero(self.transitions.acting.any(axis=1)).tolist())

    def _shared_lattice(self, scratch: Following, exchange: Exchange) -> _SharedLattice:
        """Agree on it with the other tiles, once for all consecutive steps with this operator."""
        if scratch.kept and scratch.kept[0] is self:
            return cast(_SharedLattice, scratch.kept[1])
        tiles = exchange.gather((self.transitions.box, self._acting_statuses))
        box = box_round([box for box, acting in tiles if acting] or [tiles[0][0]])
        statuses = sorted({status for _, acting in tiles for status in acting}) or [0]
        arrival = arrival_from(self.transitions, box)
        shared = _SharedLattice(box, statuses, arrival, exchange.gather(arrival.rows))
        scratch.kept = (self, shared)
        return shared

    def _smoothed(
        self,
        following: Following,
        reward: Array,
        columns: range,
        width: int,
        states: int,
        threads: Threads,
    ) -> Iterator[Interpolation]:
        """Smooth some `columns` onto a lattice, (nodes, `width`), for each status that acts.

        All statuses share one array, so each result is valid only until the next.
        """
        values = following.whole()
        lattice = following.buffer("lattice", self.transitions.nodes, width)
        for status in self._acting_statuses:
            smooth_onto_lattice(
                self.transitions,
                status,
                values=values,
                reward=reward,
                columns=columns,
                out=lattice,
                scratch=following,
                threads=threads,
            )
            yield self._interpolation(status, states, lattice)

    def _interpolation(self, status: int, states: int, lattice: Array) -> Interpolation:
        return Interpolation(
            means=self.transitions.means,
            state=self._states(status, states),
            cost=self.transitions.cost,
            order=self._actions_by_cost,
            cost_step=self.transitions.cost_step,
            lattice=lattice,
            least_shift=self.transitions.least_shift,
        )

    def _states(self, status: int, states: int) -> Array:
        """Each cell's number among the tile's `states` for a status; −1 where that does not act."""
        transitions = self.transitions
        first = status * (states // len(transitions.acting))
        return np.where(transitions.acting[status], first + transitions.place, -1).astype(np.int32)

    def _share_cells(self, work: Callable[[int, int], None], reads: int, threads: Threads) -> None:
        """Call work(start, stop) on all cells. Each interpolates the lattice `reads` times."""
        terms_of_cell = reads * self.transitions.means.terms
        threads.share(work, len(self.transitions.cell), 1 + TERMS_PER_THREAD // terms_of_cell)
