"""A finite system, and the problem that a job poses on it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jcc_dist.job.objects import TableObject
from jcc_dist.numeric import Array
from jcc_dist.problem.specification import FREE, TARGET, UNSAFE, Specification
from jcc_dist.problem.task import Task


@dataclass(frozen=True)
class Table(TableObject):
    """Transitions, grouped by pair of state and action. Pairs are sorted by state, then action."""

    states: list[str]
    actions: list[str]
    state: Array  # (pairs,) index into `states`
    action: Array  # (pairs,) index into `actions`
    cost: Array  # (pairs,) the smallest of the pair's outcome costs
    first: Array  # (pairs + 1,) each pair's range of outcomes in the next three
    next_state: Array  # (rows,) ascending within a pair; repeated only with another cost
    probability: Array  # (rows,) positive; a pair's sum to 1
    outcome_cost: Array  # (rows,) ascending within a next state

    @property
    def pair(self) -> Array:
        """(rows,) the pair that each outcome belongs to."""
        return np.repeat(np.arange(len(self.state)), np.diff(self.first))


def expand_ranges(first: Array, counts: Array) -> tuple[Array, Array]:
    """List the members of the ranges [first, first + count): each one's range, and its value."""
    owner = np.repeat(np.arange(len(first)), counts)
    return owner, np.arange(len(owner)) + (first - np.cumsum(counts) + counts)[owner]


@dataclass(frozen=True)
class TableProblem:
    """A table with its goal. States x and inputs u are indices into the table's names."""

    spec: Specification
    table: Table
    start_weights: Array  # (states,) the probability of beginning in each
    unsafe: Array  # (states,) bool
    target: Array  # (states,) bool
    terminal: Array  # (states,) terminal costs
    task: Task | None = None

    @property
    def start(self) -> int:
        """The likeliest first state."""
        return int(self.start_weights.argmax())

    def starts(self, n: int, rng: np.random.Generator) -> Array:
        if self.start_weights[self.start] == 1:
            return np.full(n, self.start)
        return rng.choice(len(self.start_weights), n, p=self.start_weights)

    def event_at(self, x: Array) -> Array:
        """Whether arriving in each state is FREE, reaches the TARGET, or is UNSAFE."""
        ends = self.target[x] & (self.spec.goal == "reach-avoid")
        return np.where(self.unsafe[x], UNSAFE, np.where(ends, TARGET, FREE))

    def transition(
        self, x: Array, u: Array, k: int, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """One random step: the next states, their events, and what each outcome costs."""
        pair = self.pair_of(x, u)
        first = self.table.first[pair]
        last = self.table.first[pair + 1] - 1
        level = self._cumulative[first] + rng.random(len(x))
        row = np.clip(np.searchsorted(self._cumulative, level, side="right") - 1, first, last)
        following = self.table.next_state[row]
        return following, self.event_at(following), self.table.outcome_cost[row]

    def safe_at_end(self, x: Array) -> Array:
        """Whether an episode that is still running in each state at the last step is safe."""
        if self.spec.goal == "reach-avoid":
            return np.zeros(len(x), bool)
        return self.target[x] | (not self.target.any())

    def terminal_cost(self, x: Array) -> Array:
        return self.terminal[x]

    def pair_of(self, x: Array, u: Array) -> Array:
        """The number of each pair of a state and one of its actions."""
        return np.searchsorted(self._pair_keys, x.astype(np.int64) * len(self.table.actions) + u)

    @cached_property
    def _pair_keys(self) -> Array:
        return self.table.state.astype(np.int64) * len(self.table.actions) + self.table.action

    @cached_property
    def _cumulative(self) -> Array:
        return np.r_[0.0, np.cumsum(self.table.probability)]
