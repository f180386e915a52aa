"""The intervals of simulated costs, against distributions whose means are known."""

import numpy as np
import pytest
from scipy.integrate import quad

from jcc_dist.policy.confidence import mean_interval, statistics
from jcc_dist.policy.simulation import Episodes

RISK = 0.1
TRIALS = 2000


def episodes_of(cost, safe, accepted, **more):
    unused = np.zeros(0)
    causes = {"cause": np.zeros(len(cost), int), "cause_names": ["failed"]}
    return Episodes(safe, accepted, cost, unused, unused, unused, unused, **causes, **more)


def test_each_mean_cost_is_missed_about_as_often_as_the_risk_allows():
    """Costs are exponential. An episode is safe if it costs under 2, and accepted if under 1."""

    def mean_below(limit):
        return 1 - limit / np.expm1(limit)

    true = {"accepted": mean_below(1), "safe": mean_below(2), "unsafe": 3.0, "all": 1.0}
    threshold = -np.log(np.exp(-1) + 0.2 * (1 - np.exp(-1)))  # of the dearest fifth below 1
    true["tail"] = quad(lambda c: c * np.exp(-c), threshold, 1)[0] / (0.2 * (1 - np.exp(-1)))
    rng = np.random.default_rng(0)
    misses = dict.fromkeys(true, 0)
    for cost in rng.exponential(size=(TRIALS, 1000)):
        found = statistics(episodes_of(cost, cost < 2, cost < 1, tail=0.2), RISK)
        for name, mean in true.items():
            misses[name] += not found[f"cost_{name}_low"] <= mean <= found[f"cost_{name}_high"]
    assert all(0.07 < count / TRIALS < 0.115 for count in misses.values()), misses


@pytest.mark.parametrize("sign", [1, -1])
def test_the_side_of_a_rare_cost_keeps_its_half_of_the_risk(sign):
    """Student's interval alone misses on that side in 10 % of these trials."""
    samples = sign * (np.random.default_rng(0).random((TRIALS, 200)) < 0.04)
    ends = np.array([mean_interval(each, RISK) for each in samples])
    assert np.mean((sign * ends).max(axis=1) < 0.04) < RISK / 2


def test_few_samples_have_no_interval_and_equal_ones_a_point():
    assert mean_interval(np.arange(5.0), RISK) == (None, None)
    assert mean_interval(np.full(50, 2.0), RISK) == (2.0, 2.0)
