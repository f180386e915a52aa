"""Making α hold on the real system.

Solved policies are simulated to find two neighbours in λ whose acceptance brackets an aim a
little above α. Their mixture is then certified on fresh episodes, by a Clopper–Pearson bound.
A failed certificate is tried again with a higher aim, and the attempts share the allowed risk.
"""

import math
from collections.abc import Callable, Sequence

from jcc_dist.errors import UnreachableError
from jcc_dist.messages import rounded_down
from jcc_dist.policy.confidence import certifiable, lower_bound, needed_rate
from jcc_dist.policy.simulation import Episodes
from jcc_dist.search.dual import Answer, spread
from jcc_dist.search.mixture import Candidate, Mixture
from jcc_dist.search.policy_set import PolicySet

# For each attempt: its share of the risk, and how many standard errors it aims above the need.
ATTEMPTS = ((0.8, 2.0), (0.15, 3.5), (0.05, 5.0))
FURTHEST = 100  # times the safest policy's cost: beyond this λ, policies no longer change
REFINED, MOST_REFINEMENTS = 2e-3, 3  # the relative gap at which a wide bracket is narrow enough
CALIBRATION = 0  # the stream of episodes for choosing; attempt i certifies on stream i + 1

Members = Sequence[tuple[Candidate, float, float]]  # with their limits and weights
Simulate = Callable[[Members, int, int], Episodes]  # for so many episodes, of that stream


def members_of(mixture: Mixture) -> Members:
    return [(p.candidate, p.limit, w) for p, w in zip(mixture.points, mixture.weights, strict=True)]


def check_certifiable(alpha: float, episodes: int, confidence: float) -> None:
    """Even episodes that are all safe prove only so much."""
    risk = ATTEMPTS[0][0] * (1 - confidence)
    if alpha > (highest := lower_bound(episodes, episodes, risk)):
        mend = (
            f"Set simulation.episodes to {10 * math.log(risk) / math.log(alpha):.0e} or more"
            if alpha < 1
            else "No simulation proves certainty: lower alpha"
        )
        raise UnreachableError(
            f"α = {alpha:.10g} cannot be certified: {episodes:,} episodes can show at most "
            f'{rounded_down(highest)}. {mend}, or use guarantee = "grid".',
            highest,
        )


class Calibration:
    def __init__(self, policies: PolicySet, simulate: Simulate, episodes: int) -> None:
        self.policies, self.simulate, self.episodes = policies, simulate, episodes
        self._rates: dict[tuple[Candidate, int], float] = {}

    def certify(self, alpha: float, confidence: float) -> tuple[Answer, Episodes, float]:
        """The answer, the episodes that certify it, and the risk at which they do."""
        policies, n = self.policies, self.episodes
        policies.sweep(policies.reach_for(alpha))
        shown = 0.0
        for attempt, (share, margin) in enumerate(ATTEMPTS):
            risk = share * (1 - confidence)
            mixture = self._mixture_for(needed_rate(alpha, n, risk, margin))
            if mixture is None:
                break
            episodes = self.simulate(members_of(mixture), n, attempt + 1)
            shown = lower_bound(episodes.accepted.sum(), n, risk)
            answer = self._answer(mixture)
            policies.record(*answer, simulated_accepted=episodes.accepted.mean(), certified=shown)
            if shown >= alpha:
                return answer, episodes, risk
        raise self._refusal(alpha, confidence, shown)

    def rate(self, candidate: Candidate, episodes: int | None = None) -> float:
        """How often a policy's episodes are accepted. All policies meet the same noise."""
        key = candidate, episodes or self.episodes
        if key not in self._rates:
            alone = [(candidate, self.policies.limit(candidate), 1.0)]
            self._rates[key] = float(self.simulate(alone, key[1], CALIBRATION).accepted.mean())
            self.policies.simulated[candidate] = self._rates[key]
        return self._rates[key]

    def _reaches(self, candidate: Candidate, aim: float) -> bool:
        """A few episodes settle the clear cases."""
        few = max(1, self.episodes // 20)
        doubt = 4 * math.sqrt(aim * (1 - aim) / few) + 4 / few
        clear = abs(self.rate(candidate, few) - aim) > doubt
        return self.rate(candidate, few if clear else None) >= aim

    def _mixture_for(self, aim: float) -> Mixture | None:
        policies = self.policies
        for refinements in range(MOST_REFINEMENTS + 1):
            if (bracket := self._bracket(aim)) is None:
                return None
            low, high = bracket
            rise = self.rate(high) - self.rate(low)
            policies.evaluate(bracket)
            share = (aim - self.rate(low)) / rise if rise > 0 else 1.0
            mixture = Mixture.between(policies.point(low), policies.point(high), share)
            step = 0 if policies.classic else 1.001 * policies.model.cost_step
            narrow = not step < high.lam - low.lam < math.inf
            close = policies.gap(mixture) <= REFINED * abs(mixture.value)
            if narrow or close or refinements == MOST_REFINEMENTS:
                break
            policies.record(*self._answer(mixture))
            policies.branch(spread(low.lam, high.lam, policies.breadth))
        return mixture

    def _bracket(self, aim: float) -> tuple[Candidate, Candidate] | None:
        """Neighbours, of which the lower misses the aim and the higher reaches it."""
        policies = self.policies
        if self._reaches(policies.candidates[0], aim):
            return policies.candidates[0], policies.candidates[0]
        tried = [c for c, n in self._rates if n == self.episodes and c.lam < math.inf]
        known = [c for c in tried if self.rate(c) >= aim]
        tops = sorted(known, key=lambda candidate: candidate.lam) or policies.candidates[-1:]
        while (top := next((c for c in tops if self._reaches(c, aim)), None)) is None:
            last = policies.candidates[-1]
            if last.lam > FURTHEST * policies.scale:
                return (last, policies.safest) if self.rate(policies.safest) >= aim else None
            tops = policies.branch(
                last.lam * 2.0**i for i in range(1, min(4, policies.breadth) + 1)
            )
        low, high = 0, policies.candidates.index(top)
        while high - low > 1:
            middle = (low + high) // 2
            reaches = self._reaches(policies.candidates[middle], aim)
            low, high = (low, middle) if reaches else (middle, high)
        return policies.candidates[low], policies.candidates[high]

    def _answer(self, mixture: Mixture) -> Answer:
        lams = [(c.lam, weight) for c, _, weight in members_of(mixture) if c.lam < math.inf]
        lam = sum(lam * w for lam, w in lams) / sum(w for _, w in lams) if lams else None
        return Answer(mixture, lam, self.policies.gap(mixture))

    def _refusal(self, alpha: float, confidence: float, shown: float) -> UnreachableError:
        likeliest = sorted(self._rates, key=self._rates.__getitem__)[-3:]
        best = max(self.rate(candidate) for candidate, _ in likeliest)
        share, margin = ATTEMPTS[0]
        highest = certifiable(best, self.episodes, share * (1 - confidence), margin)
        if highest >= alpha:  # calibration was lucky, and the fresh episodes said so
            highest = shown
        mend = "Use smaller cells, or more grid.samples or actions"
        if best > alpha:
            mend = "More simulation.episodes may do; else use smaller cells or more grid.samples"
        return UnreachableError(
            f"α = {alpha:.10g} cannot be certified: the highest that can is "
            f"{rounded_down(highest)}. The best policy is safe in {best:.3%} of simulated "
            f"episodes, and in {self.policies.highest:.3%} on the grid. {mend}.",
            highest,
        )
