"""The policies that have been solved for an objective with a tail."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jcc_dist.dp.sweep import Sweep
from jcc_dist.engine.plan import BREADTH
from jcc_dist.engine.solver import BranchSolver
from jcc_dist.objectives import Objective
from jcc_dist.objectives.cvar import CappedBudget
from jcc_dist.search.mixture import Candidate, Mixture, Point
from jcc_dist.search.policy_set import PolicySet
from jcc_dist.search.tail.bounds import TailBounds
from jcc_dist.search.tail.costs import Tail, TailCosts
from jcc_dist.search.tail.sweeps import Swept
from jcc_dist.search.tail.thresholds import Thresholds

RISK_PRECISION = 0.01  # the share of 1 − α that a sweep of probabilities may lose to rounding


class TailPolicySet(PolicySet):
    """A `PolicySet` that shows the policies of one threshold t at a time, its *focus*.

    Their acceptance rises with λ as under any objective, so every guarantee can search them. The
    policy for a λ above t has the cap λ − t. That for a λ up to t is the likeliest to be safe
    within λ, and with a tail of 0 all are of that kind. A point's value is its excess over t.
    """

    def __init__(
        self,
        solver: BranchSolver,
        objective: Objective,
        safest_ties: bool,
        highest_budget: float = math.inf,
        breadth: int = BREADTH,
    ) -> None:
        assert objective.tail is not None
        self.tail = objective.tail
        self.thresholds = Thresholds.of(solver.workers)
        self.focus = 0  # the index of t
        self._ceiling = 0  # the highest index that a capped sweep is to serve
        self._costs = TailCosts(solver, self.thresholds)
        self._solved: list[Swept] = []
        self._within: dict[int, Candidate] = {}  # the policies of the cap 0, by their index
        self._swept_below = 0  # all whole steps below this index are among them
        self._risk = 1.0  # the least 1 − α that has been asked for
        super().__init__(solver, objective, safest_ties, highest_budget, breadth)

    @property
    def threshold(self) -> float:
        """t, the threshold in focus."""
        return float(self.thresholds.at(self.focus))

    def focus_on(self, index: int, ceiling: float) -> None:
        """Turn to another threshold. Further sweeps also serve all others up to `ceiling`."""
        self.focus = index
        self._ceiling = max(index, self.thresholds.index_from(ceiling))
        self.points = {}
        self.evaluate([self.safest])
        self._list_candidates()

    def first_top(self, alpha: float) -> float:
        """Every search begins here, so this also notes how precise its sweeps must be."""
        self._risk = min(self._risk, 1 - alpha)
        return super().first_top(alpha)

    def sweep(self, top: float) -> None:
        """Solve the cap 0 for each whole number of steps up to `top` that still lacks it."""
        thresholds = self.thresholds
        last = thresholds.whole_from(min(top, thresholds.dearest + thresholds.step))
        if indices := range(self._swept_below, last + 1, thresholds.per_step):
            self._solve_caps([(0.0, indices)], "Sweeping all λ")
            self._swept_below = last + thresholds.per_step

    def within(self, index: int) -> Candidate:
        """The policy that is likeliest to be safe at a cost within one threshold."""
        if index not in self._within:
            self._solve_caps([(0.0, range(index, index + 1))], "Solving branches")
        return self._within[index]

    def branch(self, lambdas: Iterable[float]) -> list[Candidate]:
        """Solve these values of λ for the threshold in focus, and return their policies."""
        thresholds = self.thresholds
        lambdas = sorted(set(lambdas))
        highest_uncapped = self.threshold + thresholds.margin if self.tail else math.inf
        budgets = [lam for lam in lambdas if lam <= highest_uncapped]
        if budgets:
            self.sweep(budgets[-1])
        uncapped = [self.within(thresholds.whole_from(lam)) for lam in budgets]
        indices = range(self.focus % thresholds.per_step, self._ceiling + 1, thresholds.per_step)
        caps = [(lam - self.threshold, indices) for lam in lambdas[len(budgets) :]]
        capped = [each.policy(self.focus) for each in self._solve_caps(caps, "Solving branches")]
        return [each for each in uncapped if each in self.candidates] + capped

    def evaluate(self, candidates: Iterable[Candidate]) -> None:
        new = [each for each in dict.fromkeys(candidates) if each not in self.points]
        # The excess over 0 is the cost itself, and needs no evaluation at the threshold.
        at_focus = [self.focus] if self.focus and self.tail else []
        self._costs.evaluate(new, at_focus)
        for candidate in new:
            points = self._points_of(candidate, self._costs.evaluations[candidate])
            self.points[candidate] = list(map(self._with_excess, points)) if at_focus else points

    def tail_of(self, mixture: Mixture) -> Tail:
        """The tail of the episodes that a mixture accepts."""
        return self._costs.tail_of(mixture, self.tail, guess=self.focus)

    def value_of(self, mixture: Mixture) -> float:
        return self.tail_of(mixture).mean

    def bounds(self, alpha: float, ceiling: float) -> TailBounds:
        """What all sweeps so far show of accepting α, at least up to the threshold `ceiling`."""
        return TailBounds(self._solved, self.thresholds, alpha, ceiling)

    def gap(self, mixture: Mixture) -> float:
        if not mixture.accepted:
            return 0.0
        value = self.value_of(mixture)
        return max(0.0, value - self.bounds(mixture.accepted, value).least_mean(self.tail))

    def _with_excess(self, point: Point) -> Point:
        return point._replace(value=self._costs.beyond(point, self.focus).excess)

    def _solve_caps(self, wanted: Sequence[tuple[float, range]], activity: str) -> list[Swept]:
        """Solve each cap for its thresholds, side by side."""
        branches = self.solver.solve([self._sweep_for(*each) for each in wanted], activity)
        new = [
            Swept.of(branch, self.model, cap, indices, self.scale)
            for branch, (cap, indices) in zip(branches, wanted, strict=True)
        ]
        self._solved += new
        for swept in new:
            if not swept.cap:
                self._within = {i: swept.policy(i) for i in swept.indices} | self._within
        self._list_candidates()
        return new

    def _sweep_for(self, cap: float, indices: range) -> Sweep:
        thresholds = self.thresholds
        # A reward needs some budget to be left, so without a cap the margin is what is left.
        top = thresholds.at(indices[-1]) + (cap or thresholds.margin)
        span = min(top, len(indices) * thresholds.step + thresholds.dearest)
        dtype = self._dtype_for(cap)
        self.solver.check_fits(span, dtype)
        # Below the lowest start lie the budgets that can be left of it, down to an overspent one.
        lowest = top - (len(indices) - 1) * thresholds.step
        max_spent = int(self.model.largest_shift.sum()) // thresholds.stride
        below = min(math.floor(lowest / thresholds.step) + 1, max_spent)
        budgets = top - thresholds.step * np.arange(below + len(indices))[::-1]
        objective = CappedBudget(cap, self.scale)
        return Sweep(objective, budgets, self.bonus, dtype, thresholds.stride, first=below)

    def _dtype_for(self, cap: float) -> Any:
        """The type of a sweep's values, which is float32 only where that has enough digits."""
        if cap:  # an error in the excess counts 1/β times in the mean of the tail
            return self._dtype(cap / self.tail)
        rounding = self.model.horizon * np.finfo(np.float32).eps
        return np.float64 if rounding > RISK_PRECISION * self._risk else self.model.dtype

    def _list_candidates(self) -> None:
        focus = self.focus
        uncapped = [each for i, each in self._within.items() if i <= focus or not self.tail]
        capped = [each.policy(focus) for each in self._solved if each.cap and focus in each.indices]
        self.candidates = sorted(uncapped + capped, key=lambda candidate: candidate.lam)
