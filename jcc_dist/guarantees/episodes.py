"""What a number of simulated episodes can certify, and how the attempts share the risk."""

from typing import NamedTuple

from jcc_dist.errors import UnreachableError
from jcc_dist.messages import rounded_down, rounded_up
from jcc_dist.policy.confidence import lower_bound, needed_rate, needed_trials

MAX_ADVISED = 20_000_000  # episodes that a message may advise: more may not fit in memory


class Attempt(NamedTuple):
    """One try at a certificate. Any of them may be the false one, so their shares add up to 1."""

    share: float  # of the allowed risk, 1 − confidence
    margin: float  # standard errors by which it aims above the rate that would just pass

    def risk(self, confidence: float) -> float:
        return self.share * (1 - confidence)

    def aim(self, alpha: float, episodes: int, confidence: float) -> float:
        """The measured acceptance from which fresh episodes will very likely certify α."""
        return needed_rate(alpha, episodes, self.risk(confidence), self.margin)


ATTEMPTS = (Attempt(0.8, 2.0), Attempt(0.15, 3.5), Attempt(0.05, 5.0))


def check_certifiable(alpha: float, episodes: int, confidence: float, grid: bool = True) -> None:
    """Refuse an α that even episodes which are all safe cannot show.

    `grid` says whether the solver has a grid, on which α could hold instead.
    """
    highest = lower_bound(episodes, episodes, ATTEMPTS[0].risk(confidence))
    if alpha <= highest:
        return
    advice = _advice(alpha, confidence)
    if grid:
        advice += ', or use guarantee = "grid"'
    raise UnreachableError(
        f"α = {alpha:.10g} cannot be certified: {episodes:,} episodes can show at most "
        f"{rounded_down(highest)}. {advice}.",
        highest,
    )


def episodes_for(alpha: float, rate: float, confidence: float) -> int | None:
    """How many episodes certify α for a policy with that true rate; None if too many."""
    needed = needed_trials(alpha, rate, ATTEMPTS[0].risk(confidence), MAX_ADVISED)
    return needed and int(rounded_up(needed))


def _advice(alpha: float, confidence: float) -> str:
    if alpha == 1:
        return "No simulation proves certainty: lower alpha"
    policies = {"fails half as often as α allows": 1 - 0.5 * (1 - alpha), "never fails": 1.0}
    for policy, rate in policies.items():
        enough = episodes_for(alpha, rate, confidence)
        if enough:
            return f"Set simulation.episodes to {enough}, enough for a policy that {policy}"
    return f"That takes over {MAX_ADVISED:,} episodes: lower alpha"
