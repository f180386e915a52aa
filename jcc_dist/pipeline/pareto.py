"""`jcc pareto`: the fronts of the safe-optimal and the classic objective, on one kernel.

A job whose objective has a tail gets that one's front as well.
"""

import logging
from pathlib import Path
from typing import Any

from jcc_dist.engine.base import Progress, silent
from jcc_dist.engine.opening import open_engine
from jcc_dist.engine.plan import NOTHING_STATED, Counts
from jcc_dist.errors import InputError
from jcc_dist.job.job import Job, objective_of
from jcc_dist.job.load import with_changes
from jcc_dist.objectives import CLASSIC, SAFE_OPTIMAL, Objective
from jcc_dist.pipeline.defaults import make_guarantee
from jcc_dist.pipeline.diagnosis import warn_of_grid
from jcc_dist.pipeline.planning import JobPlanner
from jcc_dist.pipeline.prepare import prepare
from jcc_dist.pipeline.session import Session
from jcc_dist.pipeline.store import figure_bytes
from jcc_dist.runs.claim import check_empty, claiming
from jcc_dist.runs.names import WORK
from jcc_dist.runs.writing import new_folder, write_table
from jcc_dist.search.pareto import front

MAX_EPISODES = 20_000  # for each policy: a front has dozens, and certifies none
HIGH_ALPHA = 0.95  # for which the grid is made, since a front runs up to the safest policy

log = logging.getLogger(__name__)


def pareto_job(
    job: Job,
    ray: str | None = None,
    stated: Counts = NOTHING_STATED,
    out: str | Path | None = None,
    progress: Progress = silent,
) -> dict[str, Any]:
    """Write pareto.parquet and pareto.png. Returns where they are, and the rows."""
    from jcc_dist.report import fronts

    folder = new_folder(f"{job.name}-pareto", out)
    check_empty(folder)
    prepared = prepare(_for_fronts(job))
    warn_of_grid(prepared)
    episodes = min(job.simulation.episodes, MAX_EPISODES)
    risk = 1 - job.simulation.confidence
    rows = []
    with claiming(folder, {}):
        try:
            with open_engine(ray, progress) as engine:
                planner = JobPlanner(prepared, stated._replace(branches=1))
                session = Session(prepared, engine, planner, folder, progress)
                for objective in _objectives_for(job):
                    rows += front(session.policy_set(objective), session.simulate, episodes, risk)
        finally:
            folder.remove(WORK)
    write_table(folder, "pareto.parquet", rows)
    folder.write("pareto.png", figure_bytes(lambda: fronts.draw(rows, job.name)))
    return {
        "table": (folder / "pareto.parquet").url,
        "figure": (folder / "pareto.png").url,
        "points": rows,
    }


def check_fronts(job: Job) -> None:
    """Raise InputError if the job's fronts cannot be traced, without any long work."""
    warn_of_grid(prepare(_for_fronts(job)))


def _objectives_for(job: Job) -> list[Objective]:
    own = objective_of(job)
    return [SAFE_OPTIMAL, CLASSIC] if own.tail is None else [SAFE_OPTIMAL, CLASSIC, own]


def _for_fronts(job: Job) -> Job:
    """The job on a grid that serves all objectives and every α, and with nothing to prove."""
    if job.system.scenarios:
        raise InputError(
            "`jcc pareto` draws the front of one model. Leave the others out, with "
            "--set 'system.scenarios=[]'."
        )
    if job.simulation.replay is not None:
        log.info("The front is that of the model. It leaves simulation.replay unused.")
    own = objective_of(job)
    changes = {
        # With a tail among the objectives, every policy's episodes report theirs.
        "problem.objective": (SAFE_OPTIMAL if own.tail is None else own).name,
        "problem.alpha": HIGH_ALPHA,
        "problem.guarantee": "grid" if make_guarantee(job).plain_grid else None,
        "simulation": None,
    }
    return with_changes(job, changes)
