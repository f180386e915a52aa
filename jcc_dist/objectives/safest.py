"""The highest probability of a safe episode. The presolve finds its policy, with no search."""

import math
from typing import Any

from jcc_dist.objectives.evaluation import MASS, Acceptance, Evaluation
from jcc_dist.objectives.objective import Objective


class Safest(Objective):
    """Maximises P(safe)."""

    name = "safest"
    budgeted = False
    keys = ()
    learnable = True

    def reward(self, column: Any, safe: Any, cost: Any, bonus: float = 0.0) -> Any:
        """A safe episode earns 1, whatever it costs."""
        return safe * (1.0 + bonus)

    def acceptances(self, lam: float, tolerance: float, evaluation: Evaluation) -> list[Acceptance]:
        """Every safe episode is accepted, and the value is their probability."""
        return [Acceptance(math.inf, evaluation.safe, min(1.0, float(evaluation.safe[MASS])))]


SAFEST = Safest()
