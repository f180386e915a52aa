"""What one backward pass computes.

With a budget b = λ − cost so far, the safe-optimal Lagrangian needs

    W_N(x, b) = safe(x) · max(b − terminal_cost(x), 0)
    W_k(x, b) = max over u of Σ P(x′ | x, u) · W_{k+1}(x′, b − cost_k(x, u))

and dual(λ) = λα − W_0(start, λ). The classic one has no budget: its columns are separate λ, with
W_N = λ · safe − terminal_cost, and each stage's cost taken from the value.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from jcc_dist.abstraction.model import Model
from jcc_dist.numeric import Array

SLACK = 1e-9  # in cost steps: 0.1 + 0.2 must count as three steps of 0.1


@dataclass(frozen=True)
class Sweep:
    axis: Array  # each column's budget, or its λ
    stride: int  # cost steps from one budget to the next; 0 if the columns are separate λ
    first: int  # episodes start at this column and those above it
    bonus: float  # added to the reward of every safe episode, so that ties go to the safest
    dtype: Any

    @classmethod
    def lattice(cls, model: Model, top: float, bonus: float, dtype: Any) -> "Sweep":
        """Every λ on the cost lattice, from 0 to at least `top`."""
        steps = np.arange(math.ceil(top / model.cost_step - SLACK) + 1)
        return cls(steps * model.cost_step, 1, 0, bonus, dtype)

    @classmethod
    def window(cls, model: Model, lam: float, bonus: float, dtype: Any) -> "Sweep":
        """One λ, with only the budgets that an episode can have left."""
        step = model.stride * model.cost_step
        below = min(math.ceil(lam / step - SLACK), model.largest_shift.sum() // model.stride)
        return cls(lam - step * np.arange(below, -1, -1), model.stride, int(below), bonus, dtype)

    @classmethod
    def classic(cls, lams: Array, bonus: float) -> "Sweep":
        return cls(np.asarray(lams, float), 0, 0, bonus, np.float64)

    @classmethod
    def safest(cls) -> "Sweep":
        """With no budget and a bonus of 1, the value is the highest probability of safety."""
        return cls(np.zeros(1), 1, 0, 1.0, np.float64)

    @property
    def width(self) -> int:
        return len(self.axis)

    def halos(self, model: Model) -> Array:
        """For each step, how many columns below its own a slab reads."""
        shifts = model.largest_shift // self.stride if self.stride else 0 * model.largest_shift
        return np.minimum(shifts, self.width)

    def lowest(self, model: Model) -> Array:
        """For each step and the end, the lowest column that an episode can be in."""
        return np.maximum(self.first - np.r_[0, np.cumsum(self.halos(model))], 0)

    def final(self, goal: Array, terminal: Array, low: int, high: int) -> Array:
        """The value of ending, (states, columns)."""
        axis, goal, terminal = self.axis[low:high], goal[:, None], terminal[:, None]
        if self.stride:
            reward = np.maximum(axis - terminal, 0) if terminal.any() else np.maximum(axis, 0)
            return goal.astype(self.dtype) * (reward + self.bonus).astype(self.dtype)
        return goal * (axis + self.bonus) - terminal
