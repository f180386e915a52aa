"""What a sweep computes: its objective, and the columns of its values.

With a budget b = λ − cost so far, the value W of a state x at step k is

    W_N(x, b) = the objective's reward for ending at x with the budget b
    W_k(x, b) = max over u of Σ P(x′ | x, u) · W_{k+1}(x′, b − cost_k(x, u))

and each column is one budget. An objective without a budget has a column for each λ instead, and
each stage's cost is taken from the value. slab.py carries the recursion out.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from jcc_dist.abstraction.model import Model
from jcc_dist.numeric import Array
from jcc_dist.objectives.objective import Objective
from jcc_dist.objectives.safe_optimal import SAFE_OPTIMAL

SLACK = 1e-9  # in cost steps: 0.1 + 0.2 must count as three steps of 0.1


@dataclass(frozen=True)
class Sweep:
    """The columns of one backward pass, which solves for all of them at once."""

    objective: Objective
    axis: Array  # each column's budget, or its λ
    bonus: float  # added to the reward of every safe episode, so that ties go to the safest
    dtype: Any = np.float64
    stride: int = 0  # cost steps from one column to the next, if they are budgets
    first: int = 0  # episodes start at this column and those above it

    @classmethod
    def lattice(
        cls, objective: Objective, model: Model, top: float, bonus: float, dtype: Any
    ) -> "Sweep":
        """A sweep with a budget for every multiple of the cost step, from 0 to at least `top`."""
        steps = np.arange(math.ceil(top / model.cost_step - SLACK) + 1)
        return cls(objective, steps * model.cost_step, bonus, dtype, stride=1)

    @classmethod
    def window(
        cls, objective: Objective, model: Model, lam: float, bonus: float, dtype: Any
    ) -> "Sweep":
        """A sweep for one λ, with only the budgets that an episode can have left."""
        step = model.stride * model.cost_step
        below = min(math.ceil(lam / step - SLACK), model.largest_shift.sum() // model.stride)
        budgets = lam - step * np.arange(below, -1, -1)
        return cls(objective, budgets, bonus, dtype, stride=model.stride, first=int(below))

    @classmethod
    def safest(cls) -> "Sweep":
        """The sweep whose value is the highest safety: it has no budget, and a bonus of 1."""
        return cls(SAFE_OPTIMAL, np.zeros(1), bonus=1.0, stride=1)

    @property
    def budgeted(self) -> bool:
        return self.objective.budgeted

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.axis)

    def halos(self, model: Model) -> Array:
        """For each step, how many columns below its own a slab reads."""
        if not self.budgeted:
            return np.zeros_like(model.largest_shift)
        return np.minimum(model.largest_shift // self.stride, self.width)

    def lowest(self, model: Model) -> Array:
        """For each step and the end, the lowest column that an episode can be in."""
        return np.maximum(self.first - np.r_[0, np.cumsum(self.halos(model))], 0)

    def final(self, goal: Array, terminal: Array, low: int, high: int) -> Array:
        """The reward for ending in each state, (states, columns from `low` to below `high`).

        `goal` and `terminal` give each state's probability of safety and its terminal cost.
        """
        columns = self.axis[low:high]
        reward = self.objective.reward
        if not self.budgeted:
            return np.asarray(reward(columns, goal[:, None], terminal[:, None], self.bonus))
        # Under a budget only safe episodes earn, so one row serves unless there are terminal costs.
        if_safe = reward(columns, 1.0, terminal[:, None] if terminal.any() else 0.0, self.bonus)
        return np.asarray(goal[:, None].astype(self.dtype) * if_safe.astype(self.dtype))
