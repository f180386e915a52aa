"""The gallery's jobs, what scenarios cost, and how often a certificate from replay is wrong.

python -m benchmarks.models [gallery] [scenarios] [replay]
"""

import logging
import sys
import time

import numpy as np

import jcc_dist as jcc
from benchmarks.common import HOME, heading, machine, row
from tests.models.systems import demands, safety_on, store
from tests.support import example, solved

SEEDS = 200
TRUE_SEQUENCES = 100_000  # which give a policy's true safety to about 0.001


def timed_run(name, **changes):
    """The run of an example, and its wall and CPU seconds as text."""
    wall = time.perf_counter()
    cpu = time.process_time()
    run = jcc.solve(example(name, **changes))
    return run, f"{time.perf_counter() - wall:.0f}, {time.process_time() - cpu:.0f}"


def gallery():
    heading("The gallery", "job", "safety", "cost of safe episodes", "wall and CPU seconds")
    for name in ("battery", "insulin"):
        run, seconds = timed_run(name)
        simulated = run.summary["simulated"]
        row(name, f"{simulated['safety']:.4f}", f"{simulated['cost_safe']:.4g}", seconds)


def scenarios():
    heading("The drone", "solved for", "gain", "safety", "cost of safe episodes", "seconds")
    changed_gains = {"system.scenarios": example("drone").system.scenarios}
    for title, changes in {"one gain": {"system__scenarios": None}, "all gains": {}}.items():
        run, seconds = timed_run("drone", **changes)
        for each in run._simulate(changed_gains, episodes=None, seed=0)["scenarios"]:
            figures = f"{each['safety']:.4f}", f"{each['cost_safe']:.4g}"
            row(title, each["parameters"]["gain"], *figures, seconds)


def replay():
    """Each seed has its own sequences to solve on, and its own to replay."""
    logging.getLogger("jcc_dist").setLevel(logging.ERROR)  # each would warn of the correlation
    truth = demands(TRUE_SEQUENCES, np.random.default_rng(SEEDS))
    safeties = []
    for seed in range(SEEDS):
        job = store(HOME, seed, replayed=300, simulation__episodes=4000)
        try:
            safeties.append(safety_on(solved(job).policy, truth))
        except jcc.UnreachableError:
            continue
    alpha = job.problem.alpha
    wrong = sum(safety < alpha for safety in safeties)
    on_model = safety_on(solved(store(HOME)).policy, truth)
    heading(f"Replay at α = {alpha}", "certified", "wrong", "median safety", "without replay")
    row(f"{len(safeties)} of {SEEDS}", wrong, f"{np.median(safeties):.3f}", f"{on_model:.3f}")


if __name__ == "__main__":
    print(machine())
    parts = {part.__name__: part for part in (gallery, scenarios, replay)}
    for name in sys.argv[1:] or parts:
        parts[name]()
