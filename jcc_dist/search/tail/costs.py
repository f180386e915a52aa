"""How the cost of a policy's accepted episodes is distributed on the finite model."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jcc_dist.engine.solver import BranchSolver
from jcc_dist.numeric import Array
from jcc_dist.objectives.evaluation import MASS, ROUNDED, Evaluation
from jcc_dist.search.mixture import ROUNDING, Candidate, Mixture, Point
from jcc_dist.search.tail.thresholds import Thresholds

PROBES = 8  # thresholds that one evaluation tries, in looking for the start of a tail


class Beyond(NamedTuple):
    """The accepted episodes that cost more than a threshold t."""

    mass: float  # their probability
    excess: float  # E[a·(C − t)⁺]


class Tail(NamedTuple):
    """The dearest share of a mixture's accepted episodes."""

    begins: int  # the index of the least threshold that no more than that share exceed
    mean: float  # their mean cost


class TailCosts:
    """Evaluates policies at thresholds, and keeps the results."""

    def __init__(self, solver: BranchSolver, thresholds: Thresholds) -> None:
        self._solver = solver
        self._thresholds = thresholds
        self.evaluations: dict[Candidate, Evaluation] = {}
        self._up_to: dict[tuple[Candidate, int], Array] = {}  # by the threshold's index

    def evaluate(self, candidates: Iterable[Candidate], indices: Sequence[int]) -> None:
        """Evaluate those policies that are not yet known at all of these thresholds."""
        new = [
            each
            for each in dict.fromkeys(candidates)
            if each not in self.evaluations or any((each, i) not in self._up_to for i in indices)
        ]
        costs = [self._thresholds.at(index) + self._thresholds.margin for index in indices]
        evaluations = self._solver.evaluate([(each.branch, each.column) for each in new], costs)
        for candidate, evaluation in zip(new, evaluations, strict=True):
            self.evaluations.setdefault(candidate, evaluation)
            for index, moments in zip(indices, evaluation.up_to, strict=True):
                self._up_to.setdefault((candidate, index), moments)

    def beyond(self, point: Point, index: int) -> Beyond:
        """What a point accepts beyond a threshold."""
        threshold = self._thresholds.at(index)
        if point.limit <= threshold + self._thresholds.margin:
            return Beyond(0.0, 0.0)
        self.evaluate([point.candidate], [index])
        moments = point.moments - self._up_to[point.candidate, index]
        excess = moments[ROUNDED] - threshold * moments[MASS]
        return Beyond(float(moments[MASS]), max(0.0, float(excess)))

    def tail_of(self, mixture: Mixture, share: float, guess: int) -> Tail:
        """The dearest `share` of what a mixture accepts. It is sought first near the index `guess`.

        Its mean is the least of t + excess/(share · accepted), which is convex in t.
        """
        if not mixture.accepted:
            return Tail(0, 0.0)
        high = self._beginning(mixture, share, guess)
        if not share:
            return Tail(high, float(self._thresholds.at(high)))
        # If the thresholds are not complete, the tail may begin nearer to the one before.
        indices = [high] if self._thresholds.complete else [max(high - 1, 0), high]
        means = [
            self._thresholds.at(i) + self._mixed(mixture, i).excess / (share * mixture.accepted)
            for i in indices
        ]
        return Tail(high, float(min(means)))

    def _beginning(self, mixture: Mixture, share: float, guess: int) -> int:
        """The index at which the tail begins. Too many episodes exceed `low`, but not `high`."""
        thresholds = self._thresholds
        highest_cost = min(max(point.limit for point in mixture.points), thresholds.dearest)
        low = -1
        high = thresholds.index_from(highest_cost)
        guess = min(guess, high)
        probes = np.arange(guess - PROBES // 2, guess + PROBES // 2)
        while high - low > 1:
            indices = np.unique(probes.clip(low + 1, high - 1)).tolist()
            self.evaluate([point.candidate for point in mixture.points], indices)
            for index in indices:
                if self._mixed(mixture, index).mass <= (share + ROUNDING) * mixture.accepted:
                    high = index
                    break
                low = index
            # An evaluation's work grows with its thresholds, so they only double at a time.
            reach = min(high, 2 * max(low, guess) + PROBES)
            probes = np.linspace(low + 1, reach - 1, PROBES).astype(int)
        return high

    def _mixed(self, mixture: Mixture, index: int) -> Beyond:
        """What a mixture accepts beyond a threshold."""
        members = np.array([self.beyond(point, index) for point in mixture.points])
        return Beyond(*(members * np.c_[list(mixture.weights)]).sum(axis=0).tolist())
