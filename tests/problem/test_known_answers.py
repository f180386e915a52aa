"""Jobs as users of other tools write them, against values that were found without this package."""

import csv
import unicodedata

import numpy as np
import pytest
from scipy.stats import binom, norm

import jcc_dist as jcc
from jcc_dist.policy.export import export
from jcc_dist.problem.continuous.builtin import Linear
from tests.support import CASES, changed, model_of, solved, table_job


def case(name, **changes):
    job = jcc.load_job(CASES / "inputs" / f"{name}.toml")
    return changed(job, simulation__episodes=100, **changes)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("until-window", 0.3744),
        ("other-operators", 0.2586),
        # Each try at a target succeeds with probability 0.1, and five successes are needed.
        ("either-target", binom.sf(4, 25, 0.1)),
        ("window-is-horizon", binom.sf(4, 70, 0.1)),
        ("spaces", 0.85),
        ("prism", 0.85),
        ("no-cost", 0.6),
        ("rare-choice", 8e-12),
        ("unused-negative-cost", 1),
    ],
)
def test_the_value_is_right(name, value):
    assert solved(case(name)).value == pytest.approx(value, rel=1e-9, abs=0)


@pytest.mark.parametrize("objective", ["safe-optimal", "classic"])
def test_a_table_without_costs_has_the_value_zero(objective):
    answer = solved(case("no-cost", problem__objective=objective, problem__alpha=0.5))
    assert answer.value == 0
    assert answer.grid["safety"] >= 0.5


@pytest.mark.parametrize(
    ("defined", "used"),
    [
        ("गोदाम", "गोदाम"),
        ("ที่จอด", "ที่จอด"),
        ("می\u200cرود", "می\u200cرود"),
        (unicodedata.normalize("NFD", "Tür"), unicodedata.normalize("NFD", "Tür")),
        (unicodedata.normalize("NFD", "Tür"), "Tür"),
        ("Tür", unicodedata.normalize("NFD", "Tür")),
        ("last", "last"),
    ],
)
def test_a_region_may_be_named_in_any_script(defined, used):
    regions = {"a": ["p", "w"], defined: ["q", "w"]}
    job = case("until-window", problem__task=f"a U[2,4] {used}", world__regions=regions)
    assert solved(job).value == pytest.approx(0.3744)


@pytest.mark.parametrize("objective", ["safe-optimal", "classic"])
def test_a_tiny_alpha_is_held(objective):
    answer = solved(case("rare-choice", problem__objective=objective, problem__alpha=7.9e-12))
    assert answer.grid["safety"] >= 7.9e-12 * (1 - 1e-9)


def two_choices(folder, cheap, dear, horizon):
    """At each step, each action ends the episode with its own probability."""
    rows = {
        ("s", "cheap"): [("end", cheap, 1), ("s", 1 - cheap, 1)],
        ("s", "dear"): [("end", dear, 2), ("s", 1 - dear, 2)],
    }
    problem = {"objective": "safest", "start": "s", "horizon": horizon}
    return table_job(folder, rows, {"target": ["end"]}, goal="reach-avoid", **problem)


@pytest.mark.parametrize("tiles", [1, 2])
@pytest.mark.parametrize("rate", [1e-9, 1e-20, 1e-100])
def test_the_safest_policy_takes_a_rare_success_that_is_a_little_likelier(tmp_path, rate, tiles):
    answer = solved(two_choices(tmp_path, rate, 1.001 * rate, horizon=10), tiles=tiles)
    assert answer.value == pytest.approx(10.01 * rate, rel=1e-7, abs=0)


def test_the_safest_policy_avoids_a_rare_failure(tmp_path):
    job = two_choices(tmp_path, 8e-13, 2e-13, horizon=10)
    job = changed(job, problem__goal="stay-safe", world={"unsafe": ["end"]})
    assert 1 - solved(job).value == pytest.approx(2e-12, rel=1e-2, abs=0)


def test_of_equally_safe_actions_the_safest_policy_takes_the_cheapest_to_the_end(tmp_path):
    rows = {
        ("s", "lure"): [("toll", 1, 1)],
        ("s", "plain"): [("a", 0.7, 2), ("b", 0.2, 2), ("c", 0.1, 3)],  # sums to just under 1
        ("toll", "go"): [("end", 0.3, 50), ("pit", 0.7, 50)],
        **{(state, "go"): [("end", 0.3, 1), ("pit", 0.7, 1)] for state in "abc"},
    }
    world = {"target": ["end"], "unsafe": ["pit"]}
    problem = {"objective": "safest", "goal": "reach-avoid", "start": "s", "horizon": 2}
    answer = solved(table_job(tmp_path, rows, world, **problem))
    assert answer.grid["cost_safe"] == pytest.approx(3.1)


def test_a_negative_cost_lowers_the_baseline_only_where_an_episode_can_pay_it(tmp_path):
    rows = {
        ("s", "go"): [("far", 0.5, 1), ("pit", 0.5, 1)],
        ("far", "go"): [("end", 1, -1)],
        ("pit", "go"): [("pit", 1, -2)],
    }
    world = {"target": ["far"], "unsafe": ["pit"]}
    problem = {"goal": "reach-avoid", "alpha": 0.5, "start": "s", "horizon": 2}
    job = table_job(tmp_path, rows, world, {"pit": -3, "end": -4}, **problem)
    assert solved(job).value == pytest.approx(0.5)  # half of the episodes, which pay 1 each
    assert model_of(job).baseline.cost == 0
    assert model_of(changed(job, world__target=["end"])).baseline.cost == -6


def test_a_failed_state_is_told_from_a_state_of_that_name_in_the_rules(tmp_path):
    rows = {
        ("x", "walk"): [("x (failed)", 0.5, 1), ("pit", 0.5, 1)],
        ("x (failed)", "repair"): [("x", 1, 1)],
        ("pit", "climb"): [("x", 1, 1)],
    }
    problem = {"goal": "stay-safe", "objective": "safest", "start": "x", "horizon": 1}
    job = table_job(tmp_path, rows, {"unsafe": ["pit"]}, on_failure="continue", **problem)
    export(solved(job).policy, tmp_path / "rules.csv")
    with (tmp_path / "rules.csv").open() as file:
        rules = sorted((rule["state"], rule["action"]) for rule in csv.DictReader(file))
    assert rules == [
        ("pit (failed)", "climb"),
        ("x", "walk"),
        ("x (failed)", "repair"),
        ("x (failed) (failed)", "repair"),
        ("x (failed)*", "walk"),
    ]


def test_noise_that_enters_through_a_matrix_gives_the_value_of_quadrature():
    nodes, weights = np.polynomial.legendre.leggauss(60)
    safety = np.ones(60)
    for _ in range(5):
        safety = norm.pdf(nodes, 0.9 * nodes[:, None], 0.4) @ (weights * safety)
    exact = norm.pdf(nodes, 0, 0.4) @ (weights * safety)
    assert exact == pytest.approx(0.650, abs=1e-3)
    assert solved(case("noise-matrix", grid__cell=0.02)).value == pytest.approx(exact, abs=2e-4)


@pytest.mark.parametrize(
    ("gain", "covariance", "expected"),
    [
        ([[1], [2]], 3, [[3, 6], [6, 12]]),
        ([1, 2], [3], [[3, 6], [6, 12]]),
        (2, [1, 3], [[4, 0], [0, 12]]),
        ([[1, 0, 1], [0, 1, -1]], [1, 2, 3], [[4, -3], [-3, 5]]),
        ([[1, 1], [0, 1]], [[2, 1], [1, 3]], [[7, 4], [4, 3]]),
    ],
)
def test_the_linear_model_declares_the_covariance_of_g_w(gain, covariance, expected):
    assert Linear(np.eye(2), covariance=covariance, G=gain).covariance.tolist() == expected


def test_a_noise_matrix_of_the_wrong_shape_is_refused(refusal):
    assert "G must have 2 rows" in refusal(Linear, np.eye(2), covariance=1, G=[[1, 2]])
    said = refusal(Linear, np.eye(2), covariance=np.eye(2), G=[[1], [2]])
    assert "for each column of G, must be a 1×1 matrix" in said
