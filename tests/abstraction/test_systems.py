"""Users' own systems, from the job to the controller."""

import numpy as np
import pytest
from scipy.stats import norm

import jcc_dist as jcc
from jcc_dist.pipeline.prepare import prepare
from jcc_dist.policy.simulation import simulate
from jcc_dist.problem.build import build_problem
from tests.oracles import linear_program
from tests.support import changed, coarse, example, solved
from tests.systems import Hop, Walk, walk_job

LINE = {"bounds": [[-2, 4]], "target": [{"box": [[3, 4]]}]}


class PricedHop(Hop):
    def cost(self, x, u, k):
        return np.abs(u[:, 0]) * (1 + k % 2) + 0.5 * (x[:, 0] > 0.5)

    def terminal_cost(self, x):
        return 0.37 * np.abs(x[:, 0])

    def allowed(self, x, u):
        return (np.rint(x[:, 0]) != 1) | (u[:, 0] <= 0)


@pytest.mark.parametrize("on_failure", ["stop", "continue"])
@pytest.mark.parametrize("goal", ["reach-avoid", "stay-safe"])
@pytest.mark.parametrize("objective", ["safe-optimal", "classic"])
def test_a_system_that_its_grid_holds_exactly_matches_the_linear_program(
    objective, goal, on_failure
):
    world = {
        "bounds": [[-8.5, 8.5]],
        "target": [{"box": [[1.5, 3.5]]}],
        "unsafe": [{"box": [[-1.5, -0.5]]}],
    }
    problem = {
        "objective": objective,
        "goal": goal,
        "on_failure": on_failure,
        "horizon": 4,
        "alpha": 0.3,
    }
    job = walk_job(PricedHop(), world, {"cell": 1.0, "samples": 64}, guarantee="grid", **problem)
    found = solved(changed(job, simulation__episodes=1))

    # The step is part of the oracle's state, since its costs may not depend on it.
    rows = {
        ((x, k), u): (
            abs(u) * (1 + k % 2) + 0.5 * (x > 0),
            {(x + u + w, k + 1): (2 - abs(w)) / 4 for w in (-1, 0, 1)},
        )
        for x in range(-8, 9)
        for k in range(4)
        for u in (-1, 0, 1)
        if x != 1 or u <= 0
    }
    states = [(x, k) for x in range(-8, 9) for k in range(5)]
    setting = {
        "unsafe": [s for s in states if s[0] == -1],
        "target": [s for s in states if s[0] in (2, 3)],
        "terminal": {s: 0.37 * abs(s[0]) for s in states},
    }
    expected = linear_program(
        rows,
        (0, 0),
        4,
        objective,
        0.3,
        reach=goal == "reach-avoid",
        stop=on_failure == "stop",
        **setting,
    )
    assert found.value == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("covariance", [None, [[0.09]]])
@pytest.mark.parametrize("on_failure", ["stop", "continue"])
def test_a_fine_grid_agrees_with_simulation(on_failure, covariance):
    system = Walk(covariance=covariance, terminal_cost=lambda x: np.abs(x[:, 0]))
    world = {
        "bounds": [[-6, 9]],
        "target": [{"box": [[3, 3.5]]}],
        "unsafe": [{"box": [[1.2, 1.9]]}],
    }
    grid = {"cell": 0.05, "samples": None if covariance else 4000, "actions": {"count": 5}}
    job = walk_job(
        system, world, grid, guarantee="grid", on_failure=on_failure, alpha=0.38, ties="cheapest"
    )
    found = solved(changed(job, simulation__episodes=100_000))
    assert {key: found.simulated[key] for key in found.grid} == pytest.approx(found.grid, rel=0.03)


def test_five_dimensions_match_a_closed_form():
    system = Walk(5, 0.5, covariance=0.25 * np.eye(5))
    grid = {"cell": 2 / 3, "actions": [[0] * 5, [0.5] * 5]}
    found = solved(
        walk_job(
            system, {"bounds": [[-1, 1]] * 5}, grid, goal="stay-safe", horizon=1, objective="safest"
        )
    )
    assert found.value == pytest.approx((2 * norm.cdf(2) - 1) ** 5, abs=1e-6)
    assert found.simulated["safety"] == pytest.approx(found.value, abs=0.01)


@pytest.mark.parametrize("extra", [{}, {"shift_invariant": True}, {"covariance": [[0.01]]}])
def test_an_angle_takes_the_short_way_round(extra):
    system = Walk(sigma=0.1, periodic_states=[0], **extra)
    found = solved(
        walk_job(
            system, {"bounds": [[0, 7]], "target": [{"box": [[5, 6]]}]}, start=[0.5], alpha=0.9
        )
    )
    assert found.simulated["cost_accepted"] < 2.1
    assert found.controller.act([0.5 + 14])[0] <= 0


def test_a_safe_set_may_be_a_function_or_shapes():
    disc = {"ball": {"center": [0, 0], "radius": 1.2}}
    jobs = [
        walk_job(
            Walk(2),
            {"bounds": [[-2, 2]] * 2, "safe": safe},
            goal="stay-safe",
            guarantee="grid",
            alpha=0.8,
        )
        for safe in ([disc], lambda x: np.hypot(*x.T) <= 1.2)
    ]
    shapes, function = map(solved, jobs)
    assert function.value == pytest.approx(shapes.value, rel=1e-6)
    assert shapes.value > 0


def test_a_wall_thinner_than_a_cell_blocks():
    target = [{"box": [[6, 10], [0, 10]]}]
    open_floor = coarse(problem__objective="safest", world__target=target, world__unsafe=None)
    blind = solved(open_floor)
    assert blind.simulated["safety"] > 0.95

    for wall in (3.1, 3.249, 3.4, 3.5):
        job = changed(open_floor, world__unsafe=[{"box": [[wall, wall + 0.002], [0, 10]]}])
        assert solved(job).value == 0, wall
        # A policy that has never heard of the wall runs into it every time.
        episodes = simulate(build_problem(job), blind.policy, 5000, np.random.default_rng(0))
        assert not episodes.safe.any(), wall


def test_every_point_has_an_action_edges_and_partly_covered_cells_included():
    controller = solved(coarse("balls", problem__lambda=12.0)).controller

    def first_action(x):
        controller.reset()
        return controller.act(x).tolist()

    for x in np.random.default_rng(0).uniform(-1, 11, (500, 2)):
        assert 0 <= first_action(x)[0] <= 3
    for edge, inside in [
        ((10, 5), (9.9, 5.1)),
        ((2.5, 0), (2.6, 0.1)),
        ((0.5 * 7, 5.5), (3.6, 5.6)),
    ]:
        assert first_action(edge) == first_action(inside)


@pytest.mark.parametrize("start", [[0.0], [0.6], [-2.0], [2.0]])
def test_a_start_on_an_edge_is_taken_as_it_is(start):
    grid = {"cell": 0.2, "actions": [[0]]}
    job = walk_job(
        Walk(sigma=1, covariance=[[1]]),
        {"bounds": [[-2, 2]]},
        grid,
        goal="stay-safe",
        horizon=1,
        start=start,
        objective="safest",
    )
    assert solved(job).value == pytest.approx(
        norm.cdf(2, start[0]) - norm.cdf(-2, start[0]), abs=1e-6
    )


@pytest.mark.parametrize("objective", ["safe-optimal", "classic"])
def test_a_start_in_the_target_or_an_obstacle(objective):
    arrived = solved(coarse(problem__start=[1, 7.1], problem__objective=objective))
    assert (arrived.value, arrived.grid["safety"], arrived.simulated["safety"]) == (0, 1, 1)
    for start in ([4.1, 4], [-3, 4]):
        lost = solved(coarse(problem__start=start, problem__objective=objective, problem__alpha=0))
        assert (lost.value, lost.highest, lost.simulated["safety"]) == (0, 0, 0)


def test_a_target_smaller_than_a_cell():
    world = LINE | {"target": [{"box": [[0.3, 0.301]]}]}
    job = walk_job(
        Walk(), world, {"samples": 20_000, "actions": [[0]]}, objective="safest", horizon=1
    )
    assert solved(job).value == pytest.approx(0.001 * norm.pdf(0.3, 0, 0.3), rel=0.15)
    with pytest.raises(jcc.InputError, match="much smaller than a cell"):
        prepare(changed(job, problem__goal="stay-safe"))


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (lambda: coarse(grid__cost_step=2.5), "action which costs 1 becomes free"),
        (lambda: example("courier", grid__cost_step=3), "action which costs 1 becomes free"),
        (lambda: example("quadrotor"), "grid.cell is missing.*jcc train"),
        (lambda: coarse(grid__cell=1e-6), r"1e\+14 cells"),
        (lambda: coarse(grid__cell=5e-4, grid__actions={"random": 9000}), "GiB of memory"),
        (
            lambda: walk_job(Walk(allowed=lambda x, u: x[:, 0] < 1.5), LINE),
            r"every action in state \[1.625\].*step 1",
        ),
        (
            lambda: walk_job(Walk(step=lambda x, u, w: np.where(x == 1.125, np.nan, x + u)), LINE),
            r"nan.* for state \[1.125\]",
        ),
    ],
)
def test_mistakes_are_named(job, message):
    with pytest.raises(jcc.InputError, match=message):
        solved(job())
