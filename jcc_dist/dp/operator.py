"""The operator: one step of each pass, whichever way a tile's transitions are held.

Each kind has a file of its own, stored.py and separable.py, and operators.py chooses between them.
"States" are the tile's. An *idle* state ends the episode at once, so it has no action.
"""

from typing import NamedTuple, Protocol

import numpy as np

from jcc_dist.dp.exchange import Exchange
from jcc_dist.dp.flow import Flow
from jcc_dist.dp.following import Following
from jcc_dist.numeric import Array, frozen
from jcc_dist.threads import Threads

TINY = 1e-30  # smaller values become 0, before they decay into slow denormals
NEVER = 2**30  # the least cost, in cost steps, of a goal that cannot be reached


class Floor(NamedTuple):
    """The answers that are known in advance, at budgets too small for any episode to be accepted.

    Each array has one entry for each state.
    """

    until: Array  # the first column that has to be computed
    value: Array  # at all columns below it
    action: Array

    @classmethod
    def none(cls, action: Array) -> "Floor":
        """An empty floor, with which every column is computed."""
        states = len(action)
        return cls(np.zeros(states, np.int32), np.full(states, -np.inf), frozen(action))


class Update(NamedTuple):
    """The arguments of one Bellman update. Columns count from the first of the following values."""

    floor: Floor
    budgeted: bool  # whether a cost moves to a lower column, or else is taken from the value
    stride: int  # cost steps from one budget to the next
    reward: Array  # for each column, of meeting the goal at once; padded to whole vectors
    low: int  # the columns from `low` to below `high` are computed
    high: int
    valid: int  # the first column in which the following step has values
    value: Array  # the result, (states, columns from `first` on); idle states are left alone
    policy: Array  # the actions that attain it, in the same shape
    first: int
    single: bool = False  # whether the whole pass has one column, which is no budget
    # The screen (screen.py) needs the rest.
    steps: int = 0  # how many steps have added their rounding errors to the values
    bonus: float = 0.0  # as in Sweep
    convex: bool = True  # as in Objective


class Moments(NamedTuple):
    """The arguments of one step of a backward evaluation.

    A state has some *channels* for each bin of the cost spent so far. They come in threes: the
    probability, cost and rounded cost of a set of episodes. One left over is the cost of all.
    """

    actions: Array  # the policy, (states, bins)
    stride: int  # cost steps from one bin to the next
    step: float  # the same as a cost
    channels: int
    last: int  # the following step's last bin, which stands for all later ones too
    reward: Array  # (the following step's bins × channels,) for meeting the goal at once
    out: Array  # the result, (states, bins × channels); idle states are left alone


class Operator(Protocol):
    """Applies the transition probabilities P(x′ | x, u) of one tile at one step."""

    @property
    def bounds_cost(self) -> bool:
        """Whether `least_cost` can give more than 0, and so is worth calling."""

    def maximise(self, following: Following, update: Update, threads: Threads) -> None:
        """Write the maximum over u of Σ P(x′ | x, u) · following(x′), with u's cost paid."""

    def expect(self, following: Following, moments: Moments, threads: Threads) -> None:
        """Write the same sum for the given actions, and add their costs to the moments."""

    def advance(
        self, flow: Flow, scratch: Following, exchange: Exchange, threads: Threads
    ) -> Array:
        """The transpose of `expect`: move the episodes one step forward.

        Returns the array that now holds them, which is the flow's `mass` or its `spare`.
        """

    def least_cost(self, following: Following, least: Array, threads: Threads) -> None:
        """Write, for each state, the fewest cost steps in which any episode can meet the goal."""

    def cheapest(self, states: int) -> Array:
        """The cheapest action of each of the tile's `states`, or −1 if it is idle."""

    def work(self, states: int) -> Array:
        """The multiply-adds that one column takes, for each of the tile's `states`."""

    def checksum(self) -> int:
        """A sum over the pairs of state and action. The tiles' total is the same for any cut."""
