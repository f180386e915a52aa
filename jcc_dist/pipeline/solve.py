"""Solve a job, and store the result as a new run."""

from pathlib import Path

from jcc_dist.engine.base import Progress, silent
from jcc_dist.engine.plan import NOTHING_STATED, Counts
from jcc_dist.job.job import Job, warnings_of
from jcc_dist.pipeline.solvers import solver_for
from jcc_dist.pipeline.solvers.solver import Options
from jcc_dist.result_warnings import collecting
from jcc_dist.runs.claim import check_empty
from jcc_dist.runs.run import Run
from jcc_dist.runs.writing import creating, new_folder


def solve_job(
    job: Job,
    ray: str | None = None,
    stated: Counts = NOTHING_STATED,
    out: str | Path | None = None,
    progress: Progress = silent,
    learns: bool = False,
) -> Run:
    """Solve a job, or learn its policy. Nothing is written until it has passed its checks."""
    solver = solver_for(job, learns)
    folder = new_folder(job.name, out)
    check_empty(folder)
    with (
        collecting(warnings_of(job)) as early,
        solver.prepare(job, Options(ray, stated, progress), earlier=None) as work,
        creating(folder, job, {"solver": solver.name, "early_warnings": early, **work.header}),
    ):
        work.do(folder)
    run = Run(folder, job)
    solver.check_result(run.summary)
    return run
