"""The cvar objective on finite problems, against a linear program and by hand."""

import csv
import itertools

import numpy as np
import pytest

import jcc_dist as jcc
from tests.oracles import linear_program
from tests.search.test_tables import case, random_table
from tests.support import CASES, changed, solved, table_job

EXPECTED = list(csv.DictReader((CASES / "expected-cvar.csv").read_text().splitlines()))
TAILS = (1, 0.5, 0.1, 0)


def with_tail(job, tail, **changes):
    return changed(job, problem__objective="cvar", problem__tail=tail, **changes)


@pytest.mark.parametrize("row", EXPECTED, ids=lambda row: f"{row['job']}-{row['tail']}")
def test_known_values(row):
    alpha = float(row["alpha"])
    job = case(row["job"], problem__alpha=alpha)
    found = solved(with_tail(job, float(row["tail"]), simulation__episodes=20_000))
    assert found.value == pytest.approx(float(row["value"]), abs=1e-8)
    assert found.gap <= 1e-8
    assert found.grid["accepted"] >= alpha - 1e-12
    assert found.simulated["cost_tail"] == pytest.approx(found.value, rel=0.02)
    if row["tail"] == "1":
        assert found.value == pytest.approx(solved(job).value / alpha, abs=1e-8)


def random_case(folder, seed):
    """A job with a tail, and its optimum. Costs may be negative, or depend on the outcome."""
    rng = np.random.default_rng(seed)
    for attempt in itertools.count():
        reach, stop, by_outcome = rng.random(3) < 0.5
        least = int(rng.choice([0, 0, -2, -6]))
        rows, world, horizon, setting = random_table(
            [seed, attempt], reach, stop, by_outcome, least
        )
        highest = linear_program(rows, "a", horizon, "safest", 0, **setting)
        if horizon > 1 and highest > 0.01:
            break
    alpha = min(1.0, float(rng.choice([0.3, 0.6, 0.9, 0.999, 1.0]) * highest))
    tail = TAILS[seed % len(TAILS)]
    problem = {
        "objective": "cvar",
        "tail": tail,
        "alpha": alpha,
        "goal": "reach-avoid" if reach else "stay-safe",
        "on_failure": "stop" if stop else "continue",
        "ties": str(rng.choice(["safest", "cheapest"])),
        "horizon": horizon,
        "start": "a",
    }
    job = table_job(folder, rows, world, setting["terminal"], 4000, **problem)
    return job, linear_program(rows, "a", horizon, "safe-optimal", alpha, tail=tail, **setting)


# In the last, the gap closes only with the bounds from thresholds above the optimum.
@pytest.mark.parametrize("seed", [*range(12), 194])
def test_random_tables_match_the_linear_program(tmp_path, seed):
    job, expected = random_case(tmp_path, seed)
    found = solved(job, branches=1 + seed % 3)
    assert found.value == pytest.approx(expected, abs=1e-6)
    assert found.gap <= 1e-6
    assert found.grid["accepted"] >= job.problem.alpha - 1e-9
    assert found.simulated["accepted"] == pytest.approx(found.grid["accepted"], abs=0.04)


def errand(folder, rows, tail, alpha=1.0):
    problem = {"goal": "reach-avoid", "horizon": 3, "start": "s", "alpha": alpha}
    return with_tail(table_job(folder, rows, {"target": ["home"]}, **problem), tail)


@pytest.mark.parametrize(("tail", "action", "value"), [(1, "bus", 1.9), (0.1, "walk", 3)])
def test_a_thin_tail_avoids_a_rare_dear_outcome(tmp_path, tail, action, value):
    rows = {("s", "bus"): [("home", 0.9, 1), ("home", 0.1, 10)], ("s", "walk"): (3, {"home": 1.0})}
    found = solved(errand(tmp_path, rows, tail))
    assert (found.controller.act("s"), found.value) == (action, pytest.approx(value))


def test_a_budget_of_exactly_zero_pays(tmp_path):
    rows = {("s", "free"): (0, {"home": 0.6, "s": 0.4}), ("s", "taxi"): (2, {"home": 1.0})}
    found = solved(errand(tmp_path, rows, tail=0, alpha=0.9))
    assert (found.value, found.grid["accepted"]) == (0, pytest.approx(1 - 0.4**3))


def test_an_episode_below_the_tail_wastes_nothing(tmp_path):
    """The tail is the far half. From near, both ways fit the budget, and one begins cheaper."""
    rows = {
        ("s", "go"): (0, {"near": 0.5, "far": 0.5}),
        ("far", "go"): (9, {"home": 1.0}),
        ("near", "direct"): (2, {"home": 1.0}),
        ("near", "round"): (1, {"detour": 1.0}),
        ("detour", "go"): (5, {"home": 1.0}),
    }
    found = solved(errand(tmp_path, rows, tail=0))
    assert (found.value, found.grid["cost_all"]) == pytest.approx((9, 5.5))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tail": None}, "problem.tail is missing"),
        ({"tail": 10}, "problem.tail"),
        ({"tail": -0.1}, "problem.tail"),
        ({"alpha": 0}, "alpha must be stated, and above 0"),
        ({"alpha": None}, "alpha must be stated"),
        ({"lambda": 5}, "lambda has no meaning"),
        ({"objective": None}, 'tail does not apply to the objective "safe-optimal"'),
    ],
)
def test_keys_that_make_no_sense_are_refused(changes, message):
    job = with_tail(case("courier"), 0.1)
    with pytest.raises(jcc.InputError, match=message):
        jcc.with_changes(job, {f"problem.{key}": value for key, value in changes.items()})


def test_changing_to_another_objective_drops_the_tail():
    job = changed(with_tail(case("courier"), 0.1), problem__objective="classic")
    assert job.problem.tail is None
