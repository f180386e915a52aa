"""The field's benchmarks with no stored matrix. Name sections or jobs to run only those.

python -m benchmarks.gaussian [ways] [large] [coupled] [rates] [budgets] [largest] [JOB...]
"""

import json
import shutil
import sys
import time
from functools import partial

import numpy as np
from scipy.linalg import expm

from benchmarks.common import HOME, heading, machine, race, row
from benchmarks.processes import gib, job_file, measure, solve
from jcc_dist import Job
from jcc_dist.dp.following import Following
from jcc_dist.dp.interpolation import Interpolation, maximise_columns
from jcc_dist.dp.operator import Floor, Update
from jcc_dist.dp.smoothing import Entering, smoothed_parts
from jcc_dist.numeric import frozen
from jcc_dist.search.rounds import search
from jcc_dist.search.tangents import Tangents
from jcc_dist.threads import Threads
from tests.support import ROOT, example, session_of

PLANE = {
    "problem__objective": "safe-optimal",
    "problem__alpha": 0.8,
    "problem__guarantee": "grid",
    "system__parameters__covariance": 0.1,
    "grid__cell": 0.2,
    "grid__cost_step": 0.125,
    "grid__actions": {"count": [9, 9]},
}
JOBS = {
    "robot": partial(example, "robot"),
    "vehicle": partial(example, "vehicle"),
    "rooms": partial(example, "rooms"),
    "plane": partial(example, "carpark", **PLANE),
}
REFERENCE = {"building": 0.874, "traffic": 0.8845}  # from a separately written solver


def chosen(jobs):
    """The jobs that the command names, or else all."""
    return [name for name in jobs if name in sys.argv] or list(jobs)


def kernel_and_solve(job, matrix_free):
    began = time.perf_counter()
    with session_of(job, matrix_free=matrix_free) as session:
        policies = session.policy_set()
        alpha = job.problem.alpha
        value = policies.highest
        if alpha is not None:
            value = search(policies, Tangents(policies, alpha)).value
        return {"value": value, "seconds": time.perf_counter() - began}


def one(name, way):
    """In a process of its own, for its memory. A coarser job loads the compiled code first."""
    job, matrix_free = JOBS[name](), way == "free"
    coarse = np.multiply(job.grid.cell, 1 if matrix_free else 3).tolist()
    kernel_and_solve(
        JOBS[name](grid__cell=coarse, problem__horizon=job.problem.horizon), matrix_free
    )
    shutil.rmtree(HOME / "kernels", ignore_errors=True)
    print(json.dumps(kernel_and_solve(job, matrix_free)))


def ways():
    columns = "stored", "no matrix", "times faster", "stored", "no matrix", "stored", "no matrix"
    heading("Kernel and solve: seconds, memory and value", "job", *columns)
    for name in chosen(JOBS):
        both = [measure("benchmarks.gaussian", "one", name, way) for way in ("stored", "free")]
        slow, fast = (each.result["seconds"] for each in both)
        times = f"{slow:.1f}", f"{fast:.2f}", f"{slow / fast:.0f}"
        values = (f"{each.result['value']:.4f}" for each in both)
        row(name, *times, *(gib(each.own.peak) for each in both), *values)


def large():
    heading("`jcc solve`", "job", "seconds", "memory", "grid", "simulated", "reference")
    solve(example("building", grid__cell=[0.2, 0.2, 0.4, 0.4]))  # compiles
    for name in chosen(["carpark", "robot", "vehicle", "rooms", *REFERENCE]):
        found = solve(example(name))
        values = (f"{found.result[key]['safety']:.4f}" for key in ("grid", "simulated"))
        row(name, f"{found.seconds:.1f}", gib(found.own.peak), *values, REFERENCE.get(name, ""))


def five_rooms(**changes):
    ring = {
        "system__model": f"{ROOT / 'benchmarks' / 'five_rooms.py'}:FiveRooms",
        "problem__start": [20] * 5,
        "world__bounds": [[18.9, 21.1]] * 5,
        "grid__actions": {"count": [4, 4]},
    }
    return example("rooms", **(ring | changes))


def linear(A, side, deviation, actions, **problem):
    """A system that is to stay within ±1, with noise of so many cells and a push on one axis."""
    axes = len(A)
    parameters = {
        "A": A.tolist(),
        "B": [[0.3]] + [[0]] * (axes - 1),
        "covariance": (2 * deviation / side) ** 2,
        "inputs": [[-1, 1]],
        "cost": "norm",
    }
    return Job(
        problem={"goal": "stay-safe", "horizon": 5, "start": [0.55] * axes, **problem},
        system={"model": "linear", "parameters": parameters},
        world={"bounds": [[-1, 1]] * axes},
        grid={"cell": 2 / side, "cost_step": 0.25, "actions": {"count": [actions]}},
    )


def rotation(side=24):
    """It keeps volumes and has little noise, so pairs read most of a very fine lattice."""
    turn = np.eye(4, k=1) - np.eye(4, k=-1)
    return linear(expm(0.5 * turn), side, 0.9, actions=9, alpha=0.5, guarantee="grid")


def ring_of_six(side=12):
    neighbours = np.roll(np.eye(6), 1, axis=0) + np.roll(np.eye(6), -1, axis=0)
    return linear(0.6 * np.eye(6) + 0.2 * neighbours, side, 1.4, actions=5, objective="safest")


BUDGETED = {
    "problem__objective": "safe-optimal",
    "problem__alpha": 0.07,
    "problem__guarantee": "grid",
}
COUPLED = {
    "five-rooms": five_rooms,
    "five-rooms-budgets": partial(five_rooms, **BUDGETED),
    "rotation": rotation,
    "ring-of-six": ring_of_six,
}


def coupled():
    columns = "states", "seconds", "memory", "`jcc check`", "grid", "simulated"
    heading("`jcc solve` on coupled systems", "job", *columns)
    for name in chosen(COUPLED):
        job = COUPLED[name]()
        checked = measure("jcc_dist", "check", job_file(job), "--json").result
        found = solve(job)
        memory = gib(found.own.peak), gib(checked["memory_bytes"])
        values = (f"{found.result[key]['safety']:.4f}" for key in ("grid", "simulated"))
        row(name, f"{checked['states']:,}", f"{found.seconds:.0f}", *memory, *values)
        shutil.rmtree(found.result["run"])


def rates():
    threads = Threads()
    rng = np.random.default_rng(0)
    with session_of(fine_rooms(63, 0.1), branches=1) as session:
        operator = session.workers.engine.workers[0].presolved.operators[0]
        space = session.model.space
    transitions = operator.transitions
    columns = 192
    values = rng.random((space.states, columns), np.float32)
    following = Following(space, range(columns), np.float32)
    window = transitions.window
    entering = Entering(
        stretches=window.stretches,
        leads=window.leads[0],
        cells=space.cells,
        values=frozen(values.ravel()),
        pitch=columns,
        reward=frozen(np.zeros(columns, np.float32)),
    )

    parts = partial(smoothed_parts, transitions, entering, space.states, following, threads)
    inputs_for = partial(
        Interpolation,
        means=transitions.means,
        acting=transitions.acting[0],
        place=transitions.place,
        first_state=0,
        cost=transitions.cost,
        order=frozen(np.argsort(transitions.cost), np.int32),
        cost_step=transitions.cost_step,
        least_shift=0,
    )
    floor = Floor.none(np.zeros(space.states, np.uint8))
    update = Update(
        floor=floor._replace(value=np.zeros(space.states, np.float32)),
        budgeted=True,
        stride=1,
        reward=np.zeros(columns, np.float32),
        low=0,
        high=columns,
        valid=0,
        value=np.empty_like(values),
        policy=np.empty(values.shape, np.uint8),
        first=0,
    )

    def step():
        for part in parts():
            threads.share(partial(maximise_columns, inputs_for(part=part), update), space.cells, 64)

    matrix = rng.random((2000, 2000), np.float32)
    best = race(
        3,
        multiply=lambda: list(threads.map(lambda half: half @ matrix, np.split(matrix, 2))),
        smooth=lambda: list(parts()),
        step=step,
    )
    terms = transitions.means.position[:, :, 0].size * transitions.means.terms * columns
    rate = terms / best["step"]
    share = rate / (len(matrix) ** 3 / best["multiply"])
    titles = "seconds", "of which smoothing", "terms a second", "share of matrix multiply"
    heading(f"One step of rooms on 63³ cells and {columns} budgets", *titles)
    smoothing = best["smooth"] / best["step"]
    row(f"{best['step']:.2f}", f"{smoothing:.0%}", f"{rate / 1e9:.1f} billion", f"{share:.0%}")


def fine_rooms(side, step):
    changes = {"problem__objective": "safe-optimal", "problem__alpha": 0.9}
    grid = {"grid__cell": 2.1 / side, "grid__cost_step": step, "storage__values": "first"}
    return example("rooms", **changes, **grid)


def budgets(sides=(63, 135)):
    import xarray

    columns = "cells", "pairs of cell and budget", "seconds", "memory", "safety, at least", "cost"
    heading("Safe-optimal rooms at α = 0.9, certified", *columns)
    solve(fine_rooms(21, 0.1))  # compiles
    for side in sides:
        found = solve(fine_rooms(side, 0.1))
        summary, simulated = found.result, found.result["simulated"]
        pairs = xarray.open_zarr(f"{summary['run']}/solution.zarr").value.size
        results = f"{simulated['safety_low']:.4f}", f"{simulated['cost_safe']:.3f}"
        row(f"{side}³", f"{pairs:.2e}", f"{found.seconds:.1f}", gib(found.own.peak), *results)
        shutil.rmtree(summary["run"])


def largest():
    budgets([213])


if __name__ == "__main__":
    if sys.argv[1:2] == ["one"]:
        one(*sys.argv[2:])
        raise SystemExit
    print(machine())
    for section in (ways, large, coupled, rates, budgets, largest):
        if section.__name__ in sys.argv or len(sys.argv) == 1:
            section()
