"""The finite model that every problem becomes.

The model can be too large for one process, so it has three parts. An `Abstraction` is the recipe.
Each worker uses it to build a `Tile`, the transitions and costs of some states. The `Model` is the
outline that every process knows, put together from each tile's `Extent`.

A *shift* is a stage cost rounded to whole cost steps: the distance that it moves the budget. A
tile is built with shifts of either sign, and is solved with them counted from the `Baseline`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from jcc_dist.abstraction.baseline import Baseline
from jcc_dist.abstraction.space import Space, Start
from jcc_dist.numeric import Array, alike_in
from jcc_dist.threads import Threads

Built = Callable[[float], None]  # is told the share of some work that is done so far


class Transitions(Protocol):
    """The actions of a tile's states at one step, with their costs and their successors."""

    @property
    def nodes(self) -> int:
        """The number of nodes in its lattice of means, or 0 if the kernel is a stored matrix."""

    def reads(self, space: Space) -> Array:
        """For each row of the whole model, whether it may hold a successor of these states."""

    def shifts(self) -> Array:
        """A few numbers with the same extremes and greatest common divisor as all the shifts."""

    def above(self, least: int) -> "Transitions":
        """The same transitions with `least` taken from every shift, and none left below 0."""

    def largest_cost(self) -> float:
        """The largest absolute stage cost."""

    def costs(self, states: slice, actions: int) -> Array:
        """The stage costs of one status's states, as (states or 1, actions).

        The cost is infinite for an action that a state does not have.
        """

    def charges(self, by_state: bool) -> tuple[Array, Array, Array]:
        """The state, the action and the shift of each pair, as three arrays of one length.

        Unless `by_state`, the states mean nothing, and pairs that repeat another may be left out.
        """


@dataclass(frozen=True)
class Tile:
    """The part of a model in some rows.

    `goal`, `terminal` and `idle` have one entry for each of the tile's own states.
    """

    space: Space
    rows: range
    goal: Array  # the probability that an episode which ends there is safe
    terminal: Array  # what an episode which ends there pays
    idle: Array  # whether an episode ends there at once
    stuck: Array  # the idle states that no episode may reach, as every action is forbidden
    transitions: Sequence[Transitions]  # the distinct ones
    schedule: Array  # (horizon,) which of them each step has

    def above(self, baseline: Baseline) -> "Tile":
        """The same tile with each step's shifts counted from that step's least."""
        firsts, schedule = np.unique(alike_in(self.schedule, baseline.stages), return_inverse=True)
        distinct = zip(
            self.schedule[firsts].tolist(), baseline.stages[firsts].tolist(), strict=True
        )
        transitions = [self.transitions[which].above(least) for which, least in distinct]
        return replace(self, transitions=transitions, schedule=schedule)


class Draft(Protocol):
    """What one worker has built of a model before that is cut into tiles."""

    @property
    def row_work(self) -> Array:
        """The work that it has found in each row. Tiles share the total of all drafts evenly."""

    def part(self, rows: range) -> Any:
        """The part of this draft that the tile of these rows takes."""


class RowWork(NamedTuple):
    """A `Draft` for a model whose tiles are quick to build alone."""

    row_work: Array

    def part(self, rows: range) -> None:
        return None


class Abstraction(Protocol):
    """How to make any tile of a model. It is small enough to send to every worker."""

    @property
    def space(self) -> Space: ...

    @property
    def start(self) -> Start: ...

    @property
    def actions(self) -> int: ...

    @property
    def cost_step(self) -> float: ...

    @property
    def exact(self) -> bool:
        """Whether the model is the problem itself, and so deserves float64."""

    @property
    def budgeted(self) -> bool:
        """Whether its objective has a budget. Any other takes negative costs as they are."""

    def draft(self, number: int, workers: int, threads: Threads, built: Built) -> Draft:
        """Do the share of worker `number` of all that can be built before the tiles are known."""

    def tile(self, rows: range, threads: Threads, built: Built, parts: Sequence[Any] = ()) -> Tile:
        """Build the tile of these rows: from the `parts` of all drafts, if there are any."""

    def dead_end(self, state: int, k: int) -> str:
        """The message for a stuck state that step k can reach."""


class Extent(NamedTuple):
    """What the model's outline needs to know of a tile."""

    least_shift: Array  # (horizon,) at most 0
    largest_shift: Array  # (horizon,) at least 0
    divisor: int  # the greatest common divisor of the shifts
    largest_cost: Array  # (horizon,) the largest absolute stage cost
    least_terminal: float  # of a safe episode, and at most 0
    largest_terminal: float  # the largest absolute terminal cost
    nodes: int  # in the largest lattice of means

    @classmethod
    def of(cls, tile: Tile) -> "Extent":
        shifts = [each.shifts() for each in tile.transitions]
        least_shifts = np.array([each.min(initial=0) for each in shifts], np.int64)
        largest_shifts = np.array([each.max(initial=0) for each in shifts], np.int64)
        largest_costs = np.array([each.largest_cost() for each in tile.transitions])
        return cls(
            least_shift=least_shifts[tile.schedule],
            largest_shift=largest_shifts[tile.schedule],
            divisor=int(np.gcd.reduce([np.gcd.reduce(each) for each in shifts])),
            largest_cost=largest_costs[tile.schedule],
            least_terminal=float(tile.terminal.min(initial=0, where=tile.goal > 0)),
            largest_terminal=float(np.abs(tile.terminal).max()),
            nodes=max(each.nodes for each in tile.transitions),
        )


@dataclass(frozen=True)
class Model:
    """What every process knows of a model."""

    space: Space
    start: Start
    actions: int
    cost_step: float
    exact: bool
    baseline: Baseline
    largest_shift: Array  # (horizon,) the most cost steps that one action spends
    stride: int  # the greatest common divisor of the shifts, so spent cost is a multiple of it
    largest_cost: float  # bounds every episode's absolute cost; 1 if nothing costs, as a scale
    nodes: int  # in the largest lattice of means of any tile

    @classmethod
    def of(cls, source: Abstraction, tiles: Sequence[Extent]) -> "Model":
        stage_costs = np.max([tile.largest_cost for tile in tiles], axis=0)
        terminal_cost = max(tile.largest_terminal for tile in tiles)
        baseline = _baseline_of(source, tiles)
        return cls(
            space=source.space,
            start=source.start,
            actions=source.actions,
            cost_step=source.cost_step,
            exact=source.exact,
            baseline=baseline,
            largest_shift=np.max([tile.largest_shift for tile in tiles], axis=0) - baseline.stages,
            stride=int(np.gcd.reduce([tile.divisor for tile in tiles])) or 1,
            largest_cost=float(np.cumsum(stage_costs)[-1] + terminal_cost) or 1.0,
            nodes=max(tile.nodes for tile in tiles),
        )

    @property
    def horizon(self) -> int:
        return len(self.largest_shift)

    @property
    def largest_budget(self) -> float:
        """No episode is charged more than this in all."""
        return self.largest_cost - self.baseline.cost

    @property
    def states(self) -> int:
        return self.space.states

    @property
    def dtype(self) -> Any:
        """The type in which values are computed, unless a large λ needs more precision."""
        return np.dtype(np.float64 if self.exact else np.float32)

    @property
    def policy_dtype(self) -> Any:
        """The narrowest type whose largest number is free to mean "no action"."""
        return np.min_scalar_type(self.actions)


def _baseline_of(source: Abstraction, tiles: Sequence[Extent]) -> Baseline:
    stages = np.min([tile.least_shift for tile in tiles], axis=0)
    if not source.budgeted:
        return Baseline(np.zeros_like(stages), terminal=0, cost_step=source.cost_step)
    terminal = math.floor(min(tile.least_terminal for tile in tiles) / source.cost_step)
    return Baseline(stages, terminal, source.cost_step)
