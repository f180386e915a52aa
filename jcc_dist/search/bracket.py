"""Two neighbours in λ whose mixture just reaches an aim, by any measure of acceptance."""

import math
from typing import Protocol

from jcc_dist.search.dual import Answer, spread
from jcc_dist.search.mixture import Candidate, Mixture
from jcc_dist.search.policy_set import PolicySet

FURTHEST = 100  # times the safest policy's cost: beyond this λ, policies no longer change
FURTHEST_IN_VAIN = 8  # the same, if the safest policy itself misses the aim
MOST_GROWTH, FEW_BUDGETS = 16, 20_000  # a budget axis may outgrow the first so far, or be so short
REFINED, MOST_REFINEMENTS = 2e-3, 3  # the relative gap at which a wide bracket is narrow enough
SCANNED = 8  # policies of the first sweep that are tried before giving up


class Measure(Protocol):
    """A policy's acceptance. A mixture's must be the mean of its members'."""

    def rate(self, candidate: Candidate) -> float:
        """Asked again for the same policy, so worth remembering."""

    def reaches(self, candidate: Candidate, aim: float) -> bool:
        """`rate(candidate) >= aim`, or a quicker test that nearly always agrees."""


class Bracketing:
    """Makes the first sweep. The grid's own probabilities may lie far below the aim."""

    def __init__(
        self, policies: PolicySet, measure: Measure, alpha: float, furthest: float = FURTHEST
    ) -> None:
        self.policies, self.measure, self.furthest = policies, measure, furthest
        policies.sweep(policies.reach_for(alpha))
        self._swept = list(policies.candidates)
        self._tops: list[Candidate] = []  # the upper ends of earlier brackets

    def mixture_for(self, aim: float) -> Mixture | None:
        """None if no policy reaches the aim."""
        policies, rate = self.policies, self.measure.rate
        for refinements in range(MOST_REFINEMENTS + 1):
            if (bracket := self._bracket(aim)) is None:
                return None
            low, high = bracket
            rise = rate(high) - rate(low)
            policies.evaluate(bracket)
            share = (aim - rate(low)) / rise if rise > 0 else 1.0
            mixture = Mixture.between(policies.point(low), policies.point(high), share)
            step = 0 if policies.classic else 1.001 * policies.model.cost_step
            narrow = not step < high.lam - low.lam < math.inf
            close = policies.gap(mixture) <= REFINED * abs(mixture.value)
            if narrow or close or refinements == MOST_REFINEMENTS:
                break
            policies.record(*answer_of(policies, mixture))
            policies.branch(spread(low.lam, high.lam, policies.breadth))
        return mixture

    def _bracket(self, aim: float) -> tuple[Candidate, Candidate] | None:
        """Neighbours, of which the lower misses the aim and the higher reaches it."""
        policies, reaches = self.policies, self.measure.reaches
        if reaches(policies.candidates[0], aim):
            return policies.candidates[0], policies.candidates[0]
        if (top := self._top(aim)) is None:
            return None
        if top is policies.safest:
            return policies.candidates[-1], top
        low, high = 0, policies.candidates.index(top)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (
                (low, middle) if reaches(policies.candidates[middle], aim) else (middle, high)
            )
        self._tops.append(policies.candidates[high])
        return policies.candidates[low], policies.candidates[high]

    def _top(self, aim: float) -> Candidate | None:
        """Some policy that reaches the aim, with as low a λ as is known."""
        policies, reaches = self.policies, self.measure.reaches
        tops = [*sorted(self._tops, key=lambda top: top.lam), policies.candidates[-1]]
        while (top := next((c for c in tops if reaches(c, aim)), None)) is None:
            last, hopeful = policies.candidates[-1].lam, reaches(policies.safest, aim)
            furthest = (self.furthest if hopeful else FURTHEST_IN_VAIN) * policies.scale
            growth = 8.0 if furthest > 10 * FURTHEST * policies.scale else 2.0
            lams = [last * growth**i for i in range(1, min(4, policies.breadth) + 1)]
            lams = [lam for lam in lams if lam <= 2 * furthest and self._affordable(lam)]
            if not lams:
                # Off the grid, acceptance need not rise with λ.
                others = [*self._swept[:: 1 + len(self._swept) // SCANNED], policies.safest]
                return next((c for c in others if reaches(c, aim)), None)
            tops = policies.branch(lams)
        return top

    def _affordable(self, lam: float) -> bool:
        model = self.policies.model
        budgets = min(lam, model.largest_cost) / model.cost_step
        return self.policies.classic or budgets <= max(MOST_GROWTH * len(self._swept), FEW_BUDGETS)


def answer_of(policies: PolicySet, mixture: Mixture) -> Answer:
    """With the mean of its members' finite λ."""
    pairs = zip(mixture.points, mixture.weights, strict=True)
    lams = [(p.candidate.lam, weight) for p, weight in pairs if p.candidate.lam < math.inf]
    lam = sum(lam * w for lam, w in lams) / sum(w for _, w in lams) if lams else None
    return Answer(mixture, lam, policies.gap(mixture))
