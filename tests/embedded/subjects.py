"""Policies with their problems, which between them use every piece of the C templates."""

import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jcc_dist as jcc
from jcc_dist.embedded.certificate import Demand
from jcc_dist.embedded.export import export_c
from jcc_dist.policy.network import NetworkPolicy
from jcc_dist.policy.refined import RefinedPolicy
from jcc_dist.problem.build import build_problem
from jcc_dist.rl.frame import frame_of
from tests.support import ROOT, solved

ODD_NAMES = [
    "a b",
    "a-b",
    "A_B",
    "A_B_1",
    "*/ #error /*",
    "??/",
    "end\\",
    "über",
    "温",
    "9",
    "\u202e",
]


class Subject(NamedTuple):
    policy: object
    problem: object

    def export(self, folder, max_size=None, alpha=None):
        """Write pilot.c, and by default spare the time of a certificate."""
        demand = Demand(alpha, episodes=1000, confidence=0.99)
        costs = dict.fromkeys(["cost_accepted", "cost_safe", "cost_all"])
        original = {"safety": 1, "accepted": 1, "safety_low": 0, "episodes": 0, **costs}
        path = folder / "pilot.c"
        return export_c(path, self.policy, self.problem, demand, original, max_size)


class Buoy(jcc.System):
    """A float on a ring channel, with a turning thruster. Its cost varies in place and time."""

    inputs = ((0.0, 1.0), (0.0, 2 * np.pi))
    periodic_states = (0,)
    periodic_inputs = (1,)
    covariance = (0.03, 0.03)
    state_names = ("angle */", "off-centre")
    input_names = ("thrust", "Thrust")

    def step(self, x, u, w):
        return x + np.c_[0.3 + u[:, 0] * np.cos(u[:, 1]), u[:, 0] * np.sin(u[:, 1])] + w

    def cost(self, x, u, k):
        return u[:, 0] * (1 + k % 2) + 0.25 * abs(x[:, 1])


def buoy_job():
    """The way leads across the seam, to a drifting ball and then to a triangle that opens late."""
    return jcc.Job(
        problem={
            "goal": "task",
            "task": "F (raft & F quay)",
            "alpha": 0.5,
            "horizon": 7,
            "start": {"box": [[4.5, 5.5], [-0.5, 0.5]]},
            "on_failure": "continue",
        },
        system={"model": Buoy()},
        world={
            "bounds": [[0, 6], [-1.5, 1.5]],
            "unsafe": [{"box": [[0.9, 2.1], [-1.5, -0.3]]}],
            "regions": {
                "raft": {"ball": {"center": [5.6, 0.3], "radius": 0.7}, "velocity": [0.3, 0]},
                "quay": {"polygon": [[1.8, -1], [4, -1], [2.5, 1.4]], "steps": [3, 7]},
            },
        },
        grid={"cell": 0.3, "cost_step": 0.25, "actions": {"count": [3, 8]}, "samples": 50},
        simulation={"episodes": 2000},
    )


def errands_job(folder, **problem):
    """A random table with odd names and missing actions. Its costs vary by outcome, and in sign."""
    rng = np.random.default_rng(3)
    lines = ["state,action,next_state,probability,cost"]
    for state in ODD_NAMES:
        for action in rng.choice(ODD_NAMES[:5], 3, replace=False):
            ends = rng.choice(ODD_NAMES, 3)[[0, 0, 1, 2]]  # one move can have two costs
            for end, share in zip(ends, (0.25, 0.25, 0.375, 0.125), strict=True):
                lines.append(f"{state},{action},{end},{share},{rng.integers(-1, 3)}")
    (folder / "errands.csv").write_text("\n".join(lines), "utf-8")
    task = {
        "goal": "task",
        "task": "F (shop & F home)",
        "horizon": 20,
        "start": "a b",
        "alpha": 0.6,
    }
    return jcc.Job(
        problem=task | problem,
        system={"table": str(folder / "errands.csv")},
        world={"unsafe": ["9"], "regions": {"shop": ["??/", "über"], "home": ["温", "a-b"]}},
        simulation={"episodes": 1000},
    )


def _solved(job):
    return Subject(solved(job).policy, build_problem(job))


def _errands(**problem):
    with tempfile.TemporaryDirectory() as folder:
        return _solved(errands_job(Path(folder), **problem))


def _stored(name):
    folder = ROOT / "tests" / name
    return Subject(jcc.load_run(folder)._policy, build_problem(jcc.load_job(folder / "job.toml")))


def _random_tube(listed):
    """Random meshes for the buoy, with ridges and gaps. One kind falls back on the buoy's grid."""
    rng = np.random.default_rng(0)
    coarse, problem = subject("buoy")
    task = problem.task.monitor.arrays
    places = (2, 7, problem.task.automaton.statuses + 1)
    grids = np.arange(np.prod(places)).reshape(places)
    shapes = rng.integers(3, 7, (grids.size, 2))
    nodes = shapes.prod(axis=1)
    inputs = rng.uniform([0, -1], [1, 1], (nodes.sum(), 2)) % (2 * np.pi)
    arrays = {
        "grid_of": np.where(rng.random(places) < 0.1, -1, grids),
        "nearest_grid": grids,
        "centres": rng.uniform([0, -1], [6, 1], (grids.size, 2)),
        "rotations": rng.normal(0, 2, (grids.size, 2, 2)),
        "reaches": rng.uniform(2, 4, (grids.size, 2)),
        "gains": rng.normal(0, 0.05, (grids.size, 2, 2)) * [[1], [0]],
        "shapes": shapes,
        "first_nodes": np.cumsum(nodes) - nodes,
        "inputs": (rng.choice(inputs[:9], len(inputs)) if listed else inputs).T,
        "ridges": rng.random(len(inputs)) < 0.1,
        "weights": [0.3, 0.7],
        "limits": [np.inf, np.inf],
        "horizon": 7,
        "axes": 2,
        "state_period": [6.0, 0.0],
        "input_low": [0.0, 0.0],
        "input_high": [1.0, 2 * np.pi],
        "input_angles": [1],
        "listed": listed,
        **task,
    }
    if listed:
        arrays |= {f"fallback_{name}": array for name, array in coarse.arrays.items()}
    return Subject(RefinedPolicy({name: np.array(each) for name, each in arrays.items()}), problem)


def _random_network():
    """An untrained actor for the buoy, which has an angle among its states and its inputs."""
    rng = np.random.default_rng(0)
    problem = subject("buoy").problem
    arrays = frame_of(problem, rng) | {"budgets": [3.0], "weights": [1.0], "limits": [9], "axes": 2}
    arrays |= {"spends": 0.0, "sees_failure": 1.0}  # as under the classic objective
    for i, shape in enumerate([(16, 24), (12, 16), (6, 12)]):
        arrays[f"weight{i}"] = rng.normal(0, 0.3, shape).astype(np.float32)
        arrays[f"bias{i}"] = rng.normal(0, 0.3, (shape[0], 1)).astype(np.float32)
    return Subject(NetworkPolicy(arrays), problem)


MAKERS = {
    "stored grid": lambda: _stored("format-1/grid"),
    "stored table": lambda: _stored("format-1/table"),
    "stored network": lambda: _stored("format-1/learned"),
    "stored task": lambda: _stored("format-2/task"),
    "stored tube": lambda: _stored("format-3/refined"),
    "buoy": lambda: _solved(buoy_job()),
    "errands": _errands,
    "errands, running on": lambda: _errands(objective="classic", on_failure="continue"),
    "random tube": lambda: _random_tube(listed=False),
    "random tube of stated actions": lambda: _random_tube(listed=True),
    "random network": _random_network,
}


@cache
def subject(name):
    return MAKERS[name]()
