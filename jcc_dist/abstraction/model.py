"""The finite model that every problem becomes: its outline, and the tiles that hold the rest."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from jcc_dist.abstraction.space import Space, Start
from jcc_dist.numeric import Array
from jcc_dist.threads import Threads


class Transitions(Protocol):
    """What a tile's states can do at one step, and where it leads."""

    @property
    def nodes(self) -> int:
        """Of its lattice of means, if it has one."""

    def reads(self, space: Space) -> Array:
        """For each row, whether it holds a successor."""

    def shifts(self) -> Array:
        """Rounded costs, in cost steps. Their largest and their divisors are those of all."""

    def largest_cost(self) -> float:
        """In size."""

    def costs(self, states: slice, actions: int) -> Array:
        """Of one status's states, (states or 1, actions); infinite for a pair that is not there."""

    def charges(self, by_state: bool) -> tuple[Array, Array, Array]:
        """States, actions and rounded costs. Unless `by_state`, repeats may be left out."""


@dataclass(frozen=True)
class Tile:
    """The part of a model in some rows. Its arrays are over its own states."""

    space: Space
    rows: range
    goal: Array  # the probability that an episode which ends there is safe
    terminal: Array  # what an episode which ends there pays
    idle: Array  # whether an episode ends there at once
    stuck: Array  # the idle states that no episode may reach, as every action is forbidden
    transitions: Sequence[Transitions]  # the distinct ones
    schedule: Array  # (horizon,) which of them each step has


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

    def row_work(self) -> Array:
        """For each row, its work relative to the others'."""

    def tile(self, rows: range, threads: Threads, built: Callable[[float], None]) -> Tile:
        """`built` is told what share is done."""

    def dead_end(self, state: int, k: int) -> str:
        """The message for a stuck state that step k can reach."""


class Extent(NamedTuple):
    """What the model's outline needs to know of a tile."""

    largest_shift: Array  # (horizon,)
    divisor: int
    largest_cost: Array  # (horizon,)
    largest_terminal: float
    nodes: int

    @classmethod
    def of(cls, tile: Tile) -> "Extent":
        shifts = [each.shifts() for each in tile.transitions]
        return cls(
            np.array([each.max(initial=0) for each in shifts], np.int64)[tile.schedule],
            int(np.gcd.reduce([np.gcd.reduce(each) for each in shifts])),
            np.array([each.largest_cost() for each in tile.transitions])[tile.schedule],
            float(np.abs(tile.terminal).max()),
            max(each.nodes for each in tile.transitions),
        )


@dataclass(frozen=True)
class Model:
    """What every process knows of a model."""

    space: Space
    start: Start
    actions: int
    cost_step: float
    exact: bool
    largest_shift: Array  # for each step, the most cost steps that one action spends
    stride: int  # the most cost steps that divide every shift: spent cost is always a multiple
    largest_cost: float  # no episode's is larger in size; 1 if there is none, to serve as a scale
    nodes: int  # the most that a tile's lattice of means has

    @classmethod
    def of(cls, source: Abstraction, tiles: Sequence[Extent]) -> "Model":
        shifts, divisors, stages, terminals, nodes = zip(*tiles, strict=True)
        largest = float(np.cumsum(np.max(stages, axis=0))[-1] + max(terminals)) or 1.0
        outline = source.space, source.start, source.actions, source.cost_step, source.exact
        costs = np.max(shifts, axis=0), int(np.gcd.reduce(divisors)) or 1, largest
        return cls(*outline, *costs, max(nodes))

    @property
    def horizon(self) -> int:
        return len(self.largest_shift)

    @property
    def states(self) -> int:
        return self.space.states

    @property
    def dtype(self) -> Any:
        """Of values, unless a large λ asks for more."""
        return np.dtype(np.float64 if self.exact else np.float32)

    @property
    def policy_dtype(self) -> Any:
        """The narrowest type whose largest number is free to mean "no action"."""
        return np.min_scalar_type(self.actions)
