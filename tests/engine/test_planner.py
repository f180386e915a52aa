"""The plans for clusters that are too large to start here."""

import re
from dataclasses import replace

import numpy as np
import pytest

import jcc_dist as jcc
from jcc_dist.engine import time_model
from jcc_dist.engine.cuts import Tiling
from jcc_dist.engine.plan import Counts, Plan, Resources
from jcc_dist.engine.planner import best_plan, cores_wanted
from jcc_dist.pipeline.planning import JobPlanner, plan_job
from jcc_dist.pipeline.prepare import prepare
from tests.support import CASES, coarse, example, session_of
from tests.systems import Walk, walk_job

AUTO = Counts()


def cluster(*cores, memory=256e9):
    return Resources(cores, (memory,) * len(cores), memory, actors=True)


@pytest.fixture(scope="module")
def large():
    """The size of a job that takes a core some days."""
    size = JobPlanner(prepare(coarse()), AUTO).best_size()
    space = replace(size.space, grid=(4000, 4000))
    return replace(size, space=space, pairs=1e9, entries=2e11, columns=900, horizon=100, reach=0.02)


def test_one_process_has_one_tile_and_the_stated_counts(large):
    here = Resources((8,), (1e15,), 1e15)
    assert best_plan(large, here, AUTO) == Plan(1, 2, 8)
    assert repr(best_plan(large, here, Counts(np.int64(2), 3.0))) == repr(Plan(2, 3, 8))
    with pytest.raises(jcc.InputError, match="slabs must be a whole number, 1 or more, not 0"):
        best_plan(large, here, Counts(slabs=0))


@pytest.mark.parametrize(
    "cores", [[16] * 64, [16] * 63, [16] * 61, [4] + [64] * 16, [16, 24, 40], [7, 16], [3, 5, 96]]
)
def test_a_large_job_uses_unequal_nodes_in_full(large, cores):
    nodes = cluster(*cores, memory=1e12)
    plan = best_plan(large, nodes, AUTO)
    assert plan.workers <= nodes.capacity(plan.threads)
    assert plan.cores >= 0.9 * sum(cores)


def test_a_small_job_takes_one_core_and_asks_for_no_node():
    planner = JobPlanner(prepare(jcc.load_job(CASES / "random-reach.toml")), AUTO)
    assert planner.plan_for(cluster(*[16] * 64)) == Plan(1, 1, 1)
    assert planner.cores_wanted(cluster(1)) == 1


def test_a_job_asks_for_the_more_cores_the_longer_it_is(large):
    sizes = [replace(large, entries=large.entries * share) for share in (1e-3, 1e-2, 1)]
    wanted = [cores_wanted(size, cluster(16), AUTO) for size in sizes]
    assert 16 < wanted[0] <= wanted[1] <= wanted[2] and wanted[0] < wanted[2]


def test_messages_make_a_job_with_many_small_steps_take_fewer_nodes(large, monkeypatch):
    space = replace(large.space, grid=(200, 200))
    size = replace(large, space=space, pairs=1e5, entries=2e6, columns=12, horizon=50_000, reach=1)
    size = replace(size, budgeted=False)
    nodes = cluster(*[1] * 64)
    with_messages = best_plan(size, nodes, AUTO)
    monkeypatch.setattr(time_model, "MESSAGE_SECONDS", 0.0)
    assert with_messages.tiles < best_plan(size, nodes, AUTO).tiles / 2


def test_stated_counts_hold_even_without_the_cores(large):
    assert best_plan(large, cluster(2), Counts(2, 2, 3)) == Plan(2, 2, 1, tiles=3)
    plan = best_plan(large, cluster(*[16] * 8), Counts(slabs=2, branches=1))
    assert (plan.slabs, plan.cores) == (2, 128)


def test_tiles_are_as_even_as_any_cut():
    rng = np.random.default_rng(0)
    for _ in range(20):
        work = rng.exponential(size=14) ** 2 + 1
        rows = Tiling.cut(work, alignment=1, tiles=3).rows
        work += 0.05 * work.mean()  # for storing
        cuts = [(a, b) for a in range(1, 13) for b in range(a + 1, 14)]
        best = min(np.add.reduceat(work, [0, *cut]).max() for cut in cuts)
        assert max(work[each].sum() for each in rows) <= 1.03 * best


def test_a_job_that_cannot_fit_is_told_how_many_nodes_it_needs():
    prepared = prepare(example("slit", grid__cell=0.1, grid__cost_step=0.0005))
    wanted = r"needs about \d+\.\d GiB of memory on a node that has 1.9 GiB.* on (\d+) such nodes"
    with pytest.raises(jcc.InputError, match=wanted) as refusal:
        plan_job(prepared, Resources((2,), (2e9,), 2e9), AUTO)
    nodes = int(re.search(wanted, str(refusal.value))[1])
    assert 1 < plan_job(prepared, cluster(*[2] * nodes, memory=2e9), AUTO).workers <= nodes


@pytest.mark.parametrize(("matrix_free", "copies"), [(False, 3.5), (True, 2.5)])
def test_a_budget_axis_is_refused_where_the_planner_would_refuse_it(
    matrix_free, copies, monkeypatch
):
    job = walk_job(Walk(covariance=0.09), {"bounds": [[-9, 9]]}, {"cell": 0.05}, goal="stay-safe")
    with session_of(job, matrix_free=matrix_free) as session:
        model = session.model
        monkeypatch.setattr("jcc_dist.machine.memory", lambda: 1000 * copies * 4 * model.states)
        session.solver.check_fits(950 * model.cost_step, np.float32)
        for steps, dtype in ((1000, np.float32), (500, np.float64)):
            with pytest.raises(jcc.InputError, match=f"budget axis has {steps:,} cost steps"):
                session.solver.check_fits(steps * model.cost_step, dtype)
