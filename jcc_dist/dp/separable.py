"""The operator that stores no matrix: smooth, then read."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import cast

import numpy as np

from jcc_dist.abstraction.kernels.arrival import Arrival, arrival_from, box_round
from jcc_dist.abstraction.kernels.separable import SeparableTransitions, numbering
from jcc_dist.dp import reading
from jcc_dist.dp.flow import Flow
from jcc_dist.dp.following import Exchange, Following
from jcc_dist.dp.operator import Moments, Update
from jcc_dist.dp.smoothing import arrive, smoothed
from jcc_dist.dp.vectors import lanes_for
from jcc_dist.numeric import Array, frozen, unordered_sum
from jcc_dist.threads import Threads

GRAIN = 2**18  # terms that are worth a thread
# The box of all tiles' means, the statuses that act in any, and the rows that each tile wants.
_Arriving = tuple[list[range], list[int], Arrival, list[range]]


@dataclass(frozen=True)
class SeparableOperator:
    transitions: SeparableTransitions
    bounds_cost = False  # Gaussian noise reaches the goal for nothing, if hardly ever

    def maximise(self, following: Following, update: Update, threads: Threads) -> None:
        states, actions = len(update.value), self.transitions.cost.shape[1]
        if update.single:
            for read in self._readings(following, update.reward, range(1), 1, states, threads):
                work = partial(reading.maximise_single, read, update.value, update.policy)
                self._share(work, actions, threads)
            return
        lanes = lanes_for(following.dtype)
        columns = range(update.valid // lanes * lanes, update.high)
        pitch = -(-update.high // lanes) * lanes
        for read in self._readings(following, update.reward, columns, pitch, states, threads):
            work = partial(reading.maximise_columns, read, update)
            self._share(work, actions * pitch // lanes, threads)

    def expect(self, following: Following, moments: Moments, threads: Threads) -> None:
        columns, states = following.columns, len(moments.out)
        for read in self._readings(
            following, moments.reward, columns, len(columns), states, threads
        ):
            self._share(partial(reading.expect, read, moments), moments.actions.shape[1], threads)

    def advance(
        self, flow: Flow, scratch: Following, exchange: Exchange, threads: Threads
    ) -> Array:
        """Tiles add up their episodes on the lattice, as sums of smoothed ones are not exact."""
        transitions, space = self.transitions, scratch.space
        box, statuses, arrival, wants = self._arrival(scratch, exchange)
        shape = len(statuses), *map(len, box)
        scratch.buffer("lattice", *shape, flow.mass.shape[1])  # so that it need not grow
        lattice = scratch.buffer("lattice", *shape, flow.used)
        first, stride = numbering(box)
        means = transitions.means._replace(first=first, stride=stride)
        for status, nodes in zip(statuses, lattice, strict=True):
            read = self._reading(status, len(flow.actions), nodes.reshape(-1, flow.used))
            states = status * space.cells + transitions.cell
            reading.advance(read._replace(means=means), flow, states)
        has = transitions.box[0] if len(transitions.cell) else box[0][:0]
        has = range(has.start - box[0].start, has.stop - box[0].start)
        exchange.add_up(lattice.reshape(len(statuses), len(box[0]), -1), has, wants)
        wanted = lattice[:, arrival.rows.start : arrival.rows.stop]
        for status, nodes in zip(statuses, wanted, strict=True):
            arrive(arrival, status, nodes, flow, scratch, threads)
        lattice[:, has.start : min(has.stop, arrival.rows.start)] = 0
        lattice[:, max(has.start, arrival.rows.stop) : has.stop] = 0
        return flow.mass

    def least(self, following: Following, least: Array, threads: Threads) -> None:
        least[:] = 0

    def cheapest(self, states: int) -> Array:
        means, found = self.transitions.means, np.full(states, -1, np.int32)
        allowed = means.position[:, :, 0] != means.forbidden
        first = np.take_along_axis(allowed, self._order, axis=1).argmax(axis=1)
        action = self._order[np.arange(len(first)) % len(self._order), first]
        for status, acting in enumerate(self.transitions.acting):
            found[self._states(status, states)[acting]] = action[acting]
        return found

    def work(self, states: int) -> Array:
        each = self.transitions.cost.shape[1] * self.transitions.means.terms
        return each * (self.cheapest(states) >= 0)

    def checksum(self) -> int:
        transitions = self.transitions
        costs = unordered_sum(transitions.cost)
        costs *= len(transitions.cell) if len(transitions.cost) == 1 else 1
        return costs + int(transitions.means.position.sum(dtype=np.uint64))

    @cached_property
    def _order(self) -> Array:
        return frozen(np.argsort(self.transitions.cost, axis=1, kind="stable"), np.int32)

    def _arrival(self, scratch: Following, exchange: Exchange) -> _Arriving:
        """Kept for as long as the steps have this operator."""
        if scratch.kept and scratch.kept[0] is self:
            return cast(_Arriving, scratch.kept[1])
        transitions = self.transitions
        tiles = exchange.gather((transitions.box, self._acting))
        box = box_round([box for box, acting in tiles if acting] or [tiles[0][0]])
        statuses = sorted({status for _, acting in tiles for status in acting}) or [0]
        arrival = arrival_from(transitions, box)
        found = box, statuses, arrival, exchange.gather(arrival.rows)
        scratch.kept = self, found
        return found

    @property
    def _acting(self) -> list[int]:
        return list(np.flatnonzero(self.transitions.acting.any(axis=1)).tolist())

    def _reading(self, status: int, states: int, lattice: Array) -> reading.Reading:
        transitions = self.transitions
        costs = transitions.cost, self._order, transitions.cost_step
        return reading.Reading(transitions.means, self._states(status, states), *costs, lattice)

    def _states(self, status: int, states: int) -> Array:
        transitions = self.transitions
        first = status * (states // len(transitions.acting))
        return np.where(transitions.acting[status], first + transitions.place, -1).astype(np.int32)

    def _readings(
        self,
        following: Following,
        reward: Array,
        columns: range,
        pitch: int,
        states: int,
        threads: Threads,
    ) -> Iterator[reading.Reading]:
        """One for each status that acts. They share one array, so each ends with the next."""
        transitions, values = self.transitions, following.whole()
        lattice = following.buffer("lattice", transitions.nodes, pitch)
        for status in self._acting:
            smoothed(transitions, status, following, values, reward, columns, lattice, threads)
            yield self._reading(status, states, lattice)

    def _share(self, work: Callable[[int, int], None], reads: int, threads: Threads) -> None:
        """`reads` is how often each cell reads the lattice."""
        transitions = self.transitions
        threads.share(work, len(transitions.cell), 1 + GRAIN // (reads * transitions.means.terms))
