"""One controller for several models, and a stored controller on a changed job."""

import json

import numpy as np
import pytest
from scipy.stats import norm
from typer.testing import CliRunner

import jcc_dist as jcc
from jcc_dist.cli import app
from jcc_dist.objectives import SAFE_OPTIMAL
from jcc_dist.problem.build import build_problem
from jcc_dist.search.trials import Goal, Trials, best_choice
from tests.models.systems import HORIZON, demands, safety_on, store, write_sequences
from tests.support import changed, solved

pytestmark = pytest.mark.usefixtures("untracked")
SCENARIOS = [{"delivered": 0.85}, {"delivered": 1.1, "fee": 100.0}]


def hop(**changes):
    """One step, x′ = gain · u + w, that must end above 1."""
    parameters = {"A": 0.0, "B": 1.0, "covariance": 0.04, "inputs": [[0, 3]]}
    job = jcc.Job(
        problem={"goal": "stay-safe", "objective": "classic", "alpha": 0.9, "horizon": 1}
        | {"start": [1.5]},
        system={"model": "linear", "parameters": parameters},
        world={"bounds": [[1, 9]]},
        grid={"cell": 0.5, "actions": {"count": [151]}},
        simulation={"episodes": 20_000},
    )
    return changed(job, **changes)


def test_the_weakest_scenario_sets_the_input_as_the_closed_form_says():
    found = solved(hop(system__scenarios=[{"B": 0.8}, {"B": 1.3}]))
    inputs = []
    for _ in range(200):
        found.controller.reset()
        inputs.append(found.controller.act([1.5])[0])
    assert np.mean(inputs) == pytest.approx((1 + 0.2 * norm.ppf(0.9)) / 0.8, abs=0.03)
    scenarios = found.simulated["scenarios"]
    assert [each["parameters"]["B"] for each in scenarios] == [1.0, 0.8, 1.3]
    for each in scenarios:
        true = norm.cdf((each["parameters"]["B"] * np.array(inputs) - 1) / 0.2).mean()
        assert each["safety"] == pytest.approx(true, abs=0.01)
    assert found.simulated["safety_low"] == min(each["safety_low"] for each in scenarios) >= 0.9


@pytest.mark.parametrize("refine", [False, True])
def test_alpha_holds_in_each_scenario_which_lasts_all_episode(tmp_path, refine):
    grid = {"grid__cell": 3.0, "grid__actions": None, "grid__effort": 0.1} if refine else {}
    job = store(
        tmp_path,
        problem__objective="classic",
        system__scenarios=SCENARIOS,
        grid__refine=refine,
        **grid,
    )
    run = jcc.solve(job, out=tmp_path / "run")
    assert run.summary["refined"] == refine
    past = np.loadtxt(tmp_path / "past.csv", delimiter=",", skiprows=1)[:, 2].reshape(-1, HORIZON)
    drawn = past[np.random.default_rng(0).integers(200, size=(20_000, HORIZON)), range(HORIZON)]
    stated, weak, strong = run.summary["simulated"]["scenarios"]
    for each, delivered in ((stated, 1), (weak, 0.85), (strong, 1.1)):
        assert each["safety"] == pytest.approx(safety_on(run._policy, drawn, delivered), abs=0.015)
    assert 0.85 <= weak["safety_low"] < weak["safety"] < 0.9
    assert stated["cost_safe"] < 20 < 100 < strong["cost_safe"]


def test_a_replay_must_pass_in_each_scenario(tmp_path):
    found = solved(
        store(tmp_path, replayed=400, problem__alpha=0.7, system__scenarios=SCENARIOS[:1])
    )
    sequences = np.loadtxt(tmp_path / "new.csv", delimiter=",", skiprows=1)[:, 2].reshape(400, -1)
    safeties = [each["safety"] for each in found.simulated["scenarios"]]
    assert safeties == [safety_on(found.policy, sequences, gain) for gain in (1, 0.85)]
    assert min(safeties) > 0.74


def test_the_limit_on_cost_is_that_of_the_dearest_scenario():
    cost = np.c_[np.arange(100), 1000 + np.arange(100)].reshape(1, -1).astype(float)
    trials = Trials(np.ones_like(cost, bool), cost, cost, scenarios=2)
    goal = Goal(SAFE_OPTIMAL, aim=0.5, lam=None)
    assert best_choice(goal, trials).limit == pytest.approx(1049)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"system__scenarios": [{"Bee": 1}]}, 'scenarios[0]: Linear has no parameter "Bee"'),
        ({"system__scenarios": [{}, {"inputs": [[0, 2]]}]}, "[1]: it changes the system's inputs"),
        ({"system__scenarios": [0.9]}, "Write [{ gain = 0.85 }"),
        ({"system__scenarios": [{"B": 2}], "problem__guarantee": "proved"}, "does not go with"),
    ],
)
def test_faulty_scenarios_are_refused(refusal, changes, message):
    assert message in refusal(lambda: build_problem(hop(**changes)))


def test_simulate_tries_the_controller_on_another_model_start_world_or_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run = jcc.solve(hop(problem__alpha=None, problem__lambda=20), out="run")
    (u,) = run.controller().act([1.5])

    def simulated(*changes):
        flags = [word for change in changes for word in ("--set", change)]
        return CliRunner().invoke(app, ["simulate", "run", "--json", *flags])

    def safety(*changes):
        return json.loads(simulated(*changes).stdout)["simulated"]["safety"]

    assert safety("system.parameters.B=0.8") == pytest.approx(
        norm.cdf((0.8 * u - 1) / 0.2), abs=0.01
    )
    assert safety("world.bounds=[[1.3, 9]]") == pytest.approx(norm.cdf((u - 1.3) / 0.2), abs=0.01)
    assert safety("problem.start=[0.5]") == 0
    errors = demands(50, np.random.default_rng(0)).round(4) - 1.3
    write_sequences(tmp_path / "days.csv", errors)
    assert safety("simulation.replay=days.csv") == np.mean(u + errors[:, 0] >= 1)
    assert "solve the job again" in str(simulated("problem.horizon=3").exception)
    wider = ["system.parameters.B=[1, 1]", "system.parameters.inputs=[[0, 1], [0, 1]]"]
    assert "the system has 2 inputs" in str(simulated(*wider).exception)
