"""The rule that mixes two neighbours in λ so that they just reach an aim.

Acceptance is taken from a `Measure`, such as simulation or a proof. The grid's own probabilities
may lie far from that, so they play no part.
"""

import math
from collections.abc import Sequence
from typing import Protocol

from jcc_dist.search.mixture import Answer, Candidate, Mixture
from jcc_dist.search.policy_set import PolicySet
from jcc_dist.search.rounds import WIDE_RATIO, Rule, lambdas_between, search

# The highest λ to try, in units of the safest policy's cost. Beyond it, policies no longer change.
MAX_LAMBDA_FACTOR = 100
INFEASIBLE_LAMBDA_FACTOR = 8  # the same, if the safest policy itself misses the aim
MAX_LADDER = 4  # values of λ that one round tries above all others
# A branch may have this many times the first sweep's budgets, or MIN_BUDGET_LIMIT if more.
MAX_BUDGET_GROWTH = 16
MIN_BUDGET_LIMIT = 20_000
NARROW_GAP = 2e-3  # relative to the value: with this gap, a bracket is narrow enough
MAX_ROUNDS = 3  # that narrow a bracket
FALLBACK_POLICIES = 8  # of the first sweep, which are tried before giving up


class Measure(Protocol):
    """A way to find a policy's acceptance. That of a mixture must be the mean of its members'."""

    def rate(self, candidate: Candidate) -> float:
        """The accepted probability. It is asked again for the same policy, so worth keeping."""

    def reaches(self, candidate: Candidate, aim: float) -> bool:
        """Whether `rate(candidate) >= aim`, or a quicker test that nearly always agrees."""


class Bracketing(Rule):
    """A `Rule` that bisects the solved policies for the two between which the aim lies.

    The constructor solves the first sweep. One object can then be searched for several aims.
    """

    def __init__(
        self, policies: PolicySet, measure: Measure, alpha: float, max_lambda_factor: float
    ) -> None:
        self.policies = policies
        self.measure = measure
        self.max_lambda_factor = max_lambda_factor
        # Budgets one cost step apart are as near as they can usefully be.
        self._finest = 1.001 * policies.model.cost_step if policies.objective.budgeted else 0
        self._aim = alpha
        self._ends = (0.0, math.inf)  # the λ of the latest bracket
        self._begin(alpha)

    def answer_for(self, aim: float) -> Answer | None:
        """The mixture whose measured acceptance is `aim`; None if no policy reaches that."""
        self._aim = aim
        return search(self.policies, self)

    def cheapest_for(self, aim: float) -> Candidate | None:
        """The single policy of the lowest λ that reaches `aim`, or None. It is not evaluated."""
        self._aim = aim
        bracket = self._bracket()
        if bracket:
            low, high = (each.lam for each in bracket)
            if WIDE_RATIO * low + self._finest < high < math.inf:
                self.policies.branch(lambdas_between(low, high, self.policies.breadth))
                bracket = self._bracket()
        return bracket[1] if bracket else None

    def answer(self, new: Sequence[Candidate]) -> Answer | None:
        policies = self.policies
        bracket = self._bracket()
        if bracket is None:
            return None
        low, high = bracket
        self._ends = (low.lam, high.lam)
        share = self._share(low, high)
        policies.evaluate(bracket)
        return policies.answer(Mixture.between(policies.point(low), policies.point(high), share))

    def next_lambdas(self, answer: Answer, rounds: int) -> list[float]:
        policies = self.policies
        low, high = self._ends
        divisible = self._finest < high - low < math.inf
        narrow = answer.gap <= NARROW_GAP * abs(answer.value)
        if narrow or not divisible or rounds == MAX_ROUNDS:
            return []
        return lambdas_between(low, high, policies.breadth)

    def _begin(self, alpha: float) -> None:
        self._solve_first(alpha)
        self._swept = list(self.policies.candidates)
        self._tops: list[Candidate] = []  # the upper ends of earlier brackets

    def _solve_first(self, alpha: float) -> None:
        """Solve the policies among which a bracket for α is likely to lie."""
        self.policies.sweep(self.policies.first_top(alpha))

    def _raised(self, factor: float) -> float:
        """The λ that is this factor above the highest that is solved."""
        return self.policies.candidates[-1].lam * factor

    def _share(self, low: Candidate, high: Candidate) -> float:
        """The weight of `high` in the mixture that just reaches the aim."""
        rise = self.measure.rate(high) - self.measure.rate(low)
        return (self._aim - self.measure.rate(low)) / rise if rise > 0 else 1.0

    def _reaches(self, candidate: Candidate) -> bool:
        return self.measure.reaches(candidate, self._aim)

    def _bracket(self) -> tuple[Candidate, Candidate] | None:
        """Two neighbours in λ, of which the lower misses the aim and the higher reaches it."""
        policies = self.policies
        lowest = policies.candidates[0]
        if self._reaches(lowest):
            return lowest, lowest
        top = self._top()
        if top is None:
            return None
        candidates = policies.candidates
        if top is policies.safest:
            return candidates[-1], top
        low = 0
        high = candidates.index(top)
        while high - low > 1:
            middle = (low + high) // 2
            if self._reaches(candidates[middle]):
                high = middle
            else:
                low = middle
        self._tops.append(candidates[high])
        return candidates[low], candidates[high]

    def _top(self) -> Candidate | None:
        """Some policy that reaches the aim. Ever higher values of λ are solved until one does."""
        policies = self.policies
        tops = [*sorted(self._tops, key=lambda top: top.lam), policies.candidates[-1]]
        while (top := next(filter(self._reaches, tops), None)) is None:
            lambdas = self._higher_lambdas()
            if not lambdas:
                # Off the grid, acceptance need not rise with λ.
                others = self._swept[:: 1 + len(self._swept) // FALLBACK_POLICIES]
                return next(filter(self._reaches, [*others, policies.safest]), None)
            tops = policies.branch(lambdas)
        return top

    def _higher_lambdas(self) -> list[float]:
        """The next values above all that are solved; none if those are high enough."""
        policies = self.policies
        feasible = self._reaches(policies.safest)
        factor = self.max_lambda_factor if feasible else INFEASIBLE_LAMBDA_FACTOR
        # Where λ may become very large, longer steps get there in few rounds.
        growth = 8.0 if factor > 10 * MAX_LAMBDA_FACTOR else 2.0
        count = min(MAX_LADDER, policies.breadth)
        ladder = [self._raised(growth**i) for i in range(1, count + 1)]
        highest = 2 * factor * policies.scale
        return [lam for lam in ladder if lam <= highest and self._affordable(lam)]

    def _affordable(self, lam: float) -> bool:
        """Whether a branch for this λ would have few enough budgets."""
        if not self.policies.objective.budgeted:
            return True
        model = self.policies.model
        budgets = min(lam, model.largest_budget) / model.cost_step
        return budgets <= max(MAX_BUDGET_GROWTH * len(self._swept), MIN_BUDGET_LIMIT)
