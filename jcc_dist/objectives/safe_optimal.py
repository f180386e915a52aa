"""The paper's objective: the least expected cost of the accepted episodes.

It minimises E[a·C] subject to E[a·safe] = α, where C is an episode's cost, and the solver also
chooses a ∈ [0, 1] for each episode. The Lagrangian accepts a safe episode if it costs less than λ.
"""

import math
from typing import Any

import numpy as np

from jcc_dist.objectives.evaluation import ROUNDED, Acceptance, Evaluation
from jcc_dist.objectives.objective import Objective


class SafeOptimal(Objective):
    """Minimises E[a·C], through the Lagrangian E[safe · (λ − C)⁺]."""

    name = "safe-optimal"
    budgeted = True
    learnable = True

    def reward(self, column: Any, safe: Any, cost: Any, bonus: float = 0.0) -> Any:
        """A safe episode keeps what is left of its budget."""
        return safe * (np.maximum(column - cost, 0) + bonus)

    def acceptances(self, lam: float, tolerance: float, evaluation: Evaluation) -> list[Acceptance]:
        """Accept the safe episodes that cost less than λ, or at most λ, or all of them, or none."""
        sets = [(math.inf, evaluation.safe), (-1.0, np.zeros(3))]
        if lam < math.inf:
            near = [(lam - tolerance, evaluation.below), (lam + tolerance, evaluation.within)]
            sets = near + sets
        return [Acceptance(limit, moments, float(moments[ROUNDED])) for limit, moments in sets]

    def true_value(self, value: float, accepted: float, baseline: float) -> float:
        """E[a·C] is E[a·(C − L)] + E[a]·L."""
        return value + accepted * baseline


SAFE_OPTIMAL = SafeOptimal()
