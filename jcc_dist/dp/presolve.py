"""The presolve: what a tile allows whatever λ is.

One backward pass finds the safest policy, and the least cost at which each state can meet the goal.
A sweep then skips the budgets below that cost, where it takes the safest action (see `Floor`).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from jcc_dist.abstraction.model import Model, Tile
from jcc_dist.dp.backward import backward, first_alike
from jcc_dist.dp.exchange import Exchange
from jcc_dist.dp.following import Following
from jcc_dist.dp.operator import NEVER, Floor, Operator
from jcc_dist.dp.safest_of_grid import GridSafety
from jcc_dist.dp.safest_of_table import TableSafety
from jcc_dist.dp.sweep import Sweep
from jcc_dist.numeric import Array, frozen, unordered_sum
from jcc_dist.threads import Threads


class SafestStep(NamedTuple):
    """The presolve's result at one step. Each array has one entry for each of the tile's states."""

    safety: Array  # the highest probability of meeting the goal
    action: Array  # the one that attains it
    least: Array | None  # no episode from there meets the goal in fewer cost steps; None for 0


@dataclass(frozen=True)
class Presolve:
    """A presolved tile, which is all that a worker needs for the later passes."""

    model: Model
    tile: Tile
    operators: Sequence[Operator]  # one for each of the tile's transitions
    safest: Sequence[SafestStep]  # the distinct ones, from the last step to the first
    schedule: Array  # (horizon,) which of `safest` each step has

    def operator(self, k: int) -> Operator:
        return self.operators[self.tile.schedule[k]]

    def safest_at(self, k: int) -> SafestStep:
        return self.safest[self.schedule[k]]

    def floor(self, sweep: Sweep, k: int, base: int = 0) -> Floor:
        """Step k's answers where no episode can be accepted, with columns counted from `base`.

        Only the bonus can be earned there, so the safest action is best. Without a bonus all
        actions tie, and the cheapest wins.
        """
        safety, action, least = self.safest_at(k)
        if not sweep.budgeted:
            return Floor.none(action)
        if not sweep.bonus:
            action = self.operator(k).cheapest(len(safety)).astype(action.dtype)
        least_cost: Array | float = 0.0
        if least is not None:
            least_cost = np.where(least < NEVER, least * self.model.cost_step, np.inf)
        until = np.empty(len(safety), np.int32)
        until[:] = np.searchsorted(sweep.axis, least_cost, side="right") - base
        return Floor(until, (sweep.bonus * safety).astype(sweep.dtype), frozen(action))

    def work(self, sweep: Sweep) -> Array:
        """The multiply-adds of each column over all steps, counting the states above the floor."""
        lowest = sweep.lowest(self.model)[:-1]
        work_of_state = self.operators[0].work(len(self.tile.goal))
        beginning_at = np.zeros(sweep.width + 1)  # the work of the states whose floor ends there
        steps, repeats = np.unique(first_alike(self.schedule, lowest), return_counts=True)
        for k, count in zip(steps.tolist(), repeats.tolist(), strict=True):
            first = self.floor(sweep, k).until.clip(lowest[k], sweep.width)
            beginning_at += count * np.bincount(first, work_of_state, len(beginning_at))
        return np.cumsum(beginning_at)[:-1]

    def checksum(self) -> int:
        """A sum over the tile's pairs and states. The tiles' total is the same for any cut."""
        uses = np.bincount(self.tile.schedule).tolist()
        moves = sum(n * each.checksum() for n, each in zip(uses, self.operators, strict=True))
        ends = (self.tile.goal, self.tile.terminal, self.safest[-1].safety)
        return moves + sum(map(unordered_sum, ends))


class SafetyRecursion(Protocol):
    """A way to find the safest policy. Its values are (the tile's states, any columns)."""

    def final(self) -> Array:
        """The values at the horizon."""

    def step(self, k: int, following: Following, ahead: Array) -> tuple[Array, Array]:
        """The values and actions at step k. `ahead` is the tile's own part of `following`."""

    def safety(self, value: Array) -> Array:
        """Each state's probability of meeting the goal."""


class _Carried(NamedTuple):
    """What the pass carries from one step to the one before."""

    value: Array  # of the SafetyRecursion
    action: Array
    least: Array | None  # (states, 1)

    def equals(self, other: "_Carried") -> bool:
        return np.array_equal(self.value, other.value) and bool(np.all(self.least == other.least))


def presolve(
    model: Model, tile: Tile, operators: Sequence[Operator], exchange: Exchange, threads: Threads
) -> Presolve:
    """Presolve one tile, while the other workers of `exchange` presolve theirs."""
    recursion: SafetyRecursion
    if model.exact:
        recursion = TableSafety(model, tile, threads)
    else:
        recursion = GridSafety(model, tile, operators, threads)
    least_cost = _LeastCost(model, tile, operators, exchange, threads)
    carried = _Carried(recursion.final(), action=np.empty(0), least=least_cost.final())
    following = Following(model.space, range(carried.value.shape[1]), float)

    def step(k: int, ahead: _Carried) -> _Carried:
        following.pieces = exchange.trade(ahead.value)
        value, action = recursion.step(k, following, ahead.value)
        least = None if ahead.least is None else least_cost.step(k, ahead.least)
        return _Carried(value, action, least)

    alike = first_alike(tile.schedule)
    results = backward(
        step, carried, model.horizon, exchange, alike=alike, unchanged=_Carried.equals
    )
    safest: list[SafestStep] = []
    schedule = np.empty(model.horizon, np.int64)
    for steps, carried in results:
        schedule[steps.start : steps.stop] = len(safest)
        least = None if carried.least is None else carried.least[:, 0]
        safest.append(SafestStep(recursion.safety(carried.value), carried.action, least))
    return Presolve(model, tile, operators, safest, schedule)


@dataclass
class _LeastCost:
    """The fewest cost steps in which the luckiest episode meets the goal, (states, 1):

    L_k(x) = min over u, and over the x′ that it may lead to, of cost_k(x, u) + L_{k+1}(x′)
    """

    model: Model
    tile: Tile
    operators: Sequence[Operator]
    exchange: Exchange
    threads: Threads
    _last_inputs: object = None

    def final(self) -> Array | None:
        """None if the operators know no better bound than 0."""
        if not self.operators[0].bounds_cost:
            return None
        charge = self.tile.terminal + self.model.baseline.end_charges[-1]  # the least of any step
        terminal = np.floor(charge / self.model.cost_step).clip(0, NEVER - 1)
        return np.where(self.tile.goal > 0, terminal, NEVER).astype(np.int32)[:, None]

    def step(self, k: int, ahead: Array) -> Array:
        following = Following(self.model.space, range(1), ahead.dtype)
        following.pieces = self.exchange.trade(ahead)

        # These values settle long before the safety does, and the same inputs give the same result.
        which = self.tile.schedule[k]
        inputs = (which, [piece.values.tobytes() for piece in following.pieces])
        if inputs == self._last_inputs:
            return ahead
        self._last_inputs = inputs

        least = ahead.copy()
        self.operators[which].least_cost(following, least[:, 0], self.threads)
        return least
