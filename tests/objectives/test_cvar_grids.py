"""The cvar objective on continuous systems, and in all that a run can do."""

import runpy

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import norm

import jcc_dist as jcc
from jcc_dist.cli.display import print_summary
from jcc_dist.dp import stored
from jcc_dist.dp.sweep import Sweep
from jcc_dist.objectives.cvar import CappedBudget
from jcc_dist.pipeline.check import check_job
from jcc_dist.pipeline.pareto import pareto_job
from jcc_dist.pipeline.resume import resume_run
from jcc_dist.pipeline.solve import solve_job
from tests.objectives.test_cvar_tables import with_tail
from tests.oracles import linear_program
from tests.search.test_tables import case
from tests.support import changed, coarse, example, session_of, solved
from tests.systems import Hop, Walk, walk_job


class Sprint(Hop):
    """Hurrying is dear, and so is every step."""

    def __init__(self):
        super().__init__(inputs=[(-4.0, 4.0)])

    def cost(self, x, u, k):
        return 1 + 5 * u[:, 0] ** 2


@pytest.mark.parametrize("tail", [0.4, 0])
def test_an_exact_grid_with_a_task_matches_the_linear_program(tail):
    rows = {
        (x, u): [(max(min(x + u + w, 5), -4), 0.25, 1 + 5 * u**2) for w in (-1, 0, 0, 1)]
        for x in range(-3, 5)
        for u in range(-4, 5)
    }
    ends = {"reach": True, "unsafe": [-4], "target": [5], "terminal": {}}
    expected = linear_program(rows, 0, 3, "safe-optimal", 0.9, tail=tail, **ends)

    world = {"bounds": [[-3.5, 9.5]], "regions": {"far": [{"box": [[4.5, 9.5]]}]}}
    grid = {"cell": 1, "cost_step": 1, "samples": 64, "actions": {"count": [9]}}
    problem = {"goal": "task", "task": "F far", "horizon": 3, "alpha": 0.9, "guarantee": "grid"}
    found = solved(with_tail(walk_job(Sprint(), world, grid, **problem), tail))
    assert found.value == pytest.approx(expected, rel=1e-4)
    assert found.value - found.gap <= expected + 1e-9


@pytest.mark.parametrize("cap", [0, 0.7])
def test_a_capped_sweep_skips_nothing_that_needs_convexity(monkeypatch, cap):
    with session_of(coarse(grid__cost_step=0.1, problem__horizon=6)) as session:
        sweep = Sweep.lattice(CappedBudget(cap, 10.0), session.model, 20.0, 1e-5, np.float32)
        (usual,) = session.solver.solve([sweep])
        monkeypatch.setattr(stored, "MIN_ACTIONS_TO_SCREEN", np.inf)
        (plain,) = session.solver.solve([sweep])
        assert np.array_equal(usual.arrays.value[...], plain.arrays.value[...])


def test_a_risk_that_single_precision_would_lose_still_gets_its_least_budget():
    job = example("vessel", problem__guarantee="grid", simulation__episodes=100)
    found = solved(with_tail(job, 0))
    assert found.grid["accepted"] >= 0.999999
    assert found.gap == 0


class Stock(jcc.System):
    """Order once, before a Gaussian demand. Each unit that is short costs five times as much."""

    inputs = ((0.0, 4.0),)
    covariance = 1.0

    def step(self, x, u, w):
        return x + u + w

    def cost(self, x, u, k):
        return u[:, 0]

    def terminal_cost(self, x):
        return 5 * np.maximum(-x[:, 0], 0)


def least_tail_of_stock(alpha, tail):
    demands = norm.ppf(alpha * (1 - tail * (np.arange(1000) + 0.5) / 1000))
    return minimize_scalar(lambda u: u + 5 * np.maximum(demands - u, 0).mean(), (0, 4)).fun


def stock(**grid):
    problem = {"goal": "stay-safe", "alpha": 0.9, "horizon": 1, "start": [0.0]}
    job = jcc.Job(problem=problem, system={"model": Stock()}, world={"bounds": [[-8, 10]]})
    keys = {f"grid__{key}": value for key, value in grid.items()}
    return with_tail(job, 0.5, simulation__episodes=20_000, **keys)


@pytest.mark.parametrize("matrix_free", [False, True])
def test_terminal_costs_off_the_lattice_leave_a_gap_that_holds(matrix_free):
    job = stock(cell=0.05, cost_step=0.1, actions={"count": [41]})
    found = solved(changed(job, problem__guarantee="grid"), matrix_free=matrix_free)
    assert found.value == pytest.approx(least_tail_of_stock(0.9, 0.5), abs=0.02)
    assert 0 < found.gap <= 0.1


def test_refinement_lowers_the_tail_and_not_the_mean(untracked):
    """The cells are three deviations wide. The order of least mean cost has twice the tail."""
    job = changed(stock(cell=3, refine=True), problem__alpha=0.98, problem__tail=0.1)
    summary = jcc.solve(job).summary
    simulated = summary["simulated"]
    assert summary["refined"]
    least = least_tail_of_stock(simulated["accepted"], 0.1)
    assert simulated["cost_tail"] == pytest.approx(least, rel=0.1)


def test_a_certified_tail_is_cheaper_than_safe_optimals_in_a_plain_loop():
    class Effort(Walk):
        def cost(self, x, u, k):
            return 4 * u[:, 0] ** 2

    world = {"bounds": [[-2, 4]], "target": [{"box": [[2, 4]]}]}
    grid = {"cell": 0.125, "cost_step": 0.25, "actions": {"count": [9]}, "samples": 200}
    job = walk_job(Effort(), world, grid, alpha=0.9, horizon=4)

    def dearest_tenth(found):
        rng = np.random.default_rng(0)
        costs = np.full(1500, np.inf)
        for episode in range(len(costs)):
            found.controller.reset()
            x = cost = 0.0
            for _ in range(4):
                (u,) = found.controller.act([x])
                x += u + rng.normal(0, 0.3)
                cost += 4 * u**2
                if x >= 2:
                    costs[episode] = cost
                    break
        accepted = np.sort(costs)[: int(0.885 * len(costs))]
        return accepted[-len(accepted) // 10 :].mean()

    found = solved(with_tail(job, 0.1))
    assert found.simulated["safety_low"] >= 0.9
    assert dearest_tenth(found) == pytest.approx(found.simulated["cost_tail"], rel=0.05)
    assert dearest_tenth(found) < 0.95 * dearest_tenth(solved(job))


def test_a_run_resumes_simulates_and_exports(untracked, tmp_path, capsys):
    job = with_tail(case("courier", problem__alpha=0.9), 0.5, simulation__episodes=20_000)
    run = jcc.solve(job)
    print_summary(run.summary)
    assert "mean cost, dearest 50 %" in capsys.readouterr().out
    value = pytest.approx(run.summary["value"], rel=0.02)
    assert run.simulate()["cost_tail"] == value
    assert run.export(tmp_path / "c.c")["simulated"]["cost_tail"] == value
    for name in ("c.py", "c.npz", "c.csv"):
        run.export(tmp_path / name)
    exported = runpy.run_path(str(tmp_path / "c.py"))["load"](seed=0)
    own = run.controller(seed=0)
    for state in ("depot", "junction", "junction"):
        exported.restore(own.save())
        assert exported.act(state) == own.act(state)

    def interrupt(activity, done, total):
        if (tmp_path / "stopped" / "work" / "branch-2.zarr").exists():
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solve_job(job, out=tmp_path / "stopped", progress=interrupt)
    resumed = resume_run(tmp_path / "stopped").summary
    for key in ("value", "lambda", "gap", "grid", "simulated"):
        assert resumed[key] == run.summary[key]


def test_its_front_lies_below_the_others_in_the_tail(tmp_path):
    job = with_tail(case("courier"), 0.5, simulation__episodes=4000)
    points = pareto_job(job, out=tmp_path)["points"]
    own = [point for point in points if point["objective"] == "cvar"]
    assert len(own) > 3
    for other in points:
        rivals = [each for each in own if each["grid_accepted"] <= other["grid_accepted"]]
        if rivals:
            assert rivals[-1]["simulated_cost_tail"] < other["simulated_cost_tail"] + 0.2


def test_check_expects_more_work_and_train_refuses():
    job = stock(cell=0.5, cost_step=0.5)
    plain = check_job(changed(job, problem__objective="safe-optimal"))
    assert check_job(job)["disk_bytes"] > plain["disk_bytes"]
    with pytest.raises(jcc.InputError, match='no learner for objective = "cvar"'):
        jcc.train(job)
