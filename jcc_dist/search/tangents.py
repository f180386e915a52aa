"""The rule that finds the optimum on the finite model itself.

The dual function, λα less the best expected reward for λ, is concave and piecewise linear in λ.
Each evaluated policy gives one of its tangents. The next λ to solve is where the two tangents that
bracket the maximum cross, which ends the search exactly after a few rounds.
"""

import bisect
import logging
import math
from collections.abc import Sequence

from jcc_dist.result_warnings import warn
from jcc_dist.search.mixture import Answer, Candidate
from jcc_dist.search.policy_set import PolicySet
from jcc_dist.search.rounds import Rule, lambdas_between

MAX_ROUNDS = 100  # a safeguard: the search usually ends after a few
GROWTH = 8  # how far above the crossing to look, while no solved λ lies above it

log = logging.getLogger(__name__)


class Tangents(Rule):
    """A `Rule` that solves λ where two tangents cross. The constructor solves the first sweep."""

    def __init__(self, policies: PolicySet, alpha: float) -> None:
        self.policies = policies
        self.alpha = min(alpha, policies.highest)
        self._crossing = 0.0
        policies.sweep(policies.first_top(self.alpha))
        swept = policies.candidates
        if policies.objective.budgeted:  # the sweep's values show where the maximum is
            peak = int(policies.lattice_duals(self.alpha).argmax())
            swept = swept[max(0, peak - 1) : peak + 2]
        policies.evaluate(swept)

    def answer(self, new: Sequence[Candidate]) -> Answer:
        policies = self.policies
        policies.evaluate(new)
        while True:
            mixture, self._crossing = policies.best(self.alpha)
            _, lam = policies.dual(self.alpha)
            answer = policies.answer(mixture, lam)
            # Policies near the crossing that are solved already may close the gap.
            unknown = [each for each in self._neighbours() if each not in policies.points]
            if self._is_optimal(answer) or not unknown:
                return answer
            policies.evaluate(unknown)

    def next_lambdas(self, answer: Answer, rounds: int) -> list[float]:
        crossing = self._crossing
        neighbours = [each.lam for each in self._neighbours()]
        # If the crossing is solved, what is left of the gap is the allowance for rounding.
        solved = any(math.isclose(crossing, lam, rel_tol=1e-12) for lam in neighbours)
        if self._is_optimal(answer) or solved:
            return []
        if rounds >= MAX_ROUNDS:
            warn(log, "The search stopped after %d rounds, at a gap of %g.", rounds, answer.gap)
            return []
        high = neighbours[-1] if neighbours[-1] > crossing else GROWTH * crossing
        return [crossing, *lambdas_between(neighbours[0], high, self.policies.breadth - 1)]

    def _is_optimal(self, answer: Answer) -> bool:
        return answer.gap <= self.policies.tolerance * abs(answer.value)

    def _neighbours(self) -> list[Candidate]:
        """The solved policies on either side of the crossing."""
        candidates = self.policies.candidates
        above = bisect.bisect(candidates, self._crossing, key=lambda each: each.lam)
        return candidates[max(0, above - 1) : above + 1]
