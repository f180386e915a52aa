"""Negative costs on a budget axis, along which an episode can only go down.

Costs are rounded first. Let m_k be the least stage cost of step k, and g the least terminal cost,
each taken as 0 if it is positive. Their sum L is the *baseline*: no episode costs less. Step k
then charges c − m_k, and an episode that ends at step τ is charged its terminal cost, less g and
less every m_k from τ on. No charge is negative, and an episode that costs C is charged C − L in
all. So the search works with budgets λ − L, and adds L to what it reports.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jcc_dist.numeric import Array


@dataclass(frozen=True)
class Baseline:
    """The least costs of a model, in whole cost steps. All are 0 unless some cost is negative."""

    stages: Array  # (horizon,) each m_k
    terminal: int
    cost_step: float

    @property
    def cost(self) -> float:
        """L, as a cost."""
        return float((self.stages.sum() + self.terminal) * self.cost_step)

    @cached_property
    def end_charges(self) -> Array:
        """For each step and the horizon, what ending there costs on top of the terminal cost."""
        from_step_on = np.cumsum(np.r_[self.stages, self.terminal][::-1])[::-1]
        return -from_step_on * self.cost_step
