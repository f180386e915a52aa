"""`jcc pareto`: both objectives' fronts on one kernel."""

from pathlib import Path
from typing import Any

from jcc_dist.engine.base import Progress, silent
from jcc_dist.engine.opening import open_engine
from jcc_dist.engine.plan import NOTHING_STATED, Counts
from jcc_dist.job.job import Job
from jcc_dist.job.load import with_changes
from jcc_dist.pipeline.planning import plan_job
from jcc_dist.pipeline.prepare import prepare
from jcc_dist.pipeline.session import Session
from jcc_dist.runs.claim import check_empty, claiming
from jcc_dist.runs.names import WORK
from jcc_dist.runs.writing import new_folder, write_table
from jcc_dist.search.pareto import front

MOST_EPISODES = 20_000  # for each policy: a front has dozens, and certifies none


def pareto_job(
    job: Job,
    ray: str | None = None,
    stated: Counts = NOTHING_STATED,
    out: str | Path | None = None,
    progress: Progress = silent,
) -> dict[str, Any]:
    """Write pareto.parquet and pareto.png; return where they are, and the rows."""
    from jcc_dist.report import fronts, png

    folder = new_folder(f"{job.name}-pareto", out)
    check_empty(folder)
    # A front runs up to the highest probabilities, whatever the job's own α.
    guarantee = "grid" if job.problem.guarantee in ("grid", "bound") else None
    anywhere = {"objective": "safe-optimal", "alpha": 0.95, "guarantee": guarantee}
    changes = {f"problem.{key}": value for key, value in anywhere.items()}
    prepared = prepare(with_changes(job, changes | {"simulation": None}))
    episodes, risk = min(job.simulation.episodes, MOST_EPISODES), 1 - job.simulation.confidence
    with claiming(folder, {}):
        try:
            with open_engine(ray, progress) as engine:
                plan = plan_job(prepared, engine.resources(), stated._replace(branches=1))
                session = Session(prepared, engine, plan, folder, progress)
                policy_sets = map(session.policy_set, ("safe-optimal", "classic"))
                rows = [
                    row
                    for policies in policy_sets
                    for row in front(policies, session.simulate, episodes, risk)
                ]
        finally:
            folder.remove(WORK)
    write_table(folder, "pareto.parquet", rows)
    folder.write("pareto.png", png(fronts.draw(rows, job.name)))
    return {
        "table": (folder / "pareto.parquet").url,
        "figure": (folder / "pareto.png").url,
        "points": rows,
    }
