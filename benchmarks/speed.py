"""Ratios of speed, each pair measured in turns. Name sections to run only those."""

import os
import sys
import tempfile
from contextlib import closing
from functools import partial
from importlib.util import find_spec
from unittest.mock import patch

import numpy as np
import psutil

from benchmarks import baselines
from benchmarks.common import heading, machine, race, row, slit
from jcc_dist.abstraction.kernels.builder import join, split
from jcc_dist.dp.presolve import presolve
from jcc_dist.dp.screen import no_screen
from jcc_dist.dp.stage import ROW_BLOCK, Floor, Stage, update
from jcc_dist.dp.sweep import Sweep
from jcc_dist.dp.vectors import blocks
from jcc_dist.engine import slab
from jcc_dist.engine.base import silent
from jcc_dist.engine.local_engine import LocalEngine
from jcc_dist.engine.plan import Plan, cut
from jcc_dist.engine.slab import sweep_slab
from jcc_dist.engine.solver import Solver
from jcc_dist.launch.connection import connect
from jcc_dist.pipeline.prepare import prepare
from jcc_dist.runs.folder import Folder
from jcc_dist.search import dual
from jcc_dist.search.policy_set import PolicySet
from jcc_dist.threads import Threads
from tests.support import model_of

THREADS = Threads()


def sweep_to(top, found):
    """Step 0's values for all λ up to `top`, with nothing stored."""
    sweep = Sweep.lattice(found.model, top, 0.0, np.float32)
    for _, value, _ in sweep_slab(found, sweep, cut(found, sweep, 1), 0, THREADS, None):
        last = value
    return last


def useful_work(top, found):
    return found.work(Sweep.lattice(found.model, top, 0.0, np.float32)).sum()


def stage():
    model, columns = model_of(slit("medium")), 451
    found, choices, n = presolve(model, THREADS), model.choices[0], model.states
    following = blocks(columns, n, np.float32)
    following[:] = np.random.default_rng(0).random(following.shape)
    floor = Floor(np.zeros(n, int), np.zeros(n, "f4"), found.floor(Sweep.safest(), 0).action)
    outputs = np.empty((n, columns), "f4"), np.empty((n, columns), "u1")
    whole = Stage(
        found.quads,
        choices,
        floor,
        True,
        following[:, 0].flatten(),
        following,
        no_screen(following),
        0,
        columns,
        *outputs,
        0,
    )
    useful = np.diff(model.kernel.first)[choices.stencil] @ (columns - choices.shift)
    matrix = np.random.default_rng(0).random((3000, 3000), np.float32)

    def multiply():
        matrix @ matrix

    best = race(
        12,
        stage=lambda: THREADS.share(partial(update, whole), len(found.quads.states), ROW_BLOCK),
        multiply=multiply,
    )
    rates = {"float32 matrix multiply": 3000**3 / best["multiply"], "ours": useful / best["stage"]}
    heading("One stage, medium, nothing skipped", "work", "useful multiply-adds a second", "share")
    for name, rate in rates.items():
        share = rate / rates["float32 matrix multiply"]
        row(name, f"{rate / 1e9:.1f} billion", f"{share:.1%}")

    def unscreened():
        with patch.object(slab, "FEWEST_ACTIONS", np.inf):
            sweep_to(45, found)

    best = race(2, unscreened=unscreened, screened=partial(sweep_to, 45, found))
    heading("All λ up to 45, medium", "sweep", "seconds", "times faster")
    for name, seconds in best.items():
        row(name, f"{seconds:.2f}", f"{best['unscreened'] / seconds:.1f}")


def paper():
    model = model_of(slit("paper"))
    scipy_sweep, found = baselines.scipy_sweep(model, 226), presolve(model, THREADS)
    difference = np.abs(scipy_sweep() - sweep_to(45, found)).max()
    assert difference < 1e-4, difference

    def search():
        with tempfile.TemporaryDirectory() as scratch:
            plan, engine = Plan(1, 2, THREADS.count), LocalEngine(THREADS)
            solver = Solver(engine, plan, presolve(model, THREADS), Folder(scratch), ["x0", "x1"])
            return dual.at_alpha(PolicySet(solver, THREADS, classic=False, safest_ties=True), 0.6)

    best = race(
        7,
        scipy=scipy_sweep,
        sweep=lambda: sweep_to(45, found),
        presolved=lambda: sweep_to(45, presolve(model, THREADS)),
        search=search,
    )
    heading("Paper size", "work", "seconds", "times faster than SciPy's sweep")
    for name, key in {
        "SciPy baseline, all λ up to 45": "scipy",
        f"our sweep (values within {difference:.0e})": "sweep",
        "the same with the presolve, which a model needs once": "presolved",
        "the whole search for α = 0.6, with presolve and Zarr": "search",
    }.items():
        row(name, f"{best[key]:.3f}", f"{best['scipy'] / best[key]:.1f}")
    if find_spec("stormpy") and "no-storm" not in sys.argv:
        storm = race(1, storm=baselines.storm_reachability(model, 90))["storm"]
        row(
            "Storm, one cost bound of 18",
            f"{storm:.1f}",
            f"the search is {storm / best['search']:.0f} times faster",
        )


def kernel():
    job = slit("medium")
    builder, engine = prepare(job).builder, LocalEngine(THREADS)
    layout, parts = builder.layout, split(builder, THREADS.count)
    kinds, moves = (
        (~layout.cells.live).reshape(layout.grid.shape),
        builder.fans.move / layout.grid.size,
    )
    walk = partial(baselines.trace_cell_by_cell, kinds, moves=moves)
    cells = [np.c_[np.unravel_index(part, layout.grid.shape)] for part in parts]
    walk(cells[0][:1])

    def build():
        return join(layout, engine.build(prepare(job).builder, parts))

    built, free = build(), []
    best = race(1, walk=lambda: free.extend(THREADS.map(walk, cells))) | race(3, build=build)
    mass = np.diff(np.r_[0, np.cumsum(built.kernel.weight, dtype=float)][built.kernel.first])
    assert np.isclose(mass[built.stencil].sum(), sum(free) / 2000, rtol=1e-3)
    heading("Kernel build, medium", "method", "seconds", "times faster")
    row("each sample, cell by cell", f"{best['walk']:.1f}", 1)
    row("ours", f"{best['build']:.2f}", f"{best['walk'] / best['build']:.1f}")


def pin_actors(count):
    """Ray counts CPUs but does not enforce them, and a lone actor would store on a second core."""
    named = [
        p for p in psutil.process_iter(["name"]) if p.info["name"].startswith("ray::WorkerActor")
    ]
    ours = [p for p in named if psutil.Process() in p.parents()]
    newest = sorted(ours, key=psutil.Process.create_time)[-count:]
    for core, actor in zip(sorted(os.sched_getaffinity(0))[:count], newest, strict=True):
        for thread in actor.threads():
            os.sched_setaffinity(thread.id, {core})


def actors():
    found = presolve(model_of(slit("medium")), THREADS)
    halo = []

    def solve_on(engine, plan, scratch, top=45):
        sweep = Sweep.lattice(found.model, top, 1e-5, np.float32)
        with tempfile.TemporaryDirectory(dir=scratch) as folder:
            (branch,) = Solver(engine, plan, found, Folder(folder), ["x0", "x1"]).solve([sweep])
        halo.append(
            sum(report.halo_bytes for report in branch.reports) // (found.model.horizon - 1)
        )

    best = {}
    plans = {"ray1": Plan(1, 1, 1), "ray2": Plan(2, 1, 1), "planned": Plan(1, 1, THREADS.count)}
    with connect("local"), tempfile.TemporaryDirectory() as scratch:
        from jcc_dist.engine.ray_engine import RayEngine

        for _ in range(3):
            turn = race(
                1, local=partial(solve_on, LocalEngine(THREADS), Plan(1, 1, THREADS.count), scratch)
            )
            for name, plan in plans.items():
                with closing(RayEngine()) as engine:
                    engine.start(plan, Folder(scratch), silent)
                    if plan.threads == 1:
                        pin_actors(plan.slabs)
                    solve_on(engine, plan, scratch, top=1)  # loads the compiled code
                    turn |= race(1, **{name: partial(solve_on, engine, plan, scratch)})
            best = {name: min(seconds, best.get(name, seconds)) for name, seconds in turn.items()}
    heading(
        "Ray, medium: all λ up to 45, stored",
        "engine",
        "seconds",
        "against one core",
        "against in process",
    )
    for key, name in {
        "local": "in process",
        "planned": "one actor with all cores, as planned for one node",
        "ray1": "one actor of one core",
        "ray2": "two actors of one core",
    }.items():
        ratios = (
            f"{best['ray1'] / best[key]:.2f} times faster",
            f"{best[key] / best['local']:.2f} times as long",
        )
        row(name, f"{best[key]:.2f}", *ratios)
    whole = found.model.states * (round(45 / found.model.cost_step) + 1) * 4
    print(f"\nHalo bytes for each step: {max(halo):,}, of {whole:,} in the values.")


def scaling():
    variants = {
        "paper size": {},
        "500 actions": {"grid__actions": {"random": 500}},
        "150 steps": {"problem__horizon": 150},
        "10 times the states": {"grid__cell": 0.2 / 10**0.5},
    }
    surveys = {
        name: presolve(model_of(slit("paper", **changes)), THREADS)
        for name, changes in variants.items()
    }
    best = race(3, **{name: partial(sweep_to, 45, found) for name, found in surveys.items()})
    work = {name: useful_work(45, found) for name, found in surveys.items()}
    heading(
        "Ten times the size: all λ up to 45", "job", "seconds", "times the time", "times the work"
    )
    for name in variants:
        ratios = (f"{of[name] / of['paper size']:.1f}" for of in (best, work))
        row(name, f"{best[name]:.3f}", *ratios)


if __name__ == "__main__":
    print(machine())
    for section in (stage, paper, kernel, actors, scaling):
        if section.__name__ in sys.argv or len(sys.argv) == 1:
            section()
