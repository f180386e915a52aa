"""How refinement lowers a tail, although its grids have no axis for the cost so far.

If the costs keep their shape, the mean of the tail is μ + kσ for their mean μ and deviation σ. Near
the last round's policy that changes as μ + kσ²/(2σ) does. A variance is the sum of what each step's
noise adds to it, so a sweep can minimise this without knowing what an episode has spent.
"""

import math

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.objectives.cvar import tail_terms, threshold_of
from jcc_dist.policy.simulation import Episodes
from jcc_dist.search.trials import Goal

MIN_TAIL = 0.02  # a thinner tail has too few of a round's episodes to steer by


def aversion_of(goal: Goal, episodes: Episodes) -> float:
    """The weight k/(2σ) of the cost's variance beside its mean. It is 0 without a tail."""
    if goal.objective.tail is None:
        return 0.0
    costs = episodes.cost[episodes.safe]
    accepted, tail = _tail_to_steer_by(goal, episodes)
    above_mean = tail_terms(accepted, tail).mean() - costs.mean()
    variance = costs.var()
    # Costs that differ only by rounding have no spread to lower.
    has_spread = variance > np.finfo(float).eps * costs.mean() ** 2
    return float(max(above_mean, 0) / (2 * variance)) if has_spread else 0.0


def price_for_tail(goal: Goal, episodes: Episodes) -> float:
    """How fast the mean of the tail rises with the share of episodes that fail.

    One that fails is replaced by the cheapest that was not accepted, which costs λ. With t the
    threshold and β the share of the tail, the rate is (λ − t)/β − (mean − t).
    """
    accepted, tail = _tail_to_steer_by(goal, episodes)
    threshold = threshold_of(accepted, tail)
    mean = tail_terms(accepted, tail).mean()
    return max(0.0, float((accepted[-1] - threshold) / tail - (mean - threshold)))


def _tail_to_steer_by(goal: Goal, episodes: Episodes) -> tuple[Array, float]:
    """The ascending costs of the episodes that would be accepted, and the share of their tail."""
    assert goal.aim and goal.objective.tail is not None
    accepted = np.sort(episodes.cost[episodes.safe])[: math.ceil(goal.aim * len(episodes.cost))]
    return accepted, max(goal.objective.tail, MIN_TAIL)
