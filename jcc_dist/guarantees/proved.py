"""`guarantee = "proved"`: α holds on the real system by the theorem of docs/theorem.md.

λ, or the mixture's weight, rises until the theorem's lower bound on acceptance is α.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jcc_dist.abstraction.layout import Layout
from jcc_dist.engine.proving import Prover
from jcc_dist.engine.size import Size
from jcc_dist.engine.solver import Branch
from jcc_dist.errors import JccError, UnreachableError
from jcc_dist.guarantees.evidence import Proved, Solution
from jcc_dist.guarantees.guarantee import Demand, Guarantee, Workbench
from jcc_dist.messages import proved_figure
from jcc_dist.numeric import Array
from jcc_dist.policy.confidence import lower_bound, upper_bound
from jcc_dist.policy.lookup import LookupPolicy
from jcc_dist.policy.simulation import Episodes
from jcc_dist.problem.build import Problem
from jcc_dist.problem.continuous.gaussian_claim import check_noise_is_exact
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.proof.advice import check_not_certain, finer_cells
from jcc_dist.proof.setting import Setting, check_covered, make_setting
from jcc_dist.search.bracket import MAX_LAMBDA_FACTOR
from jcc_dist.search.kinds import bracketing_of
from jcc_dist.search.members import members_of
from jcc_dist.search.mixture import ROUNDING, Candidate, Mixture
from jcc_dist.search.policy_set import PolicySet

MIXING_ERROR = 1e-15  # exceeds the rounding of a weighted mean, and of the controller's draw
REFUTATION_RISK = 1e-9  # episodes that would be as unlikely as this contradict a proof
HIGH_ALPHA = 0.99  # above this α, the search usually ends at a λ beyond every episode's cost


class ProvedAcceptance:
    """Acceptance as the theorem bounds it, which is a `Measure` for the search.

    The constructor solves the policy whose bound is highest, as the solver's first branch.
    """

    def __init__(self, prover: Prover) -> None:
        self.prover = prover
        self.tried: dict[Candidate, float] = {}
        self._safest = prover.safest()
        self._accepted: dict[Branch, Array] = {prover.solver.branches[0]: self._safest.start}

    def rate(self, candidate: Candidate) -> float:
        """The lower bound on acceptance. One pass gives it for all the policies of a branch."""
        branch = candidate.branch
        if branch not in self._accepted:
            self._accepted[branch] = self.prover.accepted(branch)
        return self.tried.setdefault(candidate, float(self._accepted[branch][candidate.column]))

    def reaches(self, candidate: Candidate, aim: float) -> bool:
        return self.rate(candidate) >= aim

    def of_mixture(self, mixture: Mixture) -> float:
        """The lower bound on a mixture's acceptance."""
        terms = [each.weight * self.rate(each.candidate) for each in members_of(mixture)]
        return max(0.0, math.fsum(terms) - _mixing_error(mixture))

    def bounds(self, mixture: Mixture) -> Proved:
        """The mixture's bounds, which are the weighted means of its members'."""
        low = high = 0.0
        cells = np.zeros(len(self._safest.cells))
        members = members_of(mixture)
        for branch in dict.fromkeys(each.candidate.branch for each in members):
            own = [each for each in members if each.candidate.branch is branch]
            columns = [each.candidate.column for each in own]
            weights = [each.weight for each in own]
            lower = self._safest
            if branch.number:
                lower = self.prover.safety(branch, columns, upper=False)
            low += float(lower.start @ weights)
            high += float(self.prover.safety(branch, columns, upper=True).start @ weights)
            cells += (lower.cells * weights).sum(axis=1)

        error = _mixing_error(mixture)
        accepted = self.of_mixture(mixture)
        enclosure = self.prover.setting.enclosure
        return Proved(
            safety_low=max(low - error, accepted),
            safety_high=min(high + error, 1.0),
            accepted_low=accepted,
            lipschitz=enclosure.lipschitz,
            noise_on_trust=enclosure.noise_on_trust,
            cells=(cells - error).clip(0, 1),
            tried=[(candidate.lam, rate) for candidate, rate in self.tried.items()],
        )


@dataclass(frozen=True)
class ByProof(Guarantee):
    """Searches with `ProvedAcceptance` as the measure, and checks the proof by simulation."""

    demand: Demand
    setting: Setting | None = None  # once there is a grid
    acceptance: ProvedAcceptance | None = None  # once its model is built

    def check_problem(self, problem: Problem) -> None:
        assert isinstance(problem, ContinuousProblem)  # a job's own checks refuse a table
        check_covered(problem)
        check_noise_is_exact(problem)
        check_not_certain(self.demand.alpha)

    def for_layout(self, layout: Layout) -> Self:
        return replace(self, setting=make_setting(layout.problem, layout.grid, layout.actions))

    def assumption(self) -> str:
        assert self.setting is not None
        lipschitz = self.setting.enclosure.lipschitz
        if lipschitz is None:
            return "by interval arithmetic"
        return f"assumes lipschitz = {lipschitz:g}"

    def sized(self, size: Size) -> Size:
        assert self.setting is not None
        return replace(size, proof_points=self.setting.points, image_bytes=self.setting.image_bytes)

    def needs_large_lambda(self) -> bool:
        return (self.demand.alpha or 0) > HIGH_ALPHA

    def begun(self, bench: Workbench) -> Self:
        assert self.setting is not None
        prover = Prover(bench.solver, self.setting, LookupPolicy(bench.state_index))
        return replace(self, acceptance=ProvedAcceptance(prover))

    def check_reachable(self, bench: Workbench, policies: PolicySet, alpha: float) -> None:
        assert self.setting is not None and self.acceptance is not None
        highest = self.acceptance.rate(policies.safest)
        if highest >= _aim(alpha):
            return
        advice = finer_cells(self.setting, alpha, highest, policies.highest)
        highest = max(0.0, highest - 4 * ROUNDING)  # so that its own aim is within reach
        raise UnreachableError(
            f"α = {alpha:.10g} cannot be proved: the highest that can is {proved_figure(highest)}. "
            f"{advice}",
            highest,
        )

    def search(self, bench: Workbench, policies: PolicySet, alpha: float) -> Solution:
        assert self.acceptance is not None
        self.check_reachable(bench, policies, alpha)
        # A policy takes a risk r to save a cost of λ·r, so the smallest risks need a large λ.
        factor = max(MAX_LAMBDA_FACTOR, 10 / (1 - alpha))
        bracketing = bracketing_of(policies, self.acceptance, alpha, factor)
        answer = bracketing.answer_for(_aim(alpha))
        assert answer is not None  # the safest policy reaches the aim
        accepted = self.acceptance.of_mixture(answer.mixture)
        if accepted < alpha:
            raise JccError(f"The search ended on a policy that is not proved at α = {alpha:.10g}.")
        policies.record(answer, proved=accepted)
        return self.with_episodes(bench, answer)

    def proved(self, mixture: Mixture, episodes: Episodes) -> Proved:
        assert self.acceptance is not None
        proved = self.acceptance.bounds(mixture)
        _check_against(proved, episodes)
        return proved


def _check_against(proved: Proved, episodes: Episodes) -> None:
    """Raise if the episodes contradict the proof, which rests on a system's claims of itself."""
    count = len(episodes.safe)
    safe = episodes.safe.sum()
    accepted = episodes.accepted.sum()
    if (
        upper_bound(safe, count, REFUTATION_RISK) < proved.safety_low
        or upper_bound(accepted, count, REFUTATION_RISK) < proved.accepted_low
        or lower_bound(safe, count, REFUTATION_RISK) > proved.safety_high
    ):
        claims = "covariance" if proved.lipschitz is None else "covariance and lipschitz"
        raise JccError(
            f"Simulation contradicts the proof, so nothing is proved. Of {count:,} episodes "
            f"{safe:,} were safe and {accepted:,} accepted, but the proof puts safety between "
            f"{proved.safety_low:.10g} and {proved.safety_high:.10g}, and acceptance above "
            f"{proved.accepted_low:.10g}. Check the system's {claims} in every state."
        )


def _aim(alpha: float) -> float:
    """The aim lies just above α, as a mixture drops a member whose weight is below ROUNDING."""
    return alpha + 2 * ROUNDING if alpha else 0.0


def _mixing_error(mixture: Mixture) -> float:
    return MIXING_ERROR if len(mixture.points) > 1 else 0.0
