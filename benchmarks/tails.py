"""What the cvar objective gains and costs, and its least budget beside Storm's.

Name sections to run only those.
"""

import sys
import tempfile
import time
from importlib.util import find_spec

import numpy as np

from benchmarks import baselines
from benchmarks.common import heading, machine, row, slit
from benchmarks.speed import presolve_again
from jcc_dist.engine.solver import BranchSolver
from jcc_dist.objectives.cvar import Cvar, tail_terms
from jcc_dist.policy.simulation import simulate
from jcc_dist.problem.build import build_problem
from jcc_dist.runs.folder import Folder
from jcc_dist.search.kinds import optimum_of
from jcc_dist.search.tail.policy_set import TailPolicySet
from tests.support import changed, example, session_of, solved, whole_model

ALPHA = 0.9
EPISODES = 400_000


def objectives():
    for name in ("maintenance", "slit"):
        under_each_objective(example(name, problem__alpha=ALPHA))


def under_each_objective(plain):
    """Each policy is solved under the job's own guarantee, and then meets fresh noise."""
    jobs = {
        name: changed(plain, problem__objective=name)
        for name in ("safe-optimal", "classic", "safest")
    }
    for tail in (0.5, 0.1, 0):
        jobs[f"cvar, tail {tail}"] = changed(plain, problem__objective="cvar", problem__tail=tail)

    columns = "safety", "accepted", "their mean cost", "of their dearest tenth", "the dearest"
    heading(f"{plain.name} at α = {ALPHA}", "objective", *columns, "mean of all", "sweeps")
    for name, job in jobs.items():
        found = solved(job)
        episodes = simulate(build_problem(job), found.policy, EPISODES, np.random.default_rng(0))
        costs = episodes.cost[episodes.accepted]
        shares = episodes.safe.mean(), episodes.accepted.mean()
        means = costs.mean(), tail_terms(costs, 0.1).mean(), costs.max(), episodes.cost.mean()
        figures = [f"{share:.3f}" for share in shares] + [f"{mean:.2f}" for mean in means]
        row(name, *figures, found.branches - 1)


def timed(work):
    """Its result, and its CPU seconds: Storm has one thread, and we have one for each core."""
    began = time.process_time()
    return work(), time.process_time() - began


def storm():
    """Storm is asked for the highest probability within our budget, and within one step less."""
    if not find_spec("stormpy"):
        print("\nstormpy is not installed, so the comparison with Storm is left out.")
        return
    job = slit("paper", problem__objective="cvar", problem__tail=0, problem__alpha=ALPHA)
    with session_of(job) as session:
        model = whole_model(session)

        def least_budget():
            presolve_again(session)
            with tempfile.TemporaryDirectory() as scratch:
                solver = BranchSolver(session.workers, Folder(scratch), ["x0", "x1"])
                return optimum_of(TailPolicySet(solver, Cvar(0), safest_ties=True), ALPHA)

        least_budget()  # loads the compiled code
        answer, ours = min((timed(least_budget) for _ in range(3)), key=lambda each: each[1])
        steps = round(answer.value / model.cost_step)
    within, theirs = timed(baselines.storm_reachability(model, steps))
    below = baselines.storm_reachability(model, steps - 1)()
    assert below < ALPHA <= within
    assert abs(within - answer.mixture.accepted) < 1e-5

    heading(f"The least budget for α = {ALPHA}, paper size", "", "budget", "probability", "CPU s")
    budget = f"{answer.value:.1f}"
    row("ours, the whole search", budget, f"{answer.mixture.accepted:.6f}", f"{ours:.2f}")
    row("Storm, told that budget", budget, f"{within:.6f}", f"{theirs:.1f}")
    row("Storm, one step less", f"{answer.value - model.cost_step:.1f}", f"{below:.6f}", "")
    print(f"\nThe search is {theirs / ours:.0f} times as fast as Storm's one check.")


if __name__ == "__main__":
    print(machine())
    for section in (objectives, storm):
        if section.__name__ in sys.argv or len(sys.argv) == 1:
            section()
