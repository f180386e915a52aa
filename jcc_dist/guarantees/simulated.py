"""`guarantee = "simulated"`: α holds on the real system, at a confidence level."""

from dataclasses import dataclass

from jcc_dist.guarantees.calibration import Calibration
from jcc_dist.guarantees.episodes import check_certifiable
from jcc_dist.guarantees.evidence import Solution
from jcc_dist.guarantees.grid import check_below_highest
from jcc_dist.guarantees.guarantee import Demand, Guarantee, Workbench
from jcc_dist.problem.build import Problem
from jcc_dist.search.policy_set import PolicySet


@dataclass(frozen=True)
class BySimulation(Guarantee):
    """Chooses and certifies a mixture with a `Calibration`."""

    demand: Demand
    simulates = True

    def check_problem(self, problem: Problem) -> None:
        demand = self.demand
        if demand.alpha is not None:
            check_certifiable(demand.alpha, demand.episodes, demand.confidence)

    def check_reachable(self, bench: Workbench, policies: PolicySet, alpha: float) -> None:
        """A grid may be pessimistic, so its probability alone never rules out an α."""
        if policies.model.exact:
            check_below_highest(alpha, policies.highest, exact=True)
        else:
            self._calibration(bench, policies).check_plausible(alpha, self.demand.confidence)

    def search(self, bench: Workbench, policies: PolicySet, alpha: float) -> Solution:
        calibration = self._calibration(bench, policies)
        return calibration.certify(alpha, self.demand.confidence, self.demand.attempts)

    def _calibration(self, bench: Workbench, policies: PolicySet) -> Calibration:
        return Calibration(policies, bench.simulate, self.demand.episodes, bench.likely_limit)
