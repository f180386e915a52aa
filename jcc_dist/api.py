"""The functions that `jcc_dist` offers."""

import os
from pathlib import Path

from jcc_dist.job.job import Job
from jcc_dist.job.load import load_job
from jcc_dist.messages import check_argument
from jcc_dist.runs.run import Run
from jcc_dist.tracking.process import early_uploader


@early_uploader()
def solve(
    job: Job | str | Path,
    *,
    ray: str | None = None,
    slabs: int | None = None,
    branches: int | None = None,
    out: str | Path | None = None,
    tiles: int | None = None,
) -> Run:
    """Solve a job or a job file on a grid, and store and track the run.

    `ray` is "local" or a cluster's address. `tiles`, `slabs` and `branches` replace the plan's.
    `out` is the run's own folder or URL. Raises InputError for a bad job, and UnreachableError
    if α cannot be reached or certified.
    """
    from jcc_dist.engine.plan import Counts
    from jcc_dist.pipeline.solve import solve_job

    return solve_job(_as_job(job), ray, Counts(slabs, branches, tiles), out)


@early_uploader()
def train(job: Job | str | Path, *, ray: str | None = None, out: str | Path | None = None) -> Run:
    """The same by reinforcement learning, which needs the rl extra and no grid."""
    from jcc_dist.pipeline.train import train_job

    return train_job(_as_job(job), ray, out)


def _as_job(job: Job | str | Path) -> Job:
    check_argument("job", job, Job | str | os.PathLike, "a file's path or a Job(**sections)")
    return job if isinstance(job, Job) else load_job(job)
