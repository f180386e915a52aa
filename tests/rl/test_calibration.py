import numpy as np
import pytest

from jcc_dist.policy.confidence import certifiable
from jcc_dist.rl.calibration import Trials, aim_of, choose
from jcc_dist.rl.settings import Settings

BUDGETS = np.array([10.0, 20.0, 30.0])


def trials_of(*members):
    """For each (safety, cost), 1,000 episodes at that cost."""
    safe = np.array([np.arange(1000) < 1000 * safety for safety, _ in members])
    cost = np.array([np.full(1000, float(cost)) for _, cost in members])
    return Trials(safe, cost, cost)


def test_the_needed_rate_is_the_least_that_certifies(cart_job):
    rate = aim_of(Settings.of(cart_job()))
    assert certifiable(rate - 1e-5, 20_000, 0.01) < 0.8 <= certifiable(rate, 20_000, 0.01)


@pytest.mark.parametrize(("objective", "lam"), [("classic", 4.0), ("safe-optimal", 5.0)])
def test_mixes_round_a_member_that_is_above_the_hull(cart_job, objective, lam):
    settings = Settings.of(cart_job(objective=objective))
    choice = choose(settings, BUDGETS, trials_of((0.5, 1), (0.85, 2.9), (1.0, 3)))
    assert choice.budgets.tolist() == [10, 30]
    assert choice.safety == pytest.approx(aim_of(settings))
    assert choice.lam == pytest.approx(lam)


def test_accepts_only_the_cheapest_safe_episodes(cart_job):
    settings, cost = Settings.of(cart_job()), np.linspace(0, 1, 1001)[None]
    choice = choose(settings, BUDGETS[:1], Trials(np.ones_like(cost, bool), cost, cost))
    rate = aim_of(settings)
    assert (choice.limit, choice.cost) == pytest.approx((rate, rate**2 / 2), abs=2e-3)
    assert choice.safety == 1


def test_a_slack_constraint_needs_no_mixture(cart_job):
    choice = choose(
        Settings.of(cart_job(objective="classic")), BUDGETS[:2], trials_of((1.0, 3), (0.9, -1))
    )
    assert choice.budgets.tolist() == [20]
    assert choice.lam == pytest.approx(0, abs=1e-9)


def test_falls_back_on_the_safest_member(cart_job):
    choice = choose(Settings.of(cart_job()), BUDGETS, trials_of((0.5, 1), (0.7, 9), (0.699, 2)))
    assert (choice.budgets.tolist(), choice.safety) == ([20], 0.7)
