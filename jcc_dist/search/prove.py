"""Making α hold by proof: λ, or the mixture's weight, rises until the proved acceptance is α."""

import math
from typing import NamedTuple

import numpy as np

from jcc_dist.engine.proving import Prover
from jcc_dist.engine.solver import Branch
from jcc_dist.errors import JccError, UnreachableError
from jcc_dist.messages import proved_figure
from jcc_dist.numeric import Array
from jcc_dist.policy.confidence import lower_bound, upper_bound
from jcc_dist.policy.simulation import Episodes
from jcc_dist.proof.advice import finer_cells
from jcc_dist.search.bracket import FURTHEST, Bracketing, answer_of
from jcc_dist.search.dual import Answer
from jcc_dist.search.mixture import ROUNDING, Candidate, Mixture
from jcc_dist.search.policy_set import PolicySet

MIXING = 1e-15  # above the rounding of a weighted mean, and of the controller's draw
REFUTED = 1e-9  # the chance at which simulation is taken to contradict a proof


class Proved(NamedTuple):
    """Of a mixture."""

    safety_low: float
    safety_high: float
    accepted_low: float
    cells: Array  # the lower bound on safety from each cell
    lipschitz: float | None  # if it was taken on trust

    def statistics(self) -> dict[str, float | None]:
        """The summary's `proved` section."""
        return {key: value for key, value in self._asdict().items() if key != "cells"}


class Proof:
    """Acceptance as the theorem bounds it. It begins by solving the safest policy."""

    def __init__(self, prover: Prover) -> None:
        self.prover, self._safest = prover, prover.safest()
        self._accepted: dict[Branch, Array] = {prover.solver.branches[0]: self._safest.start}
        self.tried: dict[Candidate, float] = {}

    def rate(self, candidate: Candidate) -> float:
        """One pass bounds all the policies of a branch."""
        if (branch := candidate.branch) not in self._accepted:
            self._accepted[branch] = self.prover.accepted(branch)
        return self.tried.setdefault(candidate, float(self._accepted[branch][candidate.column]))

    def reaches(self, candidate: Candidate, aim: float) -> bool:
        return self.rate(candidate) >= aim

    def check_provable(self, policies: PolicySet, alpha: float) -> None:
        if (highest := self.rate(policies.safest)) >= _aim(alpha):
            return
        mend = finer_cells(self.prover.setting, alpha, highest, policies.highest)
        highest = max(0.0, highest - 4 * ROUNDING)
        raise UnreachableError(
            f"α = {alpha:.10g} cannot be proved: the highest that can is {proved_figure(highest)}. "
            f"{mend}",
            highest,
        )

    def at_alpha(self, policies: PolicySet, alpha: float) -> Answer:
        self.check_provable(policies, alpha)
        # A policy takes a risk r to save a cost of λ·r, so the smallest risks need a vast λ.
        bracketing = Bracketing(policies, self, alpha, max(FURTHEST, 10 / (1 - alpha)))
        mixture = bracketing.mixture_for(_aim(alpha))
        assert mixture is not None  # the safest policy reaches the aim
        if self._accepted_by(mixture) < alpha:
            raise JccError(f"The search ended on a policy that is not proved at α = {alpha:.10g}.")
        answer = answer_of(policies, mixture)
        policies.record(*answer, proved=self._accepted_by(mixture))
        return answer

    def bounds(self, mixture: Mixture) -> Proved:
        low, high, cells = 0.0, 0.0, np.zeros(len(self._safest.cells))
        members = list(zip((p.candidate for p in mixture.points), mixture.weights, strict=True))
        for branch in dict.fromkeys(candidate.branch for candidate, _ in members):
            own = [(c.column, weight) for c, weight in members if c.branch is branch]
            columns, weights = zip(*own, strict=True)
            lower = self.prover.safety(branch, columns, False) if branch.number else self._safest
            upper = self.prover.safety(branch, columns, True)
            low, high = low + lower.start @ weights, high + upper.start @ weights
            cells += (lower.cells * weights).sum(axis=1)
        doubt, accepted = MIXING * (len(members) > 1), self._accepted_by(mixture)
        return Proved(
            max(float(low) - doubt, accepted),
            min(float(high) + doubt, 1.0),
            accepted,
            (cells - doubt).clip(0, 1),
            self.prover.setting.enclosure.lipschitz,
        )

    def _accepted_by(self, mixture: Mixture) -> float:
        members = zip(mixture.points, mixture.weights, strict=True)
        mean = math.fsum(weight * self.rate(point.candidate) for point, weight in members)
        return max(0.0, mean - MIXING * (len(mixture.points) > 1))


def check_against(proved: Proved, episodes: Episodes) -> None:
    """The theorem rests on what a system claims of itself, and episodes can refute that."""
    count, safe, accepted = len(episodes.safe), episodes.safe.sum(), episodes.accepted.sum()
    if (
        upper_bound(safe, count, REFUTED) < proved.safety_low
        or upper_bound(accepted, count, REFUTED) < proved.accepted_low
        or lower_bound(safe, count, REFUTED) > proved.safety_high
    ):
        stated = "covariance" + " and lipschitz" * (proved.lipschitz is not None)
        raise JccError(
            f"Simulation contradicts the proof, so nothing is proved. Of {count:,} episodes "
            f"{safe:,} were safe and {accepted:,} accepted, but the proof puts safety between "
            f"{proved.safety_low:.10g} and {proved.safety_high:.10g}, and acceptance above "
            f"{proved.accepted_low:.10g}. Check the system's {stated} in every state."
        )


def _aim(alpha: float) -> float:
    """A mixture drops a member of a weight below ROUNDING."""
    return alpha and alpha + 2 * ROUNDING
