"""The search on λ for the grid's own optimum.

dual(λ) is concave and piecewise linear. Each round solves the λ at which the bracket's two
tangents cross, which ends the search exactly in a few rounds, and others spread round it.
"""

import bisect
import logging
import math
from typing import NamedTuple

import numpy as np

from jcc_dist.errors import UnreachableError
from jcc_dist.search.mixture import Mixture
from jcc_dist.search.policy_set import PolicySet

MOST_ROUNDS = 100
AT_THE_MAXIMUM = 1e-9  # an α that was rounded up from the highest probability still counts

log = logging.getLogger(__name__)


class Answer(NamedTuple):
    mixture: Mixture
    lam: float | None
    gap: float


def check_reachable(alpha: float, highest: float, mend: str) -> None:
    if alpha > highest + AT_THE_MAXIMUM:
        shown = math.floor(highest * 1e6 + 1e-3) / 1e6
        raise UnreachableError(
            f"α = {alpha:.10g} cannot be reached: the highest probability is {shown:g}. {mend}",
            highest,
        )


def safest(policies: PolicySet) -> Answer:
    answer = Answer(Mixture((policies.point(policies.safest),), (1.0,)), None, 0.0)
    policies.record(*answer, value=policies.highest)
    return answer


def at_lambda(policies: PolicySet, lam: float) -> Answer:
    mixture = Mixture((policies.point(*policies.branch([lam])),), (1.0,))
    answer = Answer(mixture, lam, policies.gap(mixture))
    policies.record(*answer)
    return answer


def at_alpha(policies: PolicySet, alpha: float) -> Answer:
    alpha = min(alpha, policies.highest)
    policies.sweep(policies.reach_for(alpha))
    swept = policies.candidates
    if not policies.classic:
        peak = int(policies.lattice_duals(alpha).argmax())
        swept = swept[max(0, peak - 1) : peak + 2]
    policies.evaluate(swept)
    while True:
        mixture, slope = policies.best(alpha)
        answer = Answer(mixture, policies.dual(alpha)[1], policies.gap(mixture))
        policies.record(*answer)
        if answer.gap <= policies.tolerance * abs(mixture.value):
            return answer
        at = bisect.bisect(policies.candidates, slope, key=lambda candidate: candidate.lam)
        around = policies.candidates[max(0, at - 1) : at + 1]
        if any(candidate not in policies.points for candidate in around):
            policies.evaluate(around)  # the sweep has these already
        elif any(math.isclose(slope, c.lam, rel_tol=1e-12) for c in around):
            return answer  # the rest of the gap is the allowance for rounding
        elif len(policies.rounds) >= MOST_ROUNDS:
            log.warning(
                "The search stopped after %d rounds, at a gap of %g.", MOST_ROUNDS, answer.gap
            )
            return answer
        else:
            high = around[-1].lam if around[-1].lam > slope else 8 * slope
            policies.evaluate(
                policies.branch([slope, *spread(around[0].lam, high, policies.breadth - 1)])
            )


def spread(low: float, high: float, count: int) -> list[float]:
    """`count` values strictly between two λ, by ratio where they are far apart."""
    space = np.geomspace if 0 < 1.5 * low < high else np.linspace
    return space(low, high, count + 2)[1:-1].tolist()
