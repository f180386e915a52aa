"""Clopper–Pearson bounds, and the statistics of simulated episodes."""

import math

from scipy.special import betaincinv

from jcc_dist.numeric import Array
from jcc_dist.policy.simulation import Episodes


def lower_bound(successes: float, trials: int, risk: float) -> float:
    """A bound that exceeds the true probability with probability at most `risk`."""
    return float(betaincinv(successes, trials - successes + 1, risk)) if successes > 0 else 0.0


def upper_bound(successes: float, trials: int, risk: float) -> float:
    return 1 - lower_bound(trials - successes, trials, risk)


def certifiable(rate: float, trials: int, risk: float, margin: float = 2.0) -> float:
    """The α that fresh trials will very likely certify, for a rate measured on as many others."""
    doubt = margin * math.sqrt(2 * rate * (1 - rate) / trials)
    return lower_bound((rate - doubt) * trials, trials, risk)


def needed_rate(alpha: float, trials: int, risk: float, margin: float = 2.0) -> float:
    """The lowest measured rate from which α is `certifiable`."""
    low, high = alpha, 1.0
    for _ in range(40):
        rate = (low + high) / 2
        enough = certifiable(rate, trials, risk, margin) >= alpha
        low, high = (low, rate) if enough else (rate, high)
    return high if alpha else 0.0


def needed_trials(alpha: float, rate: float, risk: float, most: int) -> int | None:
    """About the fewest from which α is `certifiable` at that rate; None if over `most`."""
    trials = 10
    while certifiable(rate, trials, risk) < alpha:
        if trials == most:
            return None
        trials = min(most, math.ceil(1.1 * trials))
    return trials


def statistics(episodes: Episodes, risk: float) -> dict[str, float | int | None]:
    """The summary's `simulated` section. Each bound on safety is one-sided."""

    def mean_cost(chosen: Array) -> float | None:
        return float(episodes.cost[chosen].mean()) if chosen.any() else None

    n, safe = len(episodes.safe), int(episodes.safe.sum())
    return {
        "safety": safe / n,
        "accepted": float(episodes.accepted.mean()),
        "cost_accepted": mean_cost(episodes.accepted),
        "cost_safe": mean_cost(episodes.safe),
        "cost_unsafe": mean_cost(~episodes.safe),
        "cost_all": float(episodes.cost.mean()),
        "episodes": n,
        "safety_low": lower_bound(safe, n, risk),
        "safety_high": upper_bound(safe, n, risk),
    }
