"""Whether a job is refined, and what refinement needs to know of it."""

import numpy as np

from jcc_dist.abstraction.actions import make_actions
from jcc_dist.errors import InputError
from jcc_dist.guarantees import Demand
from jcc_dist.job.job import Job, lambda_of, objective_of
from jcc_dist.pipeline.defaults import grid_settings, make_guarantee
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.continuous.system import input_ranges
from jcc_dist.refine.certificate import first_aim
from jcc_dist.refine.effort import MAX_AXES, MAX_HORIZON, Effort
from jcc_dist.refine.plant import Plant
from jcc_dist.refine.rounds import Refinement
from jcc_dist.search.trials import Goal


def asks_for_refinement(job: Job) -> bool:
    """Whether the job's keys ask for it. Its system may still turn out to need none."""
    if job.grid.refine != "auto":
        return job.grid.refine
    return job.system.table is None and job.grid.cell is None and make_guarantee(job).simulates


def is_refinable(job: Job, problem: ContinuousProblem) -> bool:
    """Whether refinement takes the problem. If not, and the job insists, that is an InputError."""
    obstacle = None
    if len(problem.start) > MAX_AXES:
        obstacle = f"it takes at most {MAX_AXES} states."
    elif problem.spec.horizon > MAX_HORIZON:
        obstacle = f"it takes a horizon of at most {MAX_HORIZON:,} steps."
    elif not np.ptp(input_ranges(problem.system), axis=0).any():
        obstacle = "the system has no input to choose."
    if obstacle and job.grid.refine is True:
        raise InputError(f"grid.refine = true does not apply: {obstacle} Remove the key.")
    return obstacle is None


def refinement_of(job: Job, problem: ContinuousProblem, demand: Demand) -> Refinement:
    """The job as refinement takes it, for a certificate that meets this demand."""
    actions = None if job.grid.actions is None else make_actions(problem, grid_settings(job))
    return Refinement(
        plant=Plant(problem.muted(), actions),  # the faults of early rounds are of no concern
        goal=Goal(objective_of(job), first_aim(demand), lambda_of(job)),
        demand=demand,
        effort=Effort(job.grid.effort, len(problem.start), problem.spec.horizon),
        seed=job.grid.seed,
    )
