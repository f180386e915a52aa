"""The classic objective: the least mean cost of all episodes, subject to P(safe) ≥ α."""

import math
from typing import Any

from jcc_dist.objectives.evaluation import Acceptance, Evaluation
from jcc_dist.objectives.objective import Objective


class Classic(Objective):
    """Minimises E[C], through the Lagrangian λ · P(safe) − E[C]."""

    name = "classic"
    budgeted = False
    counts_failures = True
    learnable = True

    def reward(self, column: Any, safe: Any, cost: Any, bonus: float = 0.0) -> Any:
        """A safe episode earns λ, which is the column, and every episode pays its cost."""
        return safe * (column + bonus) - cost

    def acceptances(self, lam: float, tolerance: float, evaluation: Evaluation) -> list[Acceptance]:
        """Every safe episode is accepted."""
        return [Acceptance(limit=math.inf, moments=evaluation.safe, value=evaluation.cost)]


CLASSIC = Classic()
