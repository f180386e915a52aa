"""Conditional value-at-risk: the least mean cost of the dearest share β of the accepted episodes.

With a ∈ [0, 1] the acceptance of a safe episode and C its cost, that mean is

    min over t of  t + E[a·(C − t)⁺] / (αβ),    subject to E[a] = α.

For one *threshold* t this is the safe-optimal problem with the *excess* (C − t)⁺ as its cost. With
a multiplier m, a safe episode earns (m − (C − t)⁺)⁺. That is clip(b, 0, m) for the budget
b = t + m − C, so m is a *cap* on the reward. As under safe-optimal, the budget with which an
episode starts is called λ, and is the highest cost that is accepted. search/tail/ finds t and m.
"""

from typing import Any

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.objectives.objective import Objective
from jcc_dist.objectives.safe_optimal import SafeOptimal

# Below the threshold, cost does not count. So that it is not wasted there, saving a whole
# episode's cost earns this share of the bonus for being safe.
SAVING_BONUS = 0.01


class Cvar(SafeOptimal):
    """It accepts episodes as safe-optimal does. Its sweeps have the reward of `CappedBudget`."""

    name = "cvar"
    keys = ("alpha",)
    convex = False
    learnable = False

    def __init__(self, tail: float) -> None:
        self.tail = tail

    def with_tail(self, tail: float | None) -> Objective:
        return self if tail is None else Cvar(tail)

    def true_value(self, value: float, accepted: float, baseline: float) -> float:
        """The mean of C over any episodes is their mean of C − L, plus L."""
        return value + baseline


class CappedBudget(SafeOptimal):
    """What one sweep maximises for `Cvar`. `scale` is a typical episode's cost.

    A cap of 0 would leave nothing to earn. It stands for the limit of small caps instead, in which
    a safe episode earns `scale` if it has any budget left.
    """

    name = "capped"
    convex = False

    def __init__(self, cap: float, scale: float) -> None:
        self.cap = cap
        self.scale = scale
        self.parameters = (cap, scale)

    def reward(self, column: Any, safe: Any, cost: Any, bonus: float = 0.0) -> Any:
        """A safe episode keeps what is left of its budget, up to the cap."""
        left = np.maximum(column - cost, 0)
        earned = np.minimum(left, self.cap) if self.cap else self.scale * (left > 0)
        saved = np.maximum(left - self.cap, 0) / self.scale
        return safe * (earned + bonus * (1 + SAVING_BONUS * saved))


def threshold_of(costs: Array, tail: float) -> float:
    """The least of these costs that no more than a share `tail` of them exceed."""
    return float(np.quantile(costs, 1 - tail, method="inverted_cdf"))


def tail_terms(costs: Array, tail: float | None) -> Array:
    """A term for each cost, whose mean is that of the dearest share `tail` of them.

    The terms are t + (C − t)⁺/β, and so their variance also gives that mean's standard error.
    Without a tail, they are the costs themselves.
    """
    if tail is None or not len(costs):
        return costs
    threshold = threshold_of(costs, tail)
    excess = np.maximum(costs - threshold, 0)
    return threshold + (excess / tail if tail else excess)


CVAR = Cvar(tail=1.0)
