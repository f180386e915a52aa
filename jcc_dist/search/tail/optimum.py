"""The least mean cost of the tail on the finite model, by branch and bound over the threshold.

For one threshold t, the search on λ is that of tangents.py, with the excess over t as the cost.
Both members of a mixture must share t, and t + excess/(αβ) is not convex in t, so no threshold can
be ruled out by its neighbours alone. But each sweep bounds all thresholds at once. So each round
turns to the one whose bound is lowest, until no bound lies below the best mixture.
"""

import logging
import math
from bisect import bisect

import numpy as np

from jcc_dist.result_warnings import warn
from jcc_dist.search.mixture import ROUNDING, Answer, Candidate, Mixture
from jcc_dist.search.rounds import lambdas_between
from jcc_dist.search.tail.least_budget import least_budget
from jcc_dist.search.tail.policy_set import TailPolicySet
from jcc_dist.search.tangents import GROWTH, MAX_ROUNDS

log = logging.getLogger(__name__)


def tail_optimum(policies: TailPolicySet, alpha: float, tolerance: float) -> Answer:
    """The best mixture that accepts α, to a relative `tolerance`. Its threshold stays in focus."""
    search = _Search(policies, min(alpha, policies.highest), tolerance)
    if policies.tail:
        search.improve()
    policies.focus_on(search.index, search.value)
    policies.evaluate(point.candidate for point in search.mixture.points)
    return policies.answer(search.mixture)


class _Search:
    """The best mixture so far, with its tail's mean cost and the index of its threshold.

    It starts from the least budget that suffices. No tail costs more, and a tail of 0 no less.
    """

    def __init__(self, policies: TailPolicySet, alpha: float, tolerance: float) -> None:
        self._policies = policies
        self._alpha = alpha
        self._tolerance = tolerance

        ceiling = policies.thresholds.dearest
        if policies.tail:  # the least budget is then only a start, and worth just one sweep
            ceiling = min(ceiling, policies.first_top(alpha))
        index = least_budget(policies, alpha, ceiling)
        candidate = policies.safest
        if index is not None:
            candidate = policies.within(index)
            policies.focus_on(index, ceiling)
        self.mixture = Mixture.of(policies.point(candidate))
        self.index, self.value = policies.tail_of(self.mixture)

    def improve(self) -> None:
        """Solve caps until no threshold can give a better mixture."""
        policies = self._policies
        settled: list[int] = []  # the thresholds at which more caps would not help
        rounds = 0
        while lowest := self._lowest_bound(settled):
            index, bound = lowest
            policies.focus_on(index, self.value)
            mixture, cap = self._best_in_focus()
            value = policies.threshold + mixture.value / (self._alpha * policies.tail)
            if value < self.value * (1 - ROUNDING):
                self.mixture = mixture
                self.index = index
                self.value = policies.value_of(mixture)

            if not self._is_below(bound, self.value) or self._is_solved(cap, value - bound):
                settled.append(index)
                continue
            answer = policies.answer(self.mixture)
            if rounds == MAX_ROUNDS * policies.thresholds.per_step:
                warn(log, "The search stopped after %d rounds, at a gap of %g.", rounds, answer.gap)
                return
            policies.record(answer)
            policies.branch(policies.threshold + each for each in self._next_caps(cap))
            rounds += 1

    def _lowest_bound(self, settled: list[int]) -> tuple[int, float] | None:
        """The index with the lowest bound, and that bound; None if no threshold is still open."""
        means = self._policies.bounds(self._alpha, self.value).means(self._policies.tail)
        means[[index for index in settled if index < len(means)]] = np.inf
        index = int(means.argmin())
        return (index, float(means[index])) if self._is_below(means[index], self.value) else None

    def _is_below(self, bound: float, value: float) -> bool:
        return bound < value * (1 - self._tolerance)

    def _best_in_focus(self) -> tuple[Mixture, float]:
        """The mixture of least excess, and the cap at which its members' tangents cross."""
        policies = self._policies
        while True:
            mixture, cap = policies.best(self._alpha)
            unknown = [each for each in self._neighbours(cap) if each not in policies.points]
            if not unknown:
                return mixture, cap
            policies.evaluate(unknown)

    def _is_solved(self, cap: float, gap: float) -> bool:
        """Whether solving this cap could not narrow the `gap` of the threshold in focus."""
        policies = self._policies
        margin = policies.thresholds.margin
        solved = [0.0, *map(self._cap_of, self._neighbours(cap))]
        # The bonus that breaks ties is in every sweep's values, and keeps their bounds lower.
        is_bonus = gap * self._alpha * policies.tail <= 2 * policies.bonus
        return is_bonus or any(math.isclose(cap, each, abs_tol=2 * margin) for each in solved)

    def _next_caps(self, cap: float) -> list[float]:
        """The cap at the crossing, and as many others round it as the search is broad."""
        solved = list(map(self._cap_of, self._neighbours(cap)))
        low = max([each for each in solved if each < cap], default=0.0)
        high = min([each for each in solved if each > cap], default=GROWTH * cap)
        return [cap, *lambdas_between(low, high, self._policies.breadth - 1)]

    def _neighbours(self, cap: float) -> list[Candidate]:
        """The solved policies on either side of a cap."""
        candidates = self._policies.candidates
        above = bisect(candidates, cap, key=self._cap_of)
        return candidates[max(0, above - 1) : above + 1]

    def _cap_of(self, candidate: Candidate) -> float:
        cap = candidate.lam - self._policies.threshold
        return cap if cap > 1.5 * self._policies.thresholds.margin else 0.0
