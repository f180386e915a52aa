"""Learn example jobs, and test each policy on fresh episodes: one row for each seed.

    taskset -c 0 python -m benchmarks.learning --seeds 0 1 --grid
    taskset -c 0 python -m benchmarks.learning slit --set rl.schedule=paper

Exits with 1 if a policy misses α, or its safe episodes cost over 5 % more than the paper's.
"""

import argparse
import sys
import time

import numpy as np

from benchmarks.common import WORLDS, heading, machine, row
from jcc_dist.job.job import alpha_of
from jcc_dist.job.load import load_overridden
from jcc_dist.policy.confidence import statistics
from jcc_dist.policy.simulation import simulate
from jcc_dist.problem.build import build_problem
from jcc_dist.rl.settings import Settings
from jcc_dist.rl.training import learn
from tests.support import ROOT, solved

# The mean cost of safe episodes under the paper's learned safe-optimal policies, at α = 0.6.
PAPER = {"simple": 15.30, "slit": 16.30, "zigzag": 14.45, "balls": 9.31}
FIGURES = ("safety", "safety_low", "cost_accepted", "cost_safe", "cost_all")


def show(job, solver, began, lam, found):
    """Print one row, and say whether it meets the targets."""
    comparable = job.problem.objective == "safe-optimal" and job.problem.alpha == 0.6
    paper = PAPER.get(job.name) if comparable else None
    numbers = (lam, *(found[key] for key in FIGURES), paper)
    seconds = round(time.process_time() - began)
    row(job.name, solver, seconds, *("–" if n is None else f"{n:#.4g}" for n in numbers))
    cheap = paper is None or (found["cost_safe"] or np.inf) <= 1.05 * paper
    return cheap and found["safety_low"] >= (alpha_of(job) or 0)


def learn_and_show(job, seed):
    problem, began = build_problem(job), time.process_time()
    learned = learn(problem, Settings.of(job), seed)
    fresh = np.random.default_rng([seed, 99])
    episodes = simulate(problem, learned.policy, job.simulation.episodes, fresh)
    found = statistics(episodes, 1 - job.simulation.confidence)
    return show(job, f"seed {seed}", began, learned.lam, found)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("jobs", nargs="*", default=[*WORLDS, "quadrotor"], help="names in jobs/")
    parser.add_argument("--seeds", nargs="*", type=int, default=[0])
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--grid", action="store_true", help="also solve the jobs that have a grid")
    arguments = parser.parse_args()
    heading(f"Learning on {machine()}", "job", "solver", "CPU s", "λ", *FIGURES, "paper cost_safe")
    met = []
    for name in arguments.jobs:
        job = load_overridden(ROOT / "jobs" / f"{name}.toml", arguments.set)
        if arguments.grid and job.grid.cell is not None:
            began = time.process_time()
            exact = solved(job)
            show(job, "grid", began, exact.lam, exact.simulated)
        met += [learn_and_show(job, seed) for seed in arguments.seeds]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
