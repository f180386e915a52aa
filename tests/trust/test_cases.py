"""Jobs on which a certificate, a proof or a refusal has been wrong, with their right values."""

from functools import cache

import numpy as np
import pytest
from scipy.special import ndtr
from scipy.stats import binom

import jcc_dist as jcc
from jcc_dist.policy.lookup import LookupPolicy
from jcc_dist.policy.simulation import simulate
from jcc_dist.problem.build import build_problem
from tests.support import CASES, changed, solved
from tests.systems import Walk, walk_job

EPISODES = 1500


def case(name, **changes):
    job = jcc.load_job(CASES / "trust" / f"{name}.toml")
    return changed(job, **{"simulation__episodes": 20_000} | changes)


@cache
def solved_brim(start):
    return solved(case("brim", problem__start=[start]))


def tank_episodes(controller, start, horizon, safe_levels, deviation, brim=np.inf):
    """How many episodes stay within the levels, by a plain loop over `act`."""
    rng = np.random.default_rng(0)
    safe = 0
    for _ in range(EPISODES):
        controller.reset()
        x = start
        for _ in range(horizon):
            x = min(x - 0.5 + controller.act([x])[0] + rng.normal(0, deviation), brim)
            if not safe_levels[0] <= x <= safe_levels[1]:
                break
        else:
            safe += 1
    return safe


def test_a_tank_that_starts_on_the_edge_is_proved_and_the_proof_is_true():
    result = solved(case("edge"))
    assert result.proved["safety_low"] >= 0.99
    assert tank_episodes(result.controller, 3.0, 10, (0, 3), 0.05) >= 0.99 * EPISODES


@pytest.mark.parametrize("start", [10.0, 9.0])
def test_a_tank_that_is_clipped_at_the_edge_is_certified_and_the_certificate_is_true(start):
    result = solved_brim(start)
    safe = tank_episodes(result.controller, start, 12, (8, 10), 0.3, brim=10.0)
    assert binom.cdf(safe, EPISODES, 0.95) > 0.01
    # Full power keeps it at the brim, from which a fall of 3.5 is over eleven deviations.
    assert result.highest > 1 - 1e-5


def test_the_simulator_sees_a_controller_that_gives_up(monkeypatch):
    policy = solved_brim(10.0).policy
    monkeypatch.setattr(LookupPolicy, "has_failed", lambda self, x: x[:, 0] >= 10)
    episodes = simulate(build_problem(case("brim")), policy, 1000, np.random.default_rng(0))
    assert not episodes.safe.any()


@pytest.mark.parametrize("gives_up", [lambda x: x >= 3, lambda x: (x > 0.5) & (x < 2.9)])
def test_the_proof_sees_a_controller_that_gives_up(monkeypatch, gives_up):
    monkeypatch.setattr(LookupPolicy, "has_failed", lambda self, x: gives_up(x[:, 0]))
    with pytest.raises(jcc.UnreachableError, match=r"the highest that can is 0\.0"):
        solved(case("edge"))


def test_the_controller_still_sees_a_state_that_is_just_unsafe():
    policy = solved_brim(10.0).policy
    levels = np.array([[8.0], [10.0], [10.001], [7.999], [12.5]])
    assert policy.has_failed(levels).tolist() == [False, False, True, True, True]


def test_one_coin_for_the_batch_is_refused_and_one_for_each_row_is_certified():
    with pytest.raises(jcc.InputError, match=r"Gust\.noise calls rng\.random once for the whole"):
        solved(case("gust"))
    mended = case("gust", system__model="models.py:MendedGust", grid__cell=0.05)
    simulated = solved(mended).simulated
    assert 0.94 < simulated["safety_low"] < 0.99**5 < simulated["safety_high"]


@pytest.mark.parametrize("guarantee", ["proved", "simulated", "grid"])
def test_noise_that_is_larger_at_one_action_is_refused(guarantee):
    with pytest.raises(jcc.InputError, match=r"Coast sets covariance.* action \[0\]"):
        solved(case("coast", problem__guarantee=guarantee))


def test_noise_that_is_as_declared_is_proved():
    proved = solved(case("coast", system__model="models.py:MendedCoast")).proved
    truth = (1 - 2 * ndtr(-1 / 0.17)) ** 5
    assert 1 - 1e-7 < proved["safety_low"] <= truth <= proved["safety_high"]


def test_a_start_on_a_regions_edge_is_proved():
    assert solved(case("border")).proved["safety_low"] >= 0.5
    assert solved(case("border", problem__objective="safest")).proved["safety_low"] > 0.99


def test_so_is_one_on_a_periodic_axis_where_wrapping_would_round_it_off():
    """−1.2 + (0.9 + 1.2) % 2.4 is a hair above 0.9."""
    world = {"bounds": [[-1.2, 1.2]], "regions": {"a": [{"box": [[-0.9, 0.9]]}]}}
    system = Walk(sigma=0.1, covariance=0.01, periodic_states=[0])
    problem = {"goal": "task", "task": "G a", "start": [0.9], "horizon": 2, "guarantee": "proved"}
    result = solved(walk_job(system, world, {"cell": 0.05}, objective="safest", **problem))
    assert result.simulated["safety"] >= result.proved["safety_low"] > 0.5


BALL = {"ball": {"center": [1.0, 2.0], "radius": 1.0}}
TRIANGLE = {"polygon": [[0, 0], [2, 2], [0, 2]]}


@pytest.mark.parametrize(
    ("start", "world"),
    [
        ([1.0, 1.0], {"regions": {"a": [BALL]}}),
        ([1.0, 1.0], {"regions": {"a": [TRIANGLE]}}),
        ({"box": [[1.0, 1.0], [0.5, 1.5]]}, {}),
        ({"box": [[0.93, 0.95], [1, 1.1]]}, {"regions": {"a": [{"box": [[0.93, 2], [0, 2]]}]}}),
        ({"box": [[0.9, 0.93], [1, 1.1]]}, {"unsafe": [{"box": [[0.8, 0.9], [1, 1.1]]}]}),
        ({"box": [[0.5, 1], [2.0, 2.0]]}, {"safe": [{"box": [[0, 10], [0, 2]]}]}),
    ],
)
def test_so_is_any_start_that_touches_an_edge(start, world):
    job = case("border", problem__objective="safest", problem__start=start, grid__cell=0.25)
    world = world | {"regions": job.world.regions | world.get("regions", {})}
    job = changed(job, **{f"world__{key}": value for key, value in world.items()})
    result = solved(changed(job, simulation__episodes=2000))
    assert 0.8 < result.proved["safety_low"] <= result.simulated["safety_high"]
