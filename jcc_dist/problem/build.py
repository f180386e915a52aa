"""From a job to the problem that it poses."""

from collections.abc import Sequence

from jcc_dist.job.job import Job, file_of, objective_of
from jcc_dist.messages import naming_source
from jcc_dist.problem.continuous.build import build_continuous_problem
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.specification import Specification
from jcc_dist.problem.tables.build import build_table_problem
from jcc_dist.problem.tables.problem import TableProblem

Problem = ContinuousProblem | TableProblem


def scenarios_of(problem: Problem) -> Sequence[Problem]:
    """The problems on which episodes run: one for each scenario, or this one if it has none."""
    return problem.versions if isinstance(problem, ContinuousProblem) else [problem]


def build_problem(job: Job) -> Problem:
    """Read the files that a job names, run its code, and check the result."""
    spec = Specification(
        goal=job.problem.goal,
        horizon=job.problem.horizon,
        on_failure=job.problem.on_failure,
        objective=objective_of(job),
    )
    build = build_continuous_problem if job.system.table is None else build_table_problem
    with naming_source(file_of(job)):
        return build(job, spec)
