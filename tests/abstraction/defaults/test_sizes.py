"""Jobs without a [grid]."""

import numpy as np
import pytest

import jcc_dist as jcc
from jcc_dist.pipeline.check import check_job
from jcc_dist.pipeline.defaults import chosen_of, resolved_settings
from jcc_dist.problem.build import build_problem
from tests.diagnosed import case, diagnosed
from tests.support import changed, example
from tests.systems import Walk, walk_job


def chosen(job):
    return chosen_of(resolved_settings(job, build_problem(job), None))


class Stretched(Walk):
    """A walk whose second axis is in other units, and whose third input is fixed."""

    inputs = ((-1.0, 2.0), (-1.0, 1.0), (0.5, 0.5))

    def __init__(self, unit):
        self.units, self.sigma = np.array([1, unit]), 0.2

    def step(self, x, u, w):
        return x + (u + w)[:, :2] * self.units


def test_the_grid_follows_the_units_and_holds_the_zero_input():
    def grid(unit):
        world = {"bounds": [[-4, 4], [-4 * unit, 4 * unit]]}
        return chosen(changed(walk_job(Stretched(unit), world, goal="stay-safe"), grid=None))

    plain, stretched = grid(1), grid(1000)
    assert stretched["cell"] == pytest.approx(np.multiply(plain["cell"], [1, 1000]))
    first, _, fixed = stretched["actions"]["count"]
    assert np.abs(np.linspace(-1, 2, first)).min() < 1e-12
    assert fixed == 1


def test_cells_meet_the_edges_of_boxes():
    for size in chosen(example("slit", grid=None))["cell"]:
        assert 0.2 / size == pytest.approx(round(0.2 / size))


def test_what_the_job_states_is_kept():
    assert chosen(case("cart", grid__actions=None))["cell"] == 0.2
    assert chosen(case("cart", grid__cell=None))["actions"] == {"count": [25]}


def test_whole_units_get_their_exact_grid():
    assert chosen(case("stock", grid=None)) == chosen(case("stock", grid__cell=[1]))


def test_a_regulator_needs_no_grid():
    found = diagnosed(case("regulator", grid=None, world__bounds=[[-3, 3]]))
    assert found.cost_safe == pytest.approx(1.688, rel=0.025)
    assert found.warnings == ""


def test_a_system_without_inputs_needs_no_grid():
    job = jcc.Job(
        problem={"objective": "safest", "goal": "stay-safe", "horizon": 1, "start": [0.0]},
        system={"model": "linear", "parameters": {"A": 1, "covariance": 1}},
        world={"bounds": [[-1, 1]]},
    )
    assert diagnosed(job).highest == pytest.approx(0.682689, abs=1e-3)


def test_check_sizes_a_job_without_a_grid_unless_it_has_too_many_axes():
    assert check_job(case("tank", grid=None))["states"] > 100
    assert check_job(example("quadrotor"))["kernel"] is None
