"""However the work is cut and wherever it runs, the arrays are the same."""

import os
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from functools import partial

import numpy as np
import pytest

import jcc_dist as jcc
from jcc_dist import machine
from jcc_dist.dp.sweep import Sweep
from jcc_dist.engine import ray_tasks
from jcc_dist.engine.base import silent
from jcc_dist.engine.cuts import Tiling
from jcc_dist.engine.local_engine import LocalEngine
from jcc_dist.engine.plan import FixedPlanner, Plan, Planner
from jcc_dist.launch.connection import connect
from jcc_dist.numeric import digest
from jcc_dist.objectives import CLASSIC, SAFE_OPTIMAL
from jcc_dist.pipeline.prepare import prepare
from jcc_dist.pipeline.session import Session
from jcc_dist.runs.arrays import BranchArrays
from jcc_dist.runs.folder import Folder
from jcc_dist.threads import Threads
from tests.service.support import until
from tests.support import CASES, changed, coarse, session_of, solved

JOB = {
    "grid__actions": {"random": 20},
    "grid__cell": 0.25,
    "grid__cost_step": 0.1,
    "problem__horizon": 7,
}


def sweeps_of(model):
    return [
        Sweep.lattice(SAFE_OPTIMAL, model, 14.0, 1e-5, np.float32),
        Sweep.window(SAFE_OPTIMAL, model, 500.03, 1e-5, np.float64),
        Sweep(CLASSIC, np.arange(9.0) * 3, 1e-8),
    ]


def meeting_in(folder, sweep, name):
    """The sweep, which now begins only once a second one has, in whichever process."""

    class Meeting(Sweep):  # local, so that actors get it by value
        def final(self, *arguments):
            (folder / f"began-{name}").touch()
            until(lambda: len(list(folder.glob("began-*"))) >= 2, seconds=60, every=0.01)
            return Sweep.final(self, *arguments)

    return Meeting(**vars(sweep))


def solve_on(engine, folder, slabs, branches=1, tiles=1):
    plan = Plan(slabs, branches, 1, tiles)
    session = Session(prepare(coarse(**JOB)), engine, FixedPlanner(plan), Folder.at(folder), silent)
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


@pytest.mark.parametrize(("slabs", "tiles"), [(2, 1), (7, 1), (1, 9), (3, 4)])
def test_tiles_slabs_and_branches_in_process_change_no_bit(reference, tmp_path, slabs, tiles):
    with Threads(3) as threads:
        assert bits(solve_on(LocalEngine(threads), tmp_path, slabs, 2, tiles)[1]) == reference


def test_tiles_on_ray_change_no_bit_and_trade_only_rows_in_reach(reference, ray_engine, tmp_path):
    job = coarse(problem__alpha=0.2, simulation__episodes=60_000, **JOB)
    found = []
    for engine, tiles, slabs in ((LocalEngine(Threads()), 1, 1), (ray_engine(), 3, 2)):
        folder = Folder.at(tmp_path / str(tiles))
        session = Session(
            prepare(job), engine, FixedPlanner(Plan(slabs, 1, 1, tiles)), folder, silent
        )
        answer, episodes, _ = session.search(session.policy_set())
        found.append((answer.mixture.statistics(), episodes.cost.tobytes()))
    with closing(engine):
        branches = session.solver.solve(sweeps_of(session.model))
    assert found[0] == found[1]
    assert bits(branches) == reference
    # No move spans half of the world, so the outer tiles read less than all of the others.
    first, model = branches[0].reports[0], session.model
    rows = session.workers.tiling.rows[0]
    columns = branches[0].arrays.value.shape[-1]
    others = (model.space.rows - len(rows)) * model.space.row_cells * columns * 4 * model.horizon
    assert 0 < sum(r.tile_bytes for r in branches[0].reports if r.tile == first.tile) < 0.8 * others


def test_the_search_for_a_tail_changes_no_bit_on_ray(ray_engine, tmp_path):
    keys = {"problem__objective": "cvar", "problem__tail": 0.3, "problem__alpha": 0.2}
    job = coarse(
        simulation__episodes=2000, **JOB | keys | {"grid__cell": 0.5, "grid__cost_step": 0.5}
    )
    found = []
    with closing(ray_engine()) as on_ray:
        for engine, plan in ((LocalEngine(Threads()), Plan(1, 1, 1)), (on_ray, Plan(2, 1, 1, 2))):
            folder = Folder.at(tmp_path / str(plan.tiles))
            session = Session(prepare(job), engine, FixedPlanner(plan), folder, silent)
            answer, episodes, _ = session.search(session.policy_set())
            found.append((answer[1:], episodes.cost.tobytes(), bits(session.solver.branches)))
    assert found[0] == found[1]


@pytest.mark.parametrize(("slabs", "together"), [(2, 2), (7, 1)])
def test_slabs_on_ray_change_no_bit_and_trade_only_halos(
    reference, ray_engine, tmp_path, slabs, together
):
    with closing(ray_engine()) as engine:
        solver, branches = solve_on(engine, tmp_path, slabs, together)
        edges = np.array(solver.cut(branches[0].sweep).edges)
    assert bits(branches) == reference

    model, lattice = solver.model, branches[0]
    halo = model.largest_shift[0]
    assert len(edges) == slabs + 1
    assert slabs < 7 or np.diff(edges).min() < halo
    # Each slab gets the columns below it at every step.
    expected = np.minimum(edges[:-1], halo) * model.states * 4 * model.horizon
    assert [report.halo_bytes for report in lattice.reports] == expected.tolist()
    if together > 1:
        first, second = (branch.reports for branch in branches[:2])
        assert min(r.started for r in first) < max(r.ended for r in second)
        assert min(r.started for r in second) < max(r.ended for r in first)


def test_a_generator_that_every_worker_would_copy_is_refused(ray_engine, tmp_path):
    class Windy(jcc.System):  # local, so that actors get it by value
        def __init__(self, draw):
            self.noise = lambda rng, n: draw(size=(n, 1))

        def step(self, x, u, w):
            return x + w

    def session_with(draw):
        problem = {"goal": "stay-safe", "objective": "safest", "horizon": 2, "start": [0.0]}
        sections = {"system": {"model": Windy(draw)}, "world": {"bounds": [[-3, 3]]}}
        prepared = prepare(jcc.Job(problem=problem, grid={"cell": 0.5}, **sections))
        return Session(
            prepared, engine, FixedPlanner(Plan(1, 1, 1, 2)), Folder.at(tmp_path), silent
        )

    with closing(ray_engine()) as engine:
        with pytest.raises(jcc.InputError, match=r"Windy\.noise draws from a generator of its own"):
            session_with(np.random.default_rng(0).normal)
        fresh = session_with(lambda size: np.random.default_rng().normal(size=size))
        assert fresh.policy_set().highest > 0.9


@contextmanager
def holding_one_cpu():
    import ray

    class Holder:
        def ready(self):
            pass

    holder = ray.remote(num_cpus=1)(Holder).remote()
    ray.get(holder.ready.remote())
    until(lambda: ray.available_resources().get("CPU", 0) < ray.cluster_resources()["CPU"])
    try:
        yield
    finally:
        ray.kill(holder)


class Insatiable(Planner):
    """A job that takes a day on one core, and half of that on two."""

    def plan_for(self, resources):
        return Plan(1, 1, 1, tiles=min(sum(resources.cores), os.cpu_count()))

    def seconds(self, plan):
        return 86_400 / plan.cores

    def cores_wanted(self, resources):
        return sum(resources.cores) + 40


@pytest.mark.skipif(machine.cores() != 2, reason="it counts on two cores")
def test_a_job_starts_on_the_free_core_asks_for_more_and_moves_to_them(
    reference, ray_engine, tmp_path, monkeypatch, caplog
):
    from ray.util.placement_group import placement_group_table

    def cpus_asked_for():
        groups = placement_group_table().values()
        return sum(len(group["bundles"]) for group in groups if group["state"] == "PENDING")

    def wait_unless_cut(member):
        return member.group.tiles > 1 or time.sleep(30)

    monkeypatch.setattr("jcc_dist.engine.reservation.LOOK_SECONDS", 0)
    caplog.set_level("INFO")
    with closing(ray_engine()) as engine:
        with holding_one_cpu():
            job = prepare(coarse(**JOB))
            session = Session(job, engine, Insatiable(), Folder.at(tmp_path), silent)
            assert (session.solver.plan.cores, cpus_asked_for()) == (1, 41)
            session.solver.solve(sweeps_of(session.model)[:1])
        session.workers.on_tiles(wait_unless_cut)
        assert session.solver.plan.tiles == 2 and "Moving from 1 to 2 cores" in caplog.text

        # The sweep now looks half done, under the former cut.
        session.solver.branches.clear()
        (tmp_path / "work/branch-0.zarr/value/c/1/0/0/0").unlink()
        assert bits(session.solver.solve(sweeps_of(session.model))) == reference
    until(lambda: cpus_asked_for() == 0)


def test_an_actor_does_a_repeated_call_once(ray_engine):
    import ray

    from jcc_dist.engine.ray_actor import WorkerActor

    def count_calls(worker, number):
        worker.calls = getattr(worker, "calls", 0) + 1
        return worker.calls

    actor = ray.remote(WorkerActor).remote(0, 1)
    assert ray.get([actor.run.remote(turn, count_calls) for turn in (0, 0, 1)]) == [1, 1, 2]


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
    def count_threads(**settings):
        code = "import os, jax; jax.numpy.ones(1).sum(); print(len(os.listdir('/proc/self/task')))"
        return int(subprocess.check_output([sys.executable, "-c", code], env=os.environ | settings))

    works = count_threads, partial(count_threads, PJRT_NPROC="2")
    one, two = ray_tasks.run_tasks("local", works, Folder.at(tmp_path), lambda: None)
    assert one < two


@pytest.mark.parametrize(
    "job",
    [
        lambda: coarse(problem__guarantee="grid"),
        lambda: coarse(problem__objective="classic", problem__on_failure="continue"),
        lambda: jcc.load_job(CASES / "random-reach.toml"),
    ],
)
def test_the_whole_search_is_the_same_however_it_is_cut(job):
    job = changed(job(), simulation__episodes=3000)
    one, many = (solved(job, slabs=slabs, tiles=tiles) for slabs, tiles in ((1, 1), (5, 3)))
    for name in ("value", "lam", "grid", "simulated"):
        assert getattr(one, name) == getattr(many, name)
    assert digest(one.policy.arrays.values()) == digest(many.policy.arrays.values())


@pytest.mark.parametrize(
    ("before", "after"), [((1, 1), (1, 1)), ((3, 2), (3, 2)), ((1, 1), (2, 3))]
)
def test_a_sweep_goes_on_from_its_last_whole_step_under_any_cut(reference, tmp_path, before, after):
    with Threads() as threads:
        solve_on(LocalEngine(threads), tmp_path, before[0], tiles=before[1])
        chunks = tmp_path / "work" / "branch-0.zarr" / "value" / "c"
        (chunks / "1/0/0/0").unlink()
        (chunks / "3/0/0/0").write_bytes(b"torn")
        written = (chunks / "4/0/0/0").stat().st_mtime_ns
        _, branches = solve_on(LocalEngine(threads), tmp_path, after[0], tiles=after[1])
    assert bits(branches) == reference
    assert [len(branch.reports) for branch in branches] == [after[0] * after[1], 0, 0]
    if before == after:
        assert (chunks / "4/0/0/0").stat().st_mtime_ns == written
    else:  # the upper slab's halo shows that only four steps were computed
        halo = sum(report.halo_bytes for report in branches[0].reports)
        assert 0 < halo <= 4 * 30 * 4 * 1600 * after[1] and halo % 4 == 0


def test_a_sweep_is_taken_up_in_chunks_of_other_steps(reference, tmp_path, monkeypatch):
    with Threads() as threads:
        for tiles, steps in ((2, 2), (3, 3), (5, 1)):
            monkeypatch.setattr(Tiling, "chunk_steps", lambda *_, steps=steps: steps)
            _, branches = solve_on(LocalEngine(threads), tmp_path, 1, tiles=tiles)
            assert bits(branches) == reference
            assert branches[0].arrays.steps_per_chunk == steps
            (tmp_path / "work/branch-0.zarr/value/c/0/0/0/0").unlink()


def test_a_slabs_error_stops_the_others(monkeypatch):
    def write(self, k, rows, low, value, policy):
        raise OSError(f"no room for column {low}")

    monkeypatch.setattr(BranchArrays, "write", write)
    with session_of(coarse(**JOB), slabs=4) as session, pytest.raises(OSError, match="no room"):
        session.solver.solve(sweeps_of(session.model))


def test_slabs_are_cut_by_work():
    with session_of(coarse(**JOB), slabs=3) as session:
        presolved = session.workers.engine.workers[0].presolved
        cuts = session.solver.cut(sweep := sweeps_of(session.model)[0])

    def busiest(edges):
        return np.add.reduceat(presolved.work(sweep), edges[:-1]).max()

    assert busiest(cuts.edges) < 0.9 * busiest(np.arange(4) * sweep.width // 3)
    assert not any(edge % cuts.chunk for edge in cuts.edges[:-1])
