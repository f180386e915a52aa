"""The default cost step, and what becomes of a stated one."""

import re

import numpy as np
import pytest

import jcc_dist as jcc
from jcc_dist.pipeline.prepare import prepare
from tests.diagnosed import case, diagnosed
from tests.oracles import riccati
from tests.support import changed
from tests.systems import Walk, linear_quadratic_job, walk_job

LINE = {"bounds": [[-3, 3]], "target": [{"box": [[2, 3]]}]}


@pytest.mark.parametrize("unit", [1e-4, 1e5])
def test_quadratic_costs_in_wide_bounds_meet_the_riccati_recursion(unit):
    system = np.array([[1.05]]), np.array([[0.5]]), unit * np.eye(1), 0.3 * unit, 0.04, np.r_[1.05]
    found = diagnosed(linear_quadratic_job(*system, 8, np.r_[60.0], 2.5, cell=0.1))
    assert found.cost_safe == pytest.approx(riccati(*system, 8)[0], rel=0.03)
    assert (found.warnings, found.budgets < 1000) == ("", True)


class Aim(Walk):
    """Pays only for where it ends, so the least mean cost is that of the last step's noise."""

    def cost(self, x, u, k):
        return np.zeros(len(x))

    def terminal_cost(self, x):
        return self.unit * x[:, 0] ** 2


@pytest.mark.parametrize("unit", [1e-3, 1e6])
def test_a_terminal_cost_alone_sets_the_step(unit):
    grid = {"cell": 0.05, "actions": {"count": [41]}}
    job = walk_job(Aim(unit=unit), {"bounds": [[-3, 3]]}, grid, goal="stay-safe", start=[2.0])
    found = diagnosed(
        changed(job, problem__horizon=4, system__model=Aim(unit=unit, covariance=0.09))
    )
    # The mean of z² over its lowest 72 %, for a standard normal z.
    assert found.cost_accepted == pytest.approx(0.332 * 0.09 * unit, rel=0.08)
    assert found.budgets < 1000


class Priced(Walk):
    """Resting is nearly free, moving is not, and going back is priced out."""

    def cost(self, x, u, k):
        return 1e-6 * (4 + x[:, 0]) + np.select([u[:, 0] > 0, u[:, 0] < 0], [np.pi, 1e13])


def test_very_unequal_costs_need_few_budgets():
    found = diagnosed(walk_job(Priced(sigma=0.01), LINE, start=[0.125], alpha=0.9))
    assert found.cost_accepted == pytest.approx(2 * np.pi, rel=1e-4)
    assert (found.warnings, found.budgets < 1000) == ("", True)


def test_costs_on_a_lattice_keep_their_exact_step():
    assert prepare(case("stock")).chosen["cost_step"] == 0.5
    assert prepare(case("tank", grid__actions={"count": [101]})).chosen["cost_step"] == 0.005


def test_a_coarse_step_is_warned_of_with_one_that_helps():
    job = case("regulator", grid__cost_step=1.0, world__bounds=[[-6, 6]], grid__cell=0.15)
    coarse = diagnosed(job)
    (step,) = re.findall(r"truly cost.*Try grid.cost_step = (\S+)\.$", coarse.warnings, re.M)
    fine = diagnosed(changed(job, grid__cost_step=float(step)))
    assert fine.cost_safe < 1.75 < coarse.cost_safe
    assert fine.warnings == ""


def test_advice_on_the_step_never_leads_back(tmp_path):
    """No step both counts the cheap moves and fits the dear one."""
    rows = ["a,wait,a,1,1e-9", "a,idle,a,1,2e-9", "a,rest,a,1,3e-9", "a,go,b,1,1000"]
    (tmp_path / "t.csv").write_text("\n".join(["state,action,next_state,probability,cost", *rows]))
    job = jcc.Job(
        problem={"goal": "reach-avoid", "alpha": 0.9, "horizon": 3, "start": "a"},
        system={"table": str(tmp_path / "t.csv")},
        world={"target": ["b"]},
        simulation={"episodes": 1000},
    )
    with pytest.raises(jcc.InputError, match=r"larger grid.cost_step"):
        diagnosed(changed(job, grid__cost_step=1e-9))
    found = diagnosed(changed(job, grid__cost_step=10))
    assert found.value == pytest.approx(900)
    assert "becomes free" in found.warnings
