"""Refined policies against known optima, and judged by plain loops over their controllers."""

import numpy as np
import pytest
from scipy.stats import norm

import jcc_dist as jcc
from jcc_dist.pipeline.solvers import store_refined, store_search
from jcc_dist.problem.build import build_problem
from jcc_dist.refine.plant import Plant
from jcc_dist.refine.scout import scout
from tests.refine.systems import Cart, cart, cart_episode, regulator

pytestmark = pytest.mark.usefixtures("untracked")
QUICK = {"grid": {"effort": 0.1}, "simulation": {"episodes": 10_000}}


@pytest.fixture(autouse=True)
def undrawn(monkeypatch):
    """Figures would take most of the time here. test_runs.py has them."""
    for module in (store_refined, store_search):
        monkeypatch.setattr(module, "store_figures", lambda *_: None)
        monkeypatch.setattr(module, "store_episodes", lambda *_: None)


class Throw(jcc.System):
    """Six states, so that there is no uniform grid. Only the first one matters."""

    inputs = ((0.0, 3.0),)
    covariance = 0.01

    def step(self, x, u, w):
        return x + u * [1, 0, 0, 0, 0, 0] + w

    def cost(self, x, u, k):
        return u[:, 0] ** 2


def throw(target=(1, 4), **problem):
    return jcc.Job(
        problem={"goal": "reach-avoid", "horizon": 1, "start": [0] * 6} | problem,
        system={"model": Throw()},
        world={"bounds": [[-5, 5]] * 6, "target": [{"box": [target]}]},
        grid={"effort": 0.3},
    )


def test_a_regulator_of_six_states_costs_what_the_riccati_recursion_says():
    job, least = regulator(6, **QUICK)
    summary = jcc.solve(job).summary
    assert summary["refined"] and summary["uniform"] is None
    assert summary["simulated"]["cost_all"] == pytest.approx(least, rel=0.015)


def test_one_throw_goes_just_far_enough():
    run = jcc.solve(throw(alpha=0.9))
    simulated = run.summary["simulated"]
    assert simulated["cost_safe"] == pytest.approx((1 + 0.1 * norm.ppf(0.9)) ** 2, rel=0.02)

    controller = run.controller(seed=0)
    throws = []
    for _ in range(300):
        controller.reset()
        throws.append(controller.act(np.zeros(6))[0])
    true_safety = norm.cdf((np.array(throws) - 1) / 0.1).mean()
    assert 0.9 <= simulated["safety_low"] <= true_safety + 0.003


def test_the_safest_throw_aims_at_the_middle():
    simulated = jcc.solve(throw(target=(1, 1.4), objective="safest")).summary["simulated"]
    assert simulated["safety"] == pytest.approx(2 * norm.cdf(2) - 1, abs=0.01)


@pytest.mark.parametrize("objective", ["classic", "safe-optimal"])
def test_a_fixed_lambda_gives_the_best_lagrangian(objective):
    simulated = jcc.solve(throw(objective=objective, **{"lambda": 5})).summary["simulated"]
    u = np.linspace(0, 3, 3001)
    safety = norm.cdf((u - 1) / 0.1)
    gains = 5 * safety - u**2 * (1 if objective == "classic" else safety)
    paid = simulated["cost_all"] * (1 if objective == "classic" else simulated["safety"])
    assert 5 * simulated["safety"] - paid == pytest.approx(gains.max(), rel=0.01)


def test_an_alpha_beyond_the_system_is_refused_with_the_highest():
    with pytest.raises(jcc.UnreachableError, match=r"Lower alpha.*grid\.effort") as refusal:
        jcc.solve(throw(target=(1, 1.2), alpha=0.9))
    assert refusal.value.highest == pytest.approx(2 * norm.cdf(1) - 1, abs=0.025)


def test_a_target_out_of_reach_is_refused():
    with pytest.raises(jcc.UnreachableError, match="No route was found"):
        jcc.solve(throw(target=(4.5, 5), alpha=0.9))


def test_only_stated_actions_are_used():
    actions = np.linspace(-1, 1, 21)
    run = jcc.solve(cart(grid__actions=actions.tolist()))
    assert run.summary["refined"]
    rng = np.random.default_rng(0)
    controller = run.controller(seed=0)
    starts = rng.normal(0, 0.1, (40, 2))
    used = np.concatenate([cart_episode(controller, rng, start)[1] for start in starts])
    assert np.isin(used, actions).all()
    assert len(set(used)) > 3


class Motor(Cart):
    """Its power is limited, so the faster it goes, the less it can push."""

    def allowed(self, x, u):
        return u[:, 0] * (1 + 4 * x[:, 1] ** 2) <= 0.135


def test_interpolated_inputs_keep_within_a_curved_limit():
    run = jcc.solve(cart(Motor, problem__horizon=8))
    assert run.summary["refined"]
    rng = np.random.default_rng(0)
    controller = run.controller(seed=0)
    episodes = [cart_episode(controller, rng) for _ in range(100)]
    power = np.array([inputs * (1 + 4 * states[:-1, 1] ** 2) for states, inputs in episodes])
    assert (power.max(axis=1) > 0.135).mean() <= 0.02
    assert power.max() > 0.125  # the limit binds


def test_a_task_from_an_uncertain_start_is_met_as_often_as_certified():
    regions = {"out": [{"box": [[1.5, 2.5]]}], "home": [{"box": [[-0.5, 0.3]]}]}
    job = cart(
        problem__goal="task",
        problem__task="F (out & F home)",
        problem__start={"box": [[-0.2, 0.2], [0, 0.1]]},
        world__target=None,
        world__regions=regions,
    )
    run = jcc.solve(job)
    assert run.summary["refined"]
    rng = np.random.default_rng(0)
    controller = run.controller(seed=0)
    met = 0
    for _ in range(400):
        states, _ = cart_episode(controller, rng, rng.uniform([-0.2, 0], [0.2, 0.1]))
        been_out = np.cumsum((states[:, 0] >= 1.5) & (states[:, 0] <= 2.5)) > 0
        met += (been_out & (states[:, 0] >= -0.5) & (states[:, 0] <= 0.3)).any()
    assert met / 400 == pytest.approx(run.summary["simulated"]["safety"], abs=0.06)


def test_a_scout_waits_for_a_prize_at_the_end():
    class Prize(Cart):
        def terminal_cost(self, x):
            return np.full(len(x), -100.0)

    job = cart(Prize, problem__objective="classic", problem__goal="reach-avoid")
    route = scout(Plant(build_problem(job)), 200, clearance=0, rng=np.random.default_rng(0))
    assert len(route.paths) == 6  # the slowest is the cheapest
    assert route.cost < -99.4


def test_episodes_that_start_in_the_target_guide_no_round():
    start = {"box": [[4.4, 4.6]] + [[0, 0]] * 5}  # no throw goes backward
    job = throw(target=(4.4, 4.401), alpha=0.5, start=start)
    with pytest.raises(jcc.UnreachableError):
        jcc.solve(job)


def test_a_system_that_only_the_uniform_grid_can_ask_keeps_its_policy(caplog):
    class Valve(jcc.System):
        inputs = ((0.0, 1.0),)
        covariance = 0.04

        def step(self, x, u, w):
            return x + u + w

        def cost(self, x, u, k):
            # Undefined on a sliver of inputs, which only a fine search meets.
            return np.where((u[:, 0] > 0) & (u[:, 0] < 1e-4), np.nan, u[:, 0])

    problem = {"goal": "reach-avoid", "alpha": 0.8, "horizon": 3, "start": [0.0]}
    world = {"bounds": [[-1, 3]], "target": [{"box": [[1, 3]]}]}
    job = jcc.Job(problem=problem, system={"model": Valve()}, world=world)
    summary = jcc.solve(job).summary
    assert not summary["refined"]
    assert "refinement failed: Valve.cost returned nan" in caplog.text
    assert "refinement failed" in summary["warnings"][-1]


def test_the_uniform_policy_is_kept_where_refinement_cannot_beat_it():
    # With one action, all policies are the same.
    job = cart(grid__actions=[0.2], world__target=[{"box": [[3, 4]]}])
    summary = jcc.solve(job).summary
    assert not summary["refined"]
    assert summary["simulated"] == summary["uniform"]["simulated"]
