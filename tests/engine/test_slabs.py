"""However the work is cut and wherever it runs, the arrays are the same."""

import os
import sys
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import jcc_dist as jcc
from jcc_dist.dp.sweep import Sweep
from jcc_dist.engine import ray_tasks
from jcc_dist.engine.base import silent
from jcc_dist.engine.local_engine import LocalEngine
from jcc_dist.engine.plan import Plan, Resources, cut, make_plan
from jcc_dist.launch.connection import connect
from jcc_dist.pipeline.planning import plan_job
from jcc_dist.pipeline.prepare import prepare
from jcc_dist.pipeline.session import Session
from jcc_dist.runs.arrays import BranchArrays
from jcc_dist.runs.folder import Folder
from jcc_dist.threads import Threads
from tests.service.support import until
from tests.support import coarse, example, session_of, solved

JOB = {
    "grid__actions": {"random": 20},
    "grid__cell": 0.25,
    "grid__cost_step": 0.1,
    "problem__horizon": 7,
}


def sweeps_of(model):
    return [
        Sweep.lattice(model, 14.0, 1e-5, np.float32),
        Sweep.window(model, 500.03, 1e-5, np.float64),
        Sweep.classic(np.arange(9.0) * 3, 1e-8),
    ]


def meeting_in(folder, sweep, name):
    """The sweep, which now begins only once a second one has, in whichever process."""

    class Meeting(Sweep):  # local, so that actors get it by value
        def final(self, *arguments):
            (folder / f"began-{name}").touch()
            until(lambda: len(list(folder.glob("began-*"))) >= 2, seconds=60, every=0.01)
            return Sweep.final(self, *arguments)

    return Meeting(**vars(sweep))


def solve_on(engine, folder, slabs, branches=1):
    with Threads() as threads:
        session = Session(
            prepare(coarse(**JOB)),
            engine,
            threads,
            Plan(slabs, branches, 1),
            Folder.at(folder),
            silent,
        )
        sweeps = sweeps_of(session.model)
        if branches > 1:
            sweeps[:2] = [meeting_in(folder, sweep, i) for i, sweep in enumerate(sweeps[:2])]
        return session.solver, session.solver.solve(sweeps)


def bits(branches):
    return [(b.arrays.value[...].tobytes(), b.arrays.policy[...].tobytes()) for b in branches]


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    with Threads(1) as threads:
        return bits(solve_on(LocalEngine(threads), tmp_path_factory.mktemp("one"), 1)[1])


@pytest.fixture(scope="module")
def ray_engine():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PJRT_NPROC", "4")  # JAX takes the node for one of four cores
        with connect("local"):
            from jcc_dist.engine.ray_engine import RayEngine

            yield RayEngine


@pytest.mark.parametrize("slabs", [2, 7])
def test_slabs_and_simultaneous_branches_in_process_change_no_bit(reference, tmp_path, slabs):
    with Threads(3) as threads:
        assert bits(solve_on(LocalEngine(threads), tmp_path, slabs, branches=2)[1]) == reference


@pytest.mark.parametrize(("slabs", "together"), [(1, 2), (2, 2), (7, 1)])
def test_slabs_on_ray_change_no_bit_and_trade_only_halos(
    reference, ray_engine, tmp_path, slabs, together
):
    with closing(ray_engine()) as engine:
        solver, branches = solve_on(engine, tmp_path, slabs, together)
    assert bits(branches) == reference

    model, lattice = solver.presolved.model, branches[0]
    edges, halo = (
        np.array(cut(solver.presolved, lattice.sweep, slabs).edges),
        model.largest_shift[0],
    )
    assert len(edges) == slabs + 1
    assert slabs < 7 or np.diff(edges).min() < halo
    # Each slab gets the columns below it at every step but the last, whose values it knows.
    expected = np.minimum(edges[:-1], halo) * model.states * 4 * (model.horizon - 1)
    assert [report.halo_bytes for report in lattice.reports] == expected.tolist()
    if together > 1:
        first, second = (branch.reports for branch in branches[:2])
        assert min(r.started for r in first) < max(r.ended for r in second)
        assert min(r.started for r in second) < max(r.ended for r in first)


def test_tasks_name_a_lost_worker_and_another_version(ray_engine, tmp_path, monkeypatch):
    def run(work):
        return ray_tasks.run_tasks("local", [work], Folder.at(tmp_path), lambda: None)

    monkeypatch.setattr("ray.cancel", lambda *_, **__: pytest.fail("that can abort the driver"))
    assert run(partial(abs, -1)) == [1]
    monkeypatch.setattr(ray_tasks, "RETRIES", 0)
    with pytest.raises(jcc.JccError, match=r"Workers were lost.*jcc resume"):
        run(partial(os._exit, 1))
    monkeypatch.setattr("jcc_dist.engine.node_check.version", lambda _: "0.0.1")
    with pytest.raises(jcc.JccError, match=r"the driver has 0\.0\.1"):
        run(partial(abs, -1))


@pytest.mark.skipif(sys.platform != "linux", reason="threads are counted in /proc")
def test_jax_takes_one_core_in_a_task(ray_engine, tmp_path):
    def count_threads():
        import jax.numpy as jnp

        jnp.ones(1).block_until_ready()
        return sum(
            "XLAEigen" in name.read_text() for name in Path("/proc/self/task").glob("*/comm")
        )

    assert ray_tasks.run_tasks("local", [count_threads], Folder.at(tmp_path), lambda: None) == [1]


def test_the_whole_search_is_the_same_on_any_number_of_slabs():
    one, five = (solved(coarse(problem__guarantee="grid"), slabs=slabs) for slabs in (1, 5))
    assert (one.value, one.lam, one.simulated) == (five.value, five.lam, five.simulated)


@pytest.mark.parametrize("slabs", [1, 3])
def test_a_sweep_goes_on_from_its_last_whole_step(reference, tmp_path, slabs):
    with Threads() as threads:
        solve_on(LocalEngine(threads), tmp_path, slabs)
        chunks = tmp_path / "work" / "branch-0.zarr" / "value" / "c"
        (chunks / "1/0/0/0").unlink()
        (chunks / "3/0/0/0").write_bytes(b"torn")
        written = (chunks / "4/0/0/0").stat().st_mtime_ns
        _, branches = solve_on(LocalEngine(threads), tmp_path, slabs)
    assert bits(branches) == reference
    assert (chunks / "4/0/0/0").stat().st_mtime_ns == written
    assert [len(branch.reports) for branch in branches] == [slabs, 0, 0]


def test_a_slabs_error_stops_the_others(monkeypatch):
    def write(self, k, low, value, policy):
        raise OSError(f"no room for column {low}")

    monkeypatch.setattr(BranchArrays, "write", write)
    with session_of(coarse(**JOB), slabs=4) as session, pytest.raises(OSError, match="no room"):
        session.solver.solve(sweeps_of(session.model))


def test_slabs_are_cut_by_work():
    with session_of(coarse(**JOB)) as session:
        presolved, sweep = session.solver.presolved, sweeps_of(session.model)[0]
    cuts = cut(presolved, sweep, 3)

    def busiest(edges):
        return np.add.reduceat(presolved.work(sweep), edges[:-1]).max()

    assert busiest(cuts.edges) < 0.9 * busiest(np.arange(4) * sweep.width // 3)
    assert not any(edge % cuts.chunk for edge in cuts.edges[:-1])


def test_the_plan_follows_cores_and_memory():
    assert make_plan(Resources([8], [1e10], 1e10), 400, 1e5) == Plan(1, 2, 8)
    assert make_plan(Resources([8], [3e8], 3e8), 400, 1e5) == Plan(1, 1, 8)
    assert make_plan(Resources([16] * 8, [1e10] * 8, 1e10, True), 900, 1e5) == Plan(8, 1, 16)
    assert make_plan(Resources([16] * 64, [1e10] * 64, 1e10, True), 900, 1e5) == Plan(18, 3, 16)
    given = make_plan(Resources([8], [1e10], 1e10), 400, 1e5, np.int64(2), 3.0)
    assert repr(given) == repr(Plan(2, 3, 8))
    with pytest.raises(jcc.InputError, match="slabs must be a whole number, 1 or more, not 0"):
        make_plan(Resources([8], [1e10], 1e10), 400, 1e5, slabs=0)


def test_a_job_that_cannot_fit_is_refused_before_its_kernel_is_built():
    prepared = prepare(example("slit", grid__cell=0.1, grid__cost_step=0.0005))
    with pytest.raises(
        jcc.InputError, match=r"needs about \d\.\d GiB of memory on a node that has 1.9 GiB"
    ):
        plan_job(prepared, Resources([2], [2e9], 2e9), None, None)
    assert plan_job(prepared, Resources([2] * 16, [2e9] * 16, 2e9, True), None, None).slabs == 16
