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

from jcc_dist.abstraction.kernels.arrival import Arrival, arrival_from
from jcc_dist.abstraction.kernels.footprint import Footprint, union
from jcc_dist.abstraction.kernels.separable import SeparableTransitions
from jcc_dist.dp import interpolation
from jcc_dist.dp.exchange import Exchange
from jcc_dist.dp.flow import Flow
from jcc_dist.dp.following import Following
from jcc_dist.dp.interpolation import Interpolation
from jcc_dist.dp.operator import Moments, Update
from jcc_dist.dp.parts import Part, columns_at_once
from jcc_dist.dp.smoothing import Entering, smoothed_parts
from jcc_dist.dp.spreading import spread_from_lattice
from jcc_dist.dp.vectors import lanes_for
from jcc_dist.numeric import Array, frozen, unordered_sum
from jcc_dist.threads import Threads

TERMS_PER_THREAD = 2**18  # the fewest that are worth handing to a thread


class _SharedLattice(NamedTuple):
    """The lattice on which all tiles add up their episodes in a forward step."""

    footprint: Footprint  # the union of all tiles' own
    statuses: list[int]  # those that act in any tile
    arrival: Arrival  # how episodes get from it to this tile's states
    filled: range  # the nodes on which this tile may put episodes
    all_filled: list[range]  # the same for each tile
    wanted: list[range]  # for each tile, the nodes from which episodes reach it


@dataclass(frozen=True)
class SeparableOperator:
    """An `Operator` that smooths the values onto a lattice, and interpolates them there."""

    transitions: SeparableTransitions
    bounds_cost = False  # Gaussian noise reaches the goal for nothing, if hardly ever

    def maximise(self, following: Following, update: Update, threads: Threads) -> None:
        actions = self.transitions.cost.shape[1]
        vectors = math.ceil((update.high - update.low) / lanes_for(following.dtype))
        columns = range(update.valid, update.high)
        for inputs in self._smoothed(following, update.reward, columns, len(update.value), threads):
            if update.single:
                work = partial(interpolation.maximise_single, inputs, update.value, update.policy)
            else:
                work = partial(interpolation.maximise_columns, inputs, update)
            self._share_cells(work, actions * vectors, threads)

    def expect(self, following: Following, moments: Moments, threads: Threads) -> None:
        bins = moments.actions.shape[1]
        columns = following.columns
        for inputs in self._smoothed(following, moments.reward, columns, len(moments.out), threads):
            self._share_cells(partial(interpolation.expect, inputs, moments), bins, threads)

    def advance(
        self, flow: Flow, scratch: Following, exchange: Exchange, threads: Threads
    ) -> Array:
        """Spread the episodes over the lattice, and from there over the states.

        The tiles add theirs up in between, on the lattice, as sums of smoothed ones are not exact.
        If the lattice is large, it takes some of the columns at a time. Episodes never move to a
        lower column, so by going from the top they land only where all have left.
        """
        transitions = self.transitions
        shared = self._shared_lattice(scratch, exchange)
        footprint, statuses, arrival, filled, all_filled, wanted = shared
        sheet_places = int(footprint.shape[0]) * arrival.window.row_places
        values_in_column = len(statuses) * footprint.nodes + sheet_places
        pitch = columns_at_once(len(flow.mass), flow.mass.shape[1], values_in_column)
        lattice = scratch.buffer("lattice", len(statuses), footprint.nodes, pitch)
        means = transitions.means._replace(footprint=footprint)
        spread = footprint.nodes_in(arrival.sheets)

        for stop in range(flow.active_columns, 0, -pitch):
            columns = range(max(stop - pitch, 0), stop)
            for status, nodes in zip(statuses, lattice, strict=True):
                whole = Part(low=0, high=means.forbidden, first_node=0, lattice=nodes)
                inputs = self._interpolation(status, len(flow.actions), whole)
                states = status * transitions.cells + transitions.cell
                interpolation.advance(inputs._replace(means=means), flow, states, columns)

            exchange.add_up(lattice, all_filled, wanted)

            for status, nodes in zip(statuses, lattice, strict=True):
                spread_from_lattice(
                    arrival, footprint, status, nodes, columns, flow, scratch, threads
                )
            # That has emptied the nodes that it spread, and all must be empty for the next turn.
            lattice[:, filled.start : min(filled.stop, spread.start)] = 0
            lattice[:, max(filled.start, spread.stop) : filled.stop] = 0
        return flow.mass

    def least_cost(self, following: Following, least: Array, threads: Threads) -> None:
        least[:] = 0

    def cheapest(self, states: int) -> Array:
        of_cell = self._cheapest_of_cells
        of_state = np.full(states, -1, np.int32).reshape(len(self.transitions.acting), -1)
        of_state[:, self.transitions.place] = np.where(self.transitions.acting, of_cell, -1)
        return of_state.ravel()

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

    @cached_property
    def _cheapest_of_cells(self) -> Array:
        """The cheapest action that each cell allows."""
        means = self.transitions.means
        order = self._actions_by_cost
        cheapest = np.empty(len(means.position), np.int32)
        waiting = np.arange(len(cheapest))
        for actions in order.T:
            cheapest[waiting] = actions[waiting % len(order)]
            waiting = waiting[means.position[waiting, cheapest[waiting], 0] == means.forbidden]
        return cheapest

    @property
    def _acting_statuses(self) -> list[int]:
        return list(np.flatnonzero(self.transitions.acting.any(axis=1)).tolist())

    def _shared_lattice(self, scratch: Following, exchange: Exchange) -> _SharedLattice:
        """Agree on it with the other tiles, and keep it until any tile's operator changes."""
        if scratch.kept:
            return cast(_SharedLattice, scratch.kept)
        own = self.transitions.means.footprint
        tiles = exchange.gather((own.lines(), self._acting_statuses))
        footprint = union([lines for lines, acting in tiles if acting] or [tiles[0][0]])
        statuses = sorted({status for _, acting in tiles for status in acting}) or [0]
        arrival = arrival_from(self.transitions, footprint.box)
        first = own.first[0] - footprint.first[0]
        filled = range(first, first + own.shape[0]) if self._acting_statuses else range(0)
        shared = _SharedLattice(
            footprint=footprint,
            statuses=statuses,
            arrival=arrival,
            filled=footprint.nodes_in(filled),
            all_filled=exchange.gather(footprint.nodes_in(filled)),
            wanted=exchange.gather(footprint.nodes_in(arrival.sheets)),
        )
        scratch.kept = shared
        return shared

    def _smoothed(
        self, following: Following, reward: Array, columns: range, states: int, threads: Threads
    ) -> Iterator[Interpolation]:
        """Smooth some `columns` onto each part of the lattice, for each status that acts.

        They all share one array, so each result is valid only until the next.
        """
        transitions = self.transitions
        values = following.whole()
        for status in self._acting_statuses:
            entering = Entering(
                stretches=transitions.window.stretches,
                leads=transitions.window.leads[status],
                cells=transitions.cells,
                values=frozen(values.reshape(-1)[columns.start :]),
                pitch=values.shape[1],
                reward=frozen(reward[columns.start : columns.stop], values.dtype),
            )
            for part in smoothed_parts(transitions, entering, states, following, threads):
                yield self._interpolation(status, states, part)

    def _interpolation(self, status: int, states: int, part: Part) -> Interpolation:
        transitions = self.transitions
        return Interpolation(
            means=transitions.means,
            acting=transitions.acting[status],
            place=transitions.place,
            first_state=status * (states // len(transitions.acting)),
            cost=transitions.cost,
            order=self._actions_by_cost,
            cost_step=transitions.cost_step,
            least_shift=transitions.least_shift,
            part=part,
        )

    def _share_cells(self, work: Callable[[int, int], None], reads: int, threads: Threads) -> None:
        """Call work(start, stop) on all cells. Each interpolates the lattice `reads` times."""
        terms_of_cell = reads * self.transitions.means.terms
        threads.share(work, len(self.transitions.cell), 1 + TERMS_PER_THREAD // terms_of_cell)
