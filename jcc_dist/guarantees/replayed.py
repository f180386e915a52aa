"""`guarantee = "simulated"` with `simulation.replay`: α holds on measured sequences.

The model alone chooses a ladder of policies, and sequence.py tests them. No rung is a mixture, so
the delivered controller acts on a sequence just as it did when it was certified.
"""

import math
from dataclasses import dataclass

from jcc_dist.guarantees.calibration import Calibration
from jcc_dist.guarantees.evidence import Solution
from jcc_dist.guarantees.guarantee import Demand, Guarantee, Workbench
from jcc_dist.guarantees.sequence import check_replay, last_to_pass
from jcc_dist.problem.build import Problem
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.search.kinds import bracketing_of
from jcc_dist.search.members import members_of
from jcc_dist.search.mixture import Answer, Candidate, Mixture
from jcc_dist.search.policy_set import PolicySet

# On the model, the cheapest rung's risk exceeds the safest policy's by 1 − α. From each rung to the
# next safer one, that excess shrinks by this ratio.
RUNG_RATIO = math.sqrt(2)
RUNGS = 13  # so the safest rung's excess is (1 − α)/64
FAILURES_TO_PLACE = 2000  # the failures at α among the episodes that place the rungs


@dataclass(frozen=True)
class ByReplay(Guarantee):
    """Delivers the cheapest rung of a ladder that passes on the sequences."""

    demand: Demand
    simulates = True

    def check_problem(self, problem: Problem) -> None:
        assert isinstance(problem, ContinuousProblem) and problem.replay is not None
        check_replay(problem.replay, self.demand.alpha, self.demand.risk)

    def check_reachable(self, bench: Workbench, policies: PolicySet, alpha: float) -> None:
        """Only the sequences can tell, and they must wait until the ladder is fixed."""

    def search(self, bench: Workbench, policies: PolicySet, alpha: float) -> Solution:
        ladder = self._ladder(bench, policies, alpha)
        candidate, episodes, risk = last_to_pass(
            ladder, lambda rung: bench.replay(policies.alone(rung)), alpha, self.demand.risk
        )
        answer = policies.answer(Mixture.of(policies.point(candidate)))
        policies.record(answer, simulated_accepted=episodes.safety, certified=alpha)
        return Solution(answer, episodes, risk)

    def with_episodes(self, bench: Workbench, answer: Answer) -> Solution:
        episodes = bench.replay(members_of(answer.mixture))
        return Solution(answer, episodes, risk=1 - self.demand.confidence)

    def _ladder(self, bench: Workbench, policies: PolicySet, alpha: float) -> list[Candidate]:
        """For each rung's share of failures, the cheapest policy that has no more on the model."""
        episodes = math.ceil(min(self.demand.episodes, FAILURES_TO_PLACE / (1 - alpha)))
        calibration = Calibration(policies, bench.simulate, episodes)
        bracketing = bracketing_of(policies, calibration, alpha)
        ladder: list[Candidate] = []
        highest = calibration.rate(policies.safest)
        for rung in range(RUNGS):
            candidate = bracketing.cheapest_for(max(0.0, highest - (1 - alpha) / RUNG_RATIO**rung))
            if candidate is None:
                break
            ladder.append(candidate)
        # The grid's safest policy leads, unless simulation shows another to be safer.
        if not ladder or highest >= calibration.rate(ladder[-1]):
            ladder.append(policies.safest)
        return list(dict.fromkeys(reversed(ladder)))
