"""The causes of failure, against closed forms for a Gaussian step without control."""

import numpy as np
import pytest
from scipy.stats import norm

import jcc_dist as jcc
from jcc_dist.cli.display import print_statistics
from jcc_dist.policy.batch import Batch
from jcc_dist.policy.causes import NO_CAUSE, cause_names
from jcc_dist.problem.build import build_problem
from tests.support import ROOT, solved
from tests.systems import Walk, walk_job

COUNT = 200_000
SQUARE = [[-3, 2], [-30, 30]]


def shares(world, horizon=1, attributes=(), **problem):
    system = Walk(axes=2, sigma=1.0, state_names=["gap", "speed"], **dict(attributes))
    built = build_problem(walk_job(system, {"bounds": SQUARE} | world, horizon=horizon, **problem))
    batch = Batch(built, np.zeros((COUNT, 2)))
    rng = np.random.default_rng(0)
    for k in range(horizon):
        rows = np.flatnonzero(~batch.done)
        batch.step(rows, np.zeros((len(rows), 2)), k, rng)
    assert np.array_equal(batch.cause == NO_CAUSE, batch.safe)
    causes, counts = np.unique(batch.cause[~batch.safe], return_counts=True)
    return {cause_names(built)[cause]: n / COUNT for cause, n in zip(causes, counts, strict=True)}


@pytest.mark.parametrize("collisions", ["point", "segment"])
def test_the_bounds_and_a_target_are_missed_on_the_right_side(collisions):
    world = {"target": [{"box": [[-np.inf, np.inf], [-1, np.inf]]}], "collisions": collisions}
    inside = norm.cdf(2) - norm.cdf(-3)
    assert shares(world, goal="stay-safe") == pytest.approx(
        {
            "left the bounds with gap too low": norm.cdf(-3),
            "left the bounds with gap too high": norm.sf(2),
            "missed the target with speed too low": inside * norm.cdf(-1),
        },
        rel=0.15,
    )


def test_a_task_is_broken_or_unfinished_and_a_periodic_axis_has_no_bounds():
    regions = {"pit": [{"box": [[-3, 2], [-30, -1]]}], "home": [{"box": [[-3, 2], [1, 2]]}]}
    world = {"regions": regions, "unsafe": [{"box": [[-3, 2], [2, 30]]}]}
    found = shares(world, attributes={"periodic_states": [0]}, goal="task", task="!pit U home")
    expected = {
        "broke the task": norm.cdf(-1),
        "entered an unsafe state": norm.sf(2),
        "did not finish the task in time": norm.cdf(1) - norm.cdf(-1),
    }
    assert found == pytest.approx(expected, rel=0.05)


def test_an_episode_that_runs_on_keeps_its_first_cause():
    world = {"unsafe": [{"box": [[1, 1.5]], "steps": [1, 1]}], "bounds": [[-30, 3], [-30, 30]]}
    found = shares(world, horizon=3, goal="stay-safe", on_failure="continue")
    assert found["entered an unsafe state"] == pytest.approx(norm.sf(1) - norm.sf(1.5), rel=0.03)


def test_a_summary_lists_the_causes_and_a_command_prints_them(capsys):
    simulated = solved(jcc.load_job(ROOT / "jobs/courier.toml")).simulated
    crashed, late = simulated["failures"]
    assert crashed["cause"] == "entered an unsafe state"
    assert late["cause"] == "did not reach the target in time"
    assert crashed["share"] + late["share"] == pytest.approx(1 - simulated["safety"])
    failures = [{"cause": "did this", "share": 0.15}, {"cause": "did that", "share": 0.05}]
    print_statistics({"simulated": simulated | {"failures": failures}})
    assert "Of the failures, 75% did this; 25% did that." in capsys.readouterr().out
