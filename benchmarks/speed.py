"""Ratios of speed, each pair measured in turns. Name sections to run only those."""

import os
import statistics
import sys
import tempfile
import time
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from unittest.mock import patch

import numpy as np
import psutil

from benchmarks import baselines
from benchmarks.common import heading, machine, race, row, slit
from jcc_dist.abstraction.kernels.builder import build_kernel, make_builder
from jcc_dist.dp import stored
from jcc_dist.dp.backward import at_step_zero
from jcc_dist.dp.operator import Floor
from jcc_dist.dp.operators import operators_of
from jcc_dist.dp.presolve import presolve
from jcc_dist.dp.screen import no_screen
from jcc_dist.dp.slab import SlabSweep
from jcc_dist.dp.stage import ROW_BLOCK, Stage, update
from jcc_dist.dp.sweep import Sweep
from jcc_dist.dp.vectors import blocks
from jcc_dist.engine.base import silent
from jcc_dist.engine.cuts import Cuts
from jcc_dist.engine.plan import FixedPlanner, Plan
from jcc_dist.engine.solver import BranchSolver
from jcc_dist.launch.connection import connect
from jcc_dist.numeric import frozen
from jcc_dist.objectives import SAFE_OPTIMAL
from jcc_dist.pipeline.prepare import prepare
from jcc_dist.pipeline.session import Session
from jcc_dist.runs.folder import Folder
from jcc_dist.search.policy_set import PolicySet
from jcc_dist.search.rounds import search
from jcc_dist.search.tangents import Tangents
from jcc_dist.threads import Threads
from tests.support import session_of, whole_model

THREADS = Threads()


def sweep_to(top, session):
    """Step 0's values for all λ up to `top`, with nothing stored."""
    model = session.model
    sweep = Sweep.lattice(SAFE_OPTIMAL, model, top, 0.0, np.float32)
    cuts = Cuts.of(model, sweep)

    def last(member):
        worker = member.worker
        slab = SlabSweep(worker.presolved, sweep, cuts, 0, member, worker.threads)
        return at_step_zero(slab.from_horizon()).value

    return session.workers.on_tiles(last)[0]


def presolved_in(session):
    return session.workers.engine.workers[0].presolved


def presolve_again(session):
    def work(member):
        tile = member.worker.tile
        presolve(session.model, tile, operators_of(tile), member, THREADS)

    session.workers.on_tiles(work)


def stage():
    with session_of(slit("medium"), branches=1) as session:
        one_stage(session)
        screen(session)


def one_stage(session):
    model, columns, found = whole_model(session), 451, presolved_in(session)
    quads, choices, n = found.operators[0].quads, model.choices[0], model.states
    following = blocks(columns, n, np.float32)
    following[:] = np.random.default_rng(0).random(following.shape)
    floor = Floor(np.zeros(n, "i4"), np.zeros(n, "f4"), found.floor(Sweep.safest(), 0).action)
    outputs = np.empty((n, columns), "f4"), np.empty((n, columns), "u1")
    whole = Stage(
        quads,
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

    def run(stage):
        THREADS.share(partial(update, stage), len(quads.states), ROW_BLOCK)

    # With every successor at one place, all values come from the nearest cache.
    cached = whole._replace(quads=quads._replace(offset=frozen(0 * quads.offset)))
    best = race(8, stage=partial(run, whole), cached=partial(run, cached), multiply=multiply)
    pairs = quads.pairs.max(axis=1)
    blocks_summed = -(-(columns - choices.shift[pairs]) // following.shape[2])
    padded = 4 * np.diff(quads.first)[quads.stencil] @ blocks_summed * following.shape[2]
    rates = {
        "float32 matrix multiply": 3000**3 / best["multiply"],
        "ours, useful ones": useful / best["stage"],
        "ours, with the zeros that pad quads and blocks": padded / best["stage"],
        "the same, if no value had to come from further than L1": padded / best["cached"],
    }
    heading("One stage, medium, nothing skipped", "work", "multiply-adds a second", "share")
    for name, rate in rates.items():
        share = rate / rates["float32 matrix multiply"]
        row(name, f"{rate / 1e9:.1f} billion", f"{share:.1%}")


def screen(session):
    def unscreened():
        with patch.object(stored, "MIN_ACTIONS_TO_SCREEN", np.inf):
            sweep_to(45, session)

    best = race(2, unscreened=unscreened, screened=partial(sweep_to, 45, session))
    heading("All λ up to 45, medium", "sweep", "seconds", "times faster")
    for name, seconds in best.items():
        row(name, f"{seconds:.2f}", f"{best['unscreened'] / seconds:.1f}")


def paper():
    with session_of(slit("paper")) as session:
        beside_baselines(session)


def beside_baselines(session):
    model = whole_model(session)
    scipy_sweep = baselines.scipy_sweep(model, 226)
    difference = np.abs(scipy_sweep() - sweep_to(45, session)).max()
    assert difference < 1e-4, difference

    def whole_search():
        presolve_again(session)
        with tempfile.TemporaryDirectory() as scratch:
            solver = BranchSolver(session.workers, Folder(scratch), ["x0", "x1"])
            policies = PolicySet(solver, SAFE_OPTIMAL, safest_ties=True)
            return search(policies, Tangents(policies, 0.6))

    best = race(
        7,
        scipy=scipy_sweep,
        sweep=lambda: sweep_to(45, session),
        presolved=lambda: (presolve_again(session), sweep_to(45, session)),
        search=whole_search,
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
    layout = prepare(slit("medium")).source
    builder, parts = make_builder(layout), np.array_split(layout.sources, 8 * THREADS.count)
    kinds, moves = (
        (~layout.cells.live).reshape(layout.grid.shape),
        builder.fans.move / layout.grid.size,
    )
    walk = partial(baselines.trace_cell_by_cell, kinds, moves=moves)
    cells = [np.c_[np.unravel_index(part, layout.grid.shape)] for part in parts]
    walk(cells[0][:1])

    def build():
        return build_kernel(make_builder(layout), layout.sources, THREADS, lambda _: None)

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
    """Each pair takes turns. Starting the actors is left out, and so is loading compiled code."""
    plans = {"one": Plan(1, 1, 1), "tiles": Plan(1, 1, 1, tiles=2)}
    job, turns = slit("medium"), []
    with connect("local"):
        for _ in range(5):
            turns.append({name: on_ray(job, plan) for name, plan in plans.items()})
    columns = "the sweep to λ = 45, stored", "kernel, search and simulation"
    heading("Ray, medium: two one-core actors against one, median of five", "cut into", *columns)
    for name in list(plans)[1:]:
        ratios = np.array([np.divide(turn["one"], turn[name]) for turn in turns]).T
        row(name, *(f"{statistics.median(r):.2f} ({r.min():.2f} to {r.max():.2f})" for r in ratios))


def on_ray(job, plan):
    from jcc_dist.engine.ray_engine import RayEngine

    def solve(job, folder):
        prepared = prepare(job)
        uncached = replace(prepared, abstraction=replace(prepared.abstraction, kernels=None))
        session = Session(uncached, engine, FixedPlanner(plan), Folder(folder), silent)
        session.search(session.policy_set())
        return session

    with tempfile.TemporaryDirectory() as scratch, closing(RayEngine()) as engine:
        engine.start(FixedPlanner(plan), Folder(scratch), silent)
        pin_actors(plan.workers)
        solve(slit("paper", simulation__episodes=50_000), f"{scratch}/warm")
        began = time.perf_counter()
        session = solve(job, f"{scratch}/job")
        solved = time.perf_counter()
        session.solver.solve([Sweep.lattice(SAFE_OPTIMAL, session.model, 45, 1e-5, np.float32)])
        return time.perf_counter() - solved, solved - began


def scaling():
    variants = {
        "paper size": {},
        "500 actions": {"grid__actions": {"random": 500}},
        "150 steps": {"problem__horizon": 150},
        "10 times the states": {"grid__cell": 0.2 / 10**0.5},
    }
    with ExitStack() as stack:
        sessions = {
            name: stack.enter_context(session_of(slit("paper", **changes)))
            for name, changes in variants.items()
        }
        best = race(3, **{name: partial(sweep_to, 45, each) for name, each in sessions.items()})
    work = {
        name: presolved_in(each)
        .work(Sweep.lattice(SAFE_OPTIMAL, each.model, 45, 0.0, np.float32))
        .sum()
        for name, each in sessions.items()
    }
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
