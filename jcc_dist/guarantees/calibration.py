"""Choosing a mixture by simulation, and certifying it on fresh episodes.

Solved policies are simulated to find two neighbours in λ whose acceptance brackets an aim a little
above α. Their mixture is then certified on episodes that played no part in that choice, by a
Clopper–Pearson bound. A failed certificate is tried again with a higher aim. With scenarios, a
policy's acceptance is that of its worst.
"""

import math
from collections.abc import Callable, Sequence

from jcc_dist.errors import UnreachableError
from jcc_dist.guarantees.episodes import ATTEMPTS, Attempt, episodes_for
from jcc_dist.guarantees.evidence import Solution
from jcc_dist.messages import rounded_down
from jcc_dist.policy.confidence import certifiable, lower_bound, upper_bound
from jcc_dist.search.kinds import bracketing_of
from jcc_dist.search.members import CHOOSING_STREAM, Simulate, members_of
from jcc_dist.search.mixture import Candidate, Mixture
from jcc_dist.search.policy_set import PolicySet

QUICK_SHARE = 20  # one in so many of the job's episodes settle the clear cases
ADVICE_STREAM = 10  # the first of the streams that tell whether more episodes would help
MAX_FOR_ADVICE = 2_000_000  # episodes that are spent to find that out
ADVICE_RISK = 0.01  # that the advice is wrong


class Calibration:
    """Acceptance as simulation measures it, which is a `Measure` for the search.

    `likely_limit` gives advice, from the best policy's safety on the grid and in simulation.
    """

    def __init__(
        self,
        policies: PolicySet,
        simulate: Simulate,
        episodes: int,
        likely_limit: Callable[[float, float], str] = lambda *_: "Lower alpha.",
    ) -> None:
        self.policies = policies
        self.simulate = simulate
        self.episodes = episodes
        self.likely_limit = likely_limit
        self._rates: dict[tuple[Candidate, int], float] = {}  # by policy and number of episodes

    def check_plausible(self, alpha: float, confidence: float) -> None:
        """Refuse without a search if the safest policy is far from α, on the grid and off it."""
        # Far is half of α or four times its risk, whichever is nearer, but at least 0.1 below it.
        far = min(max(alpha / 2, 1 - 4 * (1 - alpha)), alpha - 0.1)
        if self.policies.highest < far and not self.reaches(self.policies.safest, far):
            raise self._refusal(alpha, confidence, certified=0.0)

    def certify(
        self, alpha: float, confidence: float, attempts: Sequence[Attempt] = ATTEMPTS
    ) -> Solution:
        """The mixture for α, with the episodes that certify it."""
        policies = self.policies
        count = self.episodes
        bracketing = bracketing_of(policies, self, alpha)
        certified = 0.0
        for stream, attempt in enumerate(attempts, CHOOSING_STREAM + 1):
            risk = attempt.risk(confidence)
            answer = bracketing.answer_for(attempt.aim(alpha, count, confidence))
            if answer is None:  # no policy has the margin, but the best may pass without it
                best = self._best()
                if certifiable(self.rate(best), count, risk, margin=0.0) < alpha:
                    break
                answer = policies.answer(Mixture.of(policies.point(best)))
            episodes = self.simulate(members_of(answer.mixture), count, stream)
            accepted = episodes.fewest(episodes.accepted)
            certified = lower_bound(accepted, count, risk)
            policies.record(answer, simulated_accepted=accepted / count, certified=certified)
            if certified >= alpha:
                return Solution(answer, episodes, risk)
        raise self._refusal(alpha, confidence, certified)

    def rate(self, candidate: Candidate, episodes: int | None = None) -> float:
        """The share of a policy's episodes that are accepted. All policies meet the same noise."""
        count = episodes or self.episodes
        if (candidate, count) not in self._rates:
            rate = self._count_accepted(candidate, count, CHOOSING_STREAM) / count
            self._rates[candidate, count] = self.policies.simulated[candidate] = rate
        return self._rates[candidate, count]

    def reaches(self, candidate: Candidate, aim: float) -> bool:
        """Whether its rate is at least `aim`. A few episodes tell, unless it is near."""
        few = max(1, self.episodes // QUICK_SHARE)
        four_errors = 4 * math.sqrt(aim * (1 - aim) / few) + 4 / few
        is_clear = abs(self.rate(candidate, few) - aim) > four_errors
        return self.rate(candidate, few if is_clear else None) >= aim

    def _count_accepted(self, candidate: Candidate, episodes: int, stream: int) -> int:
        simulated = self.simulate(self.policies.alone(candidate), episodes, stream)
        return simulated.fewest(simulated.accepted)

    def _best(self) -> Candidate:
        """The policy with the highest rate, among the three that have looked best so far."""
        likeliest = sorted(self._rates, key=self._rates.__getitem__)[-3:]
        return max((candidate for candidate, _ in likeliest), key=self.rate)

    def _refusal(self, alpha: float, confidence: float, certified: float) -> UnreachableError:
        """The error for an α that is out of reach. The last attempt has shown `certified`."""
        best = self._best()
        rate = self.rate(best)
        first = ATTEMPTS[0]
        highest = certifiable(rate, self.episodes, first.risk(confidence), first.margin)
        if highest >= alpha:  # that rate was lucky, and the fresh episodes said so
            highest = certified
        advice = self.likely_limit(self.policies.highest, rate)
        enough = self._episodes_to_advise(best, alpha, confidence)
        if enough:
            advice = f"It takes more episodes to show α: set simulation.episodes to {enough}."
        return UnreachableError(
            f"α = {alpha:.10g} cannot be certified: the highest that can is "
            f"{rounded_down(highest)}. The best policy is safe in {rate:.3%} of simulated "
            f"episodes, and in {self.policies.highest:.3%} on the grid. {advice}",
            highest,
        )

    def _episodes_to_advise(self, best: Candidate, alpha: float, confidence: float) -> int | None:
        """How many episodes would certify α, if further ones show that `best` really has it."""
        count = self.episodes
        if upper_bound(self.rate(best) * count, count, ADVICE_RISK) < alpha:
            return None
        accepted = trials = 0
        stream = ADVICE_STREAM
        enough = None
        while trials < MAX_FOR_ADVICE and upper_bound(accepted, trials, ADVICE_RISK) > alpha:
            batch = min(max(count, trials, 10_000), MAX_FOR_ADVICE - trials)
            accepted += self._count_accepted(best, batch, stream)
            trials += batch
            stream += 1
            enough = episodes_for(alpha, lower_bound(accepted, trials, ADVICE_RISK), confidence)
            if enough and enough <= 4 * trials:  # more trials would not lower it by much
                break
        return enough and max(enough, 2 * count)
