"""Whether a compiled controller is safe with probability α.

A run's policy is tuned to pass with little to spare, so one more test of the same size could fail
by chance. This test looks at ever more episodes until it is sure. The looks share the allowed risk,
so whichever one it stops at, its Clopper–Pearson bound holds at the job's confidence.

Every scenario must pass. That can be wrong only if the least safe one passes wrongly, so each is
tested at the full confidence.
"""

import logging
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jcc_dist.embedded.compiled import Compiled
from jcc_dist.embedded.enumeration import exact_risk
from jcc_dist.embedded.episodes import Outcomes, simulate
from jcc_dist.embedded.interface import thresholds_of
from jcc_dist.numeric import Array
from jcc_dist.policy.confidence import lower_bound, upper_bound
from jcc_dist.problem.build import Problem
from jcc_dist.problem.tables.problem import TableProblem

RISK_SHARES = (0.5, 0.2, 0.15, 0.15)  # of each look, which add up to 1
GROWTH = 4  # each look has so many times the episodes of the last, which halves its error
MIN_EPISODES = 10_000  # of the first look
MAX_EPISODES = 20_000_000  # of any look, unless the job itself asks for more
HOPELESS = 1e-4  # the test gives up once α is above the upper bound at this risk
SOLVER_ROUNDING = 1e-9  # by which the solver itself lets a table's probability fall short of α

log = logging.getLogger(__name__)


class Demand(NamedTuple):
    """What a job asks of a certificate."""

    alpha: float | None  # None if it asks for no probability
    episodes: int
    confidence: float

    def looks(self) -> list[tuple[int, float]]:
        """The number of episodes at each look, and the risk of its bound."""
        risk = 1 - self.confidence
        if self.alpha is None:
            return [(self.episodes, risk)]
        # Twice as many as would show α if none of them failed.
        enough = -2 * math.log(RISK_SHARES[0] * risk) / max(1 - self.alpha, 1 / MAX_EPISODES)
        first = max(self.episodes, MIN_EPISODES, math.ceil(enough) if self.alpha < 1 else 0)
        most = max(self.episodes, MAX_EPISODES)
        counts = [min(first * GROWTH**number, most) for number in range(len(RISK_SHARES))]
        shares = np.bincount(np.unique(counts, return_inverse=True)[1], RISK_SHARES)
        return list(zip(sorted(set(counts)), (risk * shares).tolist(), strict=True))


class Verdict(NamedTuple):
    """What the test has found."""

    outcomes: Outcomes
    risk: float  # at which those bound its safety
    is_met: bool  # whether α holds. It is true if there is no α
    exact_safety: float | None = None  # of a table, if its episodes left α open

    @property
    def safety_low(self) -> float:
        return lower_bound(self.outcomes.fewest_safe, len(self.outcomes.safe), self.risk)


def certify(
    problem: Problem, controller: Compiled, weights: Array, demand: Demand, seed: Sequence[int]
) -> Verdict:
    """Test α on episodes with this seed, which must have played no part in any choice."""
    alpha = demand.alpha
    parts: list[Outcomes] = []
    # A table needs only one look, since all its outcomes can be followed.
    looks = (demand._replace(alpha=None) if isinstance(problem, TableProblem) else demand).looks()
    for number, (count, risk) in enumerate(looks):
        if number:
            log.info("α is not yet certain for the C code. Simulating %s episodes.", f"{count:,}")
        missing = count - sum(len(part.safe) for part in parts)
        parts.append(simulate(problem, controller, missing, [*seed, number]))
        outcomes = Outcomes.joined(parts)
        safe = outcomes.fewest_safe
        if alpha is None or lower_bound(safe, count, risk) >= alpha:
            return Verdict(outcomes, risk, is_met=True)
        if isinstance(problem, TableProblem):
            safeties = exact_safeties(problem, controller, weights)
            # A draw in single precision cannot tell weights apart that are closer than this.
            rounding = SOLVER_ROUNDING + np.finfo(np.float32).eps * np.ptp(safeties)
            safety = float(np.diff([0, *thresholds_of(weights).tolist(), 1]) @ safeties)
            return Verdict(outcomes, risk, bool(safety >= alpha - rounding), safety)
        if upper_bound(safe, count, HOPELESS) < alpha:
            break
    return Verdict(outcomes, risk, is_met=False)


def draws_of(weights: Array) -> list[float]:
    """For each member, a draw that picks it, unless its weight is 0."""
    return [0.0, *thresholds_of(weights).tolist()]


def exact_safeties(problem: TableProblem, controller: Compiled, weights: Array) -> Array:
    """The probability of a safe episode under each member of a controller with these weights."""
    return 1 - np.array([exact_risk(problem, controller, draw) for draw in draws_of(weights)])
