import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

from jcc_dist.rl.settings import Settings

pytest.importorskip("jax")

from jcc_dist.errors import InputError
from jcc_dist.job.load import load_job
from jcc_dist.objectives import CLASSIC
from jcc_dist.policy.confidence import certifiable, lower_bound
from jcc_dist.policy.simulation import simulate
from jcc_dist.problem.build import build_problem
from jcc_dist.rl import training
from jcc_dist.rl.training import Learned, best, learn

JOBS = Path(__file__).parents[2] / "jobs"


def learn_job(job, seed, **options):
    return learn(build_problem(job), Settings.of(job), seed, **options)


def cart_optimum(objective, alpha):
    """The cart's optimal value, from a fine dynamic program for every λ and its dual."""
    x, lam = np.arange(-40, 120) * 0.05 + 0.025, np.arange(3200) * 0.05**2
    noise = norm.pdf(x[None] - x[:, None], scale=0.25) * 0.05
    gain = np.outer(x > 2, lam)
    for _ in range(4):
        expected = noise @ gain
        gain = np.full_like(gain, -np.inf)
        for cells in range(31):  # an input of 0.05 · cells, which costs cells² steps of λ
            moved = np.pad(expected[cells:], ((0, cells), (0, 0)))
            if objective == "classic":
                gain = np.maximum(gain, moved - (0.05 * cells) ** 2)
            else:
                gain = np.maximum(gain, np.pad(moved, ((0, 0), (cells**2, 0)))[:, : len(lam)])
    return (alpha * lam - gain[39:41].mean(axis=0)).max()


@pytest.mark.parametrize(
    ("objective", "schedule"),
    [("safe-optimal", "budget"), ("classic", "budget"), ("safe-optimal", "paper")],
)
def test_learns_the_cart_to_near_its_optimum(cart_job, rng, objective, schedule):
    job = cart_job(objective=objective, rl={"updates": 8000, "schedule": schedule})
    curves = []
    learned = learn_job(job, 0, report=lambda update, metrics: curves.append(metrics))
    fresh = simulate(build_problem(job), pickle.loads(pickle.dumps(learned)).policy, 20_000, rng)

    assert certifiable(learned.safety, 20_000, 0.01) >= 0.8
    assert lower_bound(fresh.safe.sum(), 20_000, 0.01) >= 0.8
    cost = (fresh.cost * (fresh.accepted if objective == "safe-optimal" else 1)).mean()
    # With the seed and JAX's rounding, the paper's schedule ends 2 to 6 % above, ours 1 to 3 %.
    excess = 0.08 if schedule == "paper" else 0.05
    assert cost == pytest.approx(cart_optimum(objective, fresh.accepted.mean()), rel=excess)
    assert cost == pytest.approx(learned.cost, rel=0.02)
    assert fresh.accepted.mean() < 0.83
    assert {metrics["phase"] for metrics in curves} == {1, 2, 3}
    assert curves[-1]["lambda"] < curves[0]["lambda"]


def test_a_fixed_lambda_is_kept_as_the_limit(cart_job):
    learned = learn_job(cart_job(**{"lambda": 2.5}, rl={"updates": 2000}), 0)
    assert learned.lam == 2.5
    assert learned.policy.limits.tolist() == [2.5]
    assert learned.accepted > 0.7


def test_the_safest_policy_ignores_cost(cart_job):
    learned = learn_job(cart_job(objective="safest", rl={"updates": 2000}), 0)
    assert learned.safety > 0.995
    assert learned.lam is None


def test_a_resumed_run_ends_the_same_even_if_alpha_is_out_of_reach(cart_job, monkeypatch):
    monkeypatch.setattr(training, "SAVE_SECONDS", 0)
    job, saved = cart_job(deviation=3.0, rl={"updates": 1000}), []
    whole = learn_job(job, 3, save=saved.append)
    updates = []
    resumed = learn_job(job, 3, restored=saved[1], report=lambda update, _: updates.append(update))

    assert updates == [750, 1000]
    assert all(array.dtype.kind in "fi" for array in saved[1].values())
    for name, array in whole.policy.arrays.items():
        np.testing.assert_array_equal(resumed.policy.arrays[name], array, err_msg=name)
    assert 0 < whole.safety < 0.8
    assert np.isfinite(whole.lam)


def test_the_best_seed_is_the_cheapest_that_reaches_alpha(cart_job):
    settings = Settings.of(cart_job())
    cheap = Learned(None, seed=0, lam=1, seconds=1, safety=0.7, accepted=0.7, cost=1)
    barely, enough = replace(cheap, safety=0.801, cost=2), replace(cheap, safety=0.83, cost=3)
    dear = replace(cheap, safety=0.99, cost=4)
    assert best([cheap, barely, dear, enough], settings) is enough
    assert best([cheap, barely], settings) is barely


def test_refuses_what_it_cannot_learn(cart_job):
    with pytest.raises(InputError, match="table"):
        learn_job(load_job(JOBS / "courier.toml"), 0)
    with pytest.raises(InputError, match=r"Cart\.allowed"):
        learn_job(cart_job(methods={"allowed": lambda _, x, u: u[:, 0] < 1}), 0)
    with pytest.raises(InputError, match="has negative costs"):
        learn_job(cart_job(methods={"terminal_cost": lambda _, x: -abs(x[:, 0])}), 0)


def test_refuses_an_objective_without_a_learner(cart_job, monkeypatch):
    monkeypatch.setattr(type(CLASSIC), "learnable", False)
    with pytest.raises(InputError, match='no learner for objective = "classic"'):
        learn_job(cart_job(objective="classic"), 0)
