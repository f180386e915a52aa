"""Policies as points of accepted probability and value, and the best mixture of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jcc_dist.engine.solver import Branch
from jcc_dist.numeric import Array
from jcc_dist.objectives.evaluation import COST, MASS, Evaluation

ROUNDING = 1e-12  # probabilities this close are equal
MIN_UNSAFE = 1e-10  # a smaller share of episodes is a difference of rounded sums, and has no mean


@dataclass(frozen=True)
class Candidate:
    """The policy for one λ, which is one column of a solved branch."""

    branch: Branch
    column: int

    @property
    def lam(self) -> float:
        """Its λ, counted from the baseline. It is infinite for branch 0, the safest policy."""
        return math.inf if self.branch.number == 0 else float(self.branch.sweep.axis[self.column])


class Point(NamedTuple):
    """A policy that accepts the safe episodes which cost at most `limit`."""

    candidate: Candidate
    evaluation: Evaluation
    limit: float
    moments: Array  # of the accepted episodes, as in Evaluation
    value: float  # of the objective

    @property
    def accepted(self) -> float:
        return float(self.moments[MASS])

    @property
    def safety(self) -> float:
        return float(self.evaluation.safe[MASS])


class Mixture(NamedTuple):
    """A policy that draws one of the points at the start of each episode, and follows it."""

    points: tuple[Point, ...]
    weights: tuple[float, ...]

    @classmethod
    def of(cls, point: Point) -> "Mixture":
        return cls((point,), (1.0,))

    @classmethod
    def between(cls, low: Point, high: Point, share: float) -> "Mixture":
        """The mixture in which `high` has the weight `share`."""
        if not ROUNDING < share < 1 - ROUNDING:
            return cls.of(high if share > 0.5 else low)
        return cls((low, high), (1 - share, share))

    @property
    def accepted(self) -> float:
        return float(np.dot(self.weights, [point.accepted for point in self.points]))

    @property
    def value(self) -> float:
        return float(np.dot(self.weights, [point.value for point in self.points]))

    @property
    def moments(self) -> Array:
        """The moments of the accepted episodes, as in Evaluation."""
        return np.asarray(np.array(self.weights) @ [point.moments for point in self.points])

    def statistics(self) -> dict[str, float | None]:
        """The summary's `grid` section."""
        weights = np.array(self.weights)
        accepted = self.moments
        safe = weights @ [point.evaluation.safe for point in self.points]
        cost = float(weights @ [point.evaluation.cost for point in self.points])

        def mean(total: float, mass: float, least: float = 0.0) -> float | None:
            return float(total / mass) if mass > least else None

        return {
            "safety": min(1.0, float(safe[MASS])),
            "accepted": min(1.0, float(accepted[MASS])),
            "cost_accepted": mean(accepted[COST], accepted[MASS]),
            "cost_safe": mean(safe[COST], safe[MASS]),
            "cost_unsafe": mean(cost - safe[COST], 1 - safe[MASS], least=MIN_UNSAFE),
            "cost_all": cost,
        }


class Answer(NamedTuple):
    """A mixture, as the result of a search.

    Unlike the mixture's own, its λ and value are not counted from the model's baseline.
    """

    mixture: Mixture
    lam: float | None  # None if it is the safest policy alone
    value: float
    gap: float  # at most how far its value is above the optimum on the grid


def best_mixture(points: Sequence[Point], alpha: float, penalty: Array) -> tuple[Mixture, float]:
    """The mixture of lowest value that accepts α, and the slope of value against α there.

    `penalty` is a tiny amount for each point, which decides among equal mixtures.
    """
    accepted = np.array([point.accepted for point in points])
    value = np.array([point.value for point in points])
    score = value + penalty
    enough = accepted >= alpha * (1 - ROUNDING)
    low = np.flatnonzero(~enough)
    high = np.flatnonzero(enough)

    best_alone = high[score[high].argmin()]
    best = Mixture.of(points[best_alone])
    if not len(low):
        return best, 0.0

    # Every pair of a point that misses α and one that reaches it, mixed so that it just does.
    share = ((alpha - accepted[low, None]) / (accepted[high] - accepted[low, None])).clip(0, 1)
    mixed = (1 - share) * score[low, None] + share * score[high]
    i, j = np.unravel_index(mixed.argmin(), mixed.shape)
    if mixed[i, j] < score[best_alone]:
        best = Mixture.between(points[int(low[i])], points[int(high[j])], float(share[i, j]))
    slopes = (best.value - value[low]) / (alpha - accepted[low])
    return best, max(0.0, float(slopes.max()))
