"""Bracketing for an objective with a tail, whose threshold the grid chooses."""

from jcc_dist.search.bracket import NARROW_GAP, Bracketing
from jcc_dist.search.mixture import Answer, Candidate
from jcc_dist.search.tail.optimum import tail_optimum
from jcc_dist.search.tail.policy_set import TailPolicySet

# The grid is asked for at most this share of its highest probability. Nearer to that, the cap
# grows without bound while the threshold hardly moves.
MAX_SHARE = 0.999


class TailBracketing(Bracketing):
    """The threshold is that of the grid's optimum for α, and the measure then chooses λ.

    The grid may accept more or less than α of the mixture that meets the aim. So the threshold is
    chosen once more for that probability, and the better of the two mixtures is taken.
    """

    policies: TailPolicySet

    def answer_for(self, aim: float) -> Answer | None:
        first = super().answer_for(aim)
        if first is None or first.gap <= NARROW_GAP * abs(first.value):
            return first
        self._begin(first.mixture.accepted)
        second = super().answer_for(aim)
        if second and second.value < first.value:
            return second
        return self.policies.answer(first.mixture)  # whose gap the later sweeps have narrowed

    def _solve_first(self, alpha: float) -> None:
        policies = self.policies
        policies.sweep(policies.first_top(alpha))
        if level := min(alpha, MAX_SHARE * policies.highest):
            tail_optimum(policies, level, NARROW_GAP)

    def _share(self, low: Candidate, high: Candidate) -> float:
        """A tail of 0 takes `high` alone, as mixing in `low` would not lower the highest cost."""
        return super()._share(low, high) if self.policies.tail else 1.0

    def _raised(self, factor: float) -> float:
        """The λ whose cap is this factor above the highest. A tail of 0 raises λ itself."""
        policies = self.policies
        threshold = policies.threshold if policies.tail else 0.0
        cap = max(policies.candidates[-1].lam - threshold, policies.thresholds.step)
        return threshold + cap * factor
