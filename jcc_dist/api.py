"""The public functions `solve`, `train` and `load_run`.

The first two import the solver only when they are called, after `early_uploader` has started the
process that talks to MLflow, so that the two load their libraries at the same time.
"""

from pathlib import Path

from jcc_dist.job.job import Job
from jcc_dist.job.load import as_job
from jcc_dist.runs.run import Run
from jcc_dist.runs.run import load_run as load_stored_run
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
    """Solve a job by dynamic programming, store the run, and record it in MLflow.

    Args:
        job: A job, or the path of a job file.
        ray: `"local"` for a private Ray on this machine, or the `"HOST:PORT"` of a cluster's head.
            Without it the job runs in this process, unless `RAY_ADDRESS` names a cluster.
        slabs: Into how many parts workers divide the budget axis. By default this is chosen.
        branches: How many values of the multiplier λ are solved in each round of the search.
        out: A new or empty folder or URL for the run. The default is a new one under `JCC_HOME`.
        tiles: Into how many parts workers divide the states. By default this is chosen.

    Raises:
        InputError: The job cannot be used as it stands.
        UnreachableError: No policy is shown to be safe with the job's probability α.
    """
    from jcc_dist.engine.plan import Counts
    from jcc_dist.pipeline.solve import solve_job

    counts = Counts(slabs=slabs, branches=branches, tiles=tiles)
    return solve_job(as_job(job), ray, counts, out)


@early_uploader()
def train(job: Job | str | Path, *, ray: str | None = None, out: str | Path | None = None) -> Run:
    """Learn a policy for a job by reinforcement learning, and store and track the run.

    This needs the `rl` extra, and no grid. `job`, `ray`, `out` and the errors are as for `solve`.
    """
    from jcc_dist.pipeline.solve import solve_job

    return solve_job(as_job(job), ray, out=out, learns=True)


def load_run(path: str | Path) -> Run:
    """Open a run by its folder, its URL or its name under `JCC_HOME`, and check that it is whole.

    `"runs:/ID"` opens the run with that id in MLflow, without its value arrays. The chunks of large
    arrays are checked when they are first read, and all else now. No code in the run is executed.
    """
    if isinstance(path, str) and path.startswith("runs:/"):
        from jcc_dist.tracking.remote_run import load_remote_run

        return load_remote_run(path)
    return load_stored_run(path)
