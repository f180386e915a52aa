"""The questions that the rest of the package asks of an objective.

docs/extending.md shows how to add one.
"""

from typing import Any, Protocol

from jcc_dist.objectives.evaluation import MASS, Acceptance, Evaluation


class Objective(Protocol):
    """What a policy minimises, told through its Lagrangian for a multiplier λ.

    The constraint asks that episodes of total probability α are *accepted*. Only a safe episode can
    be, and an objective may pass over the dear ones. λ is the price of that constraint.

    A *sweep* is dynamic programming from the last step to the first. It maximises an expected
    reward, and holds several *columns* of it for each state. If the objective is `budgeted`, an
    episode starts with a budget of λ, each column is what may be left of that, and a stage cost
    moves an episode to a lower column. Stage costs are then rounded to whole columns, and all
    costs and budgets are counted from a *baseline* L, so that none is negative. Otherwise each
    column is a value of λ, and a stage cost is taken from the reward.
    """

    name: str
    budgeted: bool
    # A job states exactly one of these keys of [problem]. An objective with none has no search.
    keys: tuple[str, ...] = ("alpha", "lambda")
    convex: bool = True  # whether the reward is convex in the budget, which lets a sweep skip work
    counts_failures: bool = False  # whether the cost of a failed episode matters
    learnable: bool = False  # whether `jcc train` has a learner for it
    # If its value is the mean cost of the dearest accepted episodes: their share of all those.
    tail: float | None = None
    parameters: tuple[float, ...] = ()  # the numbers on which its reward depends, for checkpoints

    def with_tail(self, tail: float | None) -> "Objective":
        """The objective for a job that states this `problem.tail`, or none."""
        return self

    def reward(self, column: Any, safe: Any, cost: Any, bonus: float = 0.0) -> Any:
        """The reward of an episode that is in a column, pays `cost` and ends.

        `safe` is the probability that it is safe. All three are arrays that broadcast, or numbers.
        A safe episode also gets the tiny `bonus`, so that ties go to the safest policy. Once a
        budget is spent, the reward must be `safe * bonus` and nothing more.
        """

    def acceptances(self, lam: float, tolerance: float, evaluation: Evaluation) -> list[Acceptance]:
        """The ways to accept episodes of the policy for λ, which is infinite for the safest.

        The first is the one that the policy itself takes. A cost within `tolerance` equals λ.
        """

    def dual(self, lam: float, optimum: Acceptance, alpha: float) -> float:
        """A lower bound on the value of any policy that accepts α, from the optimum for λ."""
        accepted = float(optimum.moments[MASS])  # the probability of the accepted episodes
        return optimum.value + lam * (alpha - accepted)

    def true_value(self, value: float, accepted: float, baseline: float) -> float:
        """The value for the true costs C, from that for C − L. By default the two are equal."""
        return value
