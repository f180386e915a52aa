"""A sweep's backward pass, for one tile of the states and one *slab*: a range of the columns.

sweep.py states the recursion. Paying a cost leads to a lower budget, so a slab also reads some
columns below its own, its *halo*, which other workers compute.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jcc_dist.dp.backward import backward, first_alike
from jcc_dist.dp.exchange import Exchange, Traded
from jcc_dist.dp.following import Following
from jcc_dist.dp.operator import Update
from jcc_dist.dp.presolve import Presolve
from jcc_dist.dp.sweep import Sweep
from jcc_dist.dp.vectors import lanes_for
from jcc_dist.numeric import Array
from jcc_dist.threads import Threads


@dataclass(frozen=True)
class Slabs:
    """How the columns of one sweep are divided."""

    edges: tuple[int, ...]  # slab i has the columns from edges[i] to below edges[i + 1]
    lowest: Array  # (horizon + 1,) the lowest column that an episode can be in
    halos: Array  # (horizon,) how many columns below its own a slab reads

    @property
    def count(self) -> int:
        return len(self.edges) - 1

    def has(self, k: int) -> list[range]:
        """The columns that each slab computes at step k."""
        return [range(max(low, self.lowest[k]), high) for low, high in pairwise(self.edges)]

    def wants(self, k: int) -> list[range]:
        """The columns of step k + 1 that each slab reads for that: its own, and its halo."""
        return [
            range(max(own.start - self.halos[k], 0), own.stop) if own else own
            for own in self.has(k)
        ]

    def reads(self, k: int, slab: int) -> range:
        """Those of the columns that one slab wants at step k which an episode can be in."""
        wanted = self.wants(k)[slab]
        return range(max(wanted.start, self.lowest[k + 1]), wanted.stop)


class SolvedStep(NamedTuple):
    """One step's result. Both arrays are (the tile's states, the slab's columns)."""

    value: Array  # NaN in the columns that no episode can be in
    policy: Array  # the type's largest number in an idle state, where the episode is over


class SlabSweep:
    """One worker's part of a sweep: slab number `slab` of the presolved tile."""

    def __init__(
        self,
        presolved: Presolve,
        sweep: Sweep,
        slabs: Slabs,
        slab: int,
        exchange: Exchange,
        threads: Threads,
    ) -> None:
        self._presolved = presolved
        self._sweep = sweep
        self._slabs = slabs
        self._slab = slab
        self._exchange = exchange
        self._threads = threads

        self._low = slabs.edges[slab]
        self._high = slabs.edges[slab + 1]
        # The lowest column of any step's halo. The operator counts columns from here.
        self._base = max(0, self._low - int(slabs.halos.max()))
        read = range(self._base, self._high)
        self._following = Following(presolved.model.space, read, sweep.dtype)

        lanes = lanes_for(sweep.dtype)
        self._reward = np.zeros(math.ceil(len(read) / lanes) * lanes, sweep.dtype)
        self._idle = np.flatnonzero(presolved.tile.idle)
        self._end_charges = presolved.model.baseline.end_charges * sweep.budgeted
        self._idle_values: dict[float, Array] = {}  # for the latest end charge alone

    def from_horizon(self) -> Iterator[tuple[range, SolvedStep]]:
        """Solve all steps, from the last to the first."""
        horizon = self._presolved.model.horizon
        return self.from_step(horizon, self._final(horizon, slice(None)))

    def from_step(self, k: int, value: Array) -> Iterator[tuple[range, SolvedStep]]:
        """Solve the steps before k, given step k's value."""
        presolved = self._presolved
        lowest = self._slabs.lowest
        schedules = (presolved.tile.schedule, presolved.schedule)
        ends = self._end_charges
        return backward(
            self._step,
            SolvedStep(value, policy=np.empty(0)),
            k,
            self._exchange,
            alike=first_alike(*schedules, lowest[:-1], lowest[1:], ends[:-1], ends[1:]),
            unchanged=lambda solved, ahead: np.array_equal(solved.value, ahead.value),
        )

    def _final(self, k: int, states: Array | slice) -> Array:
        """The reward for ending at step k in some of the tile's states."""
        tile = self._presolved.tile
        cost = tile.terminal[states] + self._end_charges[k]
        return self._sweep.final(tile.goal[states], cost, self._low, self._high)

    def _idle_value(self, k: int) -> Array:
        """`_final` for the idle states. Without negative costs, one result serves all steps."""
        charge = self._end_charges[k]
        if charge not in self._idle_values:
            self._idle_values = {charge: self._final(k, self._idle)}
        return self._idle_values[charge]

    def _winning(self, k: int) -> Array:
        """The reward for meeting the goal at step k at no terminal cost, from the base on."""
        reward = self._sweep.final(np.ones(1), self._end_charges[[k]], self._base, self._high)[0]
        self._reward[: len(reward)] = reward
        return self._reward

    def _step(self, k: int, ahead: SolvedStep) -> SolvedStep:
        sweep = self._sweep
        model = self._presolved.model
        base = self._base

        has = self._slabs.has(k + 1)
        wants = self._slabs.wants(k)
        computed_ahead = ahead.value[:, has[self._slab].start - self._low :]
        if not sweep.budgeted or sweep.axis[-1] > 0:  # or every tile's floor answers all
            self._following.pieces = self._exchange.trade(computed_ahead, has, wants)

        own = self._slabs.has(k)[self._slab]
        floor = self._presolved.floor(sweep, k, base)
        value = np.empty(ahead.value.shape, sweep.dtype)
        policy = np.empty(value.shape, model.policy_dtype)
        if own and floor.until.min() < self._high - base:
            update = Update(
                floor=floor,
                budgeted=sweep.budgeted,
                stride=sweep.stride,
                reward=self._winning(k + 1),
                low=own.start - base,
                high=self._high - base,
                valid=wants[self._slab].start - base,
                value=value,
                policy=policy,
                first=self._low - base,
                single=sweep.width == 1 and not sweep.budgeted,
                steps=model.horizon - k,
                bonus=sweep.bonus,
                convex=sweep.objective.convex,
            )
            self._presolved.operator(k).maximise(self._following, update, self._threads)
        else:
            value[:] = floor.value[:, None]
            policy[:] = floor.action[:, None]
        self._following.pieces = Traded([])  # frees the values of step k + 1

        unreachable = slice(own.start - self._low)
        value[:, unreachable] = np.nan
        policy[:, unreachable] = floor.action[:, None]
        value[self._idle] = self._idle_value(k)
        policy[self._idle] = np.iinfo(policy.dtype).max
        return SolvedStep(value, policy)
