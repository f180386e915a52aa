"""The statistics of simulated episodes, with Clopper–Pearson (exact binomial) bounds on safety.

A bound's *risk* is the chance that it is wrong, which is 1 − confidence.
"""

import json
import math
from bisect import bisect
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import betaincinv, stdtrit

from jcc_dist.numeric import Array
from jcc_dist.objectives.cvar import tail_terms
from jcc_dist.policy.simulation import Episodes

BISECTIONS = 40  # which find a rate to within 1e-12
MIN_SAMPLES = 30  # the mean of fewer is too far from normal to be given an interval


def lower_bound(successes: float, trials: int, risk: float) -> float:
    """A bound that exceeds the true probability with probability at most `risk`."""
    return float(betaincinv(successes, trials - successes + 1, risk)) if successes > 0 else 0.0


def upper_bound(successes: float, trials: int, risk: float) -> float:
    """A bound that is below the true probability with probability at most `risk`."""
    return 1 - lower_bound(trials - successes, trials, risk)


def certifiable(rate: float, trials: int, risk: float, margin: float = 2.0) -> float:
    """The α that fresh trials will very likely certify, for a rate measured on as many others.

    The fresh rate is taken to be `margin` standard errors of the difference below that one.
    """
    shortfall = margin * math.sqrt(2 * rate * (1 - rate) / trials)
    return lower_bound((rate - shortfall) * trials, trials, risk)


def needed_rate(alpha: float, trials: int, risk: float, margin: float = 2.0) -> float:
    """The lowest measured rate from which α is `certifiable`."""
    if not alpha:
        return 0.0
    low = alpha
    high = 1.0
    for _ in range(BISECTIONS):
        rate = (low + high) / 2
        if certifiable(rate, trials, risk, margin) >= alpha:
            high = rate
        else:
            low = rate
    return high


def needed_trials(alpha: float, rate: float, risk: float, most: int) -> int | None:
    """About the fewest trials from which α is `certifiable` at that rate; None if over `most`."""
    trials = 10
    while certifiable(rate, trials, risk) < alpha:
        if trials == most:
            return None
        trials = min(most, math.ceil(1.1 * trials))
    return trials


def failures_allowed(alpha: float, trials: int, risk: float) -> int:
    """The most failures among so many trials that still certify α; −1 if even none would not."""

    def too_many(failures: int) -> bool:
        return lower_bound(trials - failures, trials, risk) < alpha

    return bisect(range(trials + 1), False, key=too_many) - 1


def mean_interval(samples: Array, risk: float) -> tuple[float, float] | tuple[None, None]:
    """An approximate interval for the true mean, of which each end has half the risk.

    It is Student's, mean ± t·s/√n. Costs are often skewed, and then that falls short on the side
    of the long tail. So that side gains the Cornish–Fisher term, γ·(2t² + 1)/(6√n) standard errors
    for a skewness γ. No interval can allow for a cost so rare that no sample has it.
    """
    count = len(samples)
    if count < MIN_SAMPLES:
        return None, None
    mean = float(samples.mean())
    deviation = float(samples.std(ddof=1))
    if not deviation:
        return mean, mean
    scores = (samples - mean) / deviation
    skewness = float((scores * scores * scores).mean())
    t = -float(stdtrit(count - 1, risk / 2))
    shift = skewness * (2 * t**2 + 1) / (6 * math.sqrt(count))
    error = deviation / math.sqrt(count)
    return mean - (t + max(-shift, 0)) * error, mean + (t + max(shift, 0)) * error


def statistics(episodes: Episodes, risk: float) -> dict[str, Any]:
    """The summary's `simulated` section. Each bound on safety is one-sided.

    With scenarios it describes the least safe one, whose lower bound holds for all at once: if any
    scenario's true safety is below it, then so is the lowest, and that one's own bound is wrong.
    """
    count = max(1, len(episodes.scenarios))
    # Any scenario may look the least safe by bad luck, so they share the upper bound's risk.
    each = [_of_scenario(episodes, i, risk_low=risk, risk_high=risk / count) for i in range(count)]
    section = dict(min(each, key=lambda figures: figures["safety"]))
    if episodes.scenarios:
        section["scenarios"] = [
            {
                # A parameter that was given in Python may be any object.
                "parameters": json.loads(json.dumps(parameters, default=repr)),
                **{key: figures[key] for key in ("safety", "safety_low", "cost_safe")},
            }
            for parameters, figures in zip(episodes.scenarios, each, strict=True)
        ]
    if episodes.replayed is not None:
        doubts = list(episodes.replayed.doubts)
        section["replay"] = {"conditional": bool(doubts), "doubts": doubts}
    return section


def _of_scenario(
    episodes: Episodes, scenario: int, risk_low: float, risk_high: float
) -> dict[str, Any]:
    """One scenario's figures. All bounds but the upper one on safety are at `risk_low`."""
    safe, accepted, cost = (
        episodes.by_scenario(values)[:, scenario]
        for values in (episodes.safe, episodes.accepted, episodes.cost)
    )
    costs = {
        "cost_accepted": cost[accepted],
        "cost_safe": cost[safe],
        "cost_unsafe": cost[~safe],
        "cost_all": cost,
    }
    count = len(safe)
    successes = int(safe.sum())
    low = lower_bound(successes, count, risk_low)
    if episodes.replayed is not None and episodes.replayed.alpha is not None:
        low = episodes.replayed.alpha
    figures: dict[str, Any] = {
        "safety": successes / count,
        "accepted": float(accepted.mean()),
        **{key: float(paid.mean()) if len(paid) else None for key, paid in costs.items()},
        "episodes": count,
        "safety_low": low,
        "safety_high": upper_bound(successes, count, risk_high),
    }
    for key, paid in costs.items():
        figures[f"{key}_low"], figures[f"{key}_high"] = mean_interval(paid, risk_low)
    if episodes.tail is not None:
        figures |= _of_tail(cost[accepted], episodes.tail, risk_low)
    causes = episodes.by_scenario(episodes.cause)[:, scenario]
    figures["failures"] = _failures(causes[~safe], episodes.cause_names, count)
    return figures


def _failures(causes: Array, names: Sequence[str], count: int) -> list[dict[str, Any]]:
    """Each cause that occurs, with its share of all `count` episodes, the commonest first."""
    counts = np.bincount(causes)
    common = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    return [{"cause": names[cause], "share": int(counts[cause]) / count} for cause in common]


def _of_tail(costs: Array, tail: float, risk: float) -> dict[str, float | None]:
    """The mean of the dearest share `tail` of the costs, with an interval if they are enough."""
    terms = tail_terms(costs, tail)
    low, high = mean_interval(terms, risk) if tail * len(costs) >= MIN_SAMPLES else (None, None)
    mean = None
    if len(costs):
        mean = float(terms.mean() if tail else costs.max())
    return {"tail": tail, "cost_tail": mean, "cost_tail_low": low, "cost_tail_high": high}
