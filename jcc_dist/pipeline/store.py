"""The files that every finished run has, whichever solver made it."""

import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from jcc_dist.job.job import Job, alpha_of, guarantee_of
from jcc_dist.policy.simulation import Episodes
from jcc_dist.problem.build import Problem
from jcc_dist.problem.tables.problem import TableProblem
from jcc_dist.result_warnings import collected
from jcc_dist.runs.folder import Folder
from jcc_dist.runs.writing import complete, write_trajectories
from jcc_dist.threads import PROCESS_SETTINGS
from jcc_dist.tracking.tracker import Tracker

Drawing = Callable[[], Any]  # makes a Figure; matplotlib is imported only when one is due


def store_episodes(
    folder: Folder, name: str, problem: Problem, episodes: Episodes, lam: float | None
) -> None:
    """Store the recorded trajectories, and the figures of them and of their costs."""
    from jcc_dist.report import costs, trajectories

    names = problem.table.states if isinstance(problem, TableProblem) else None
    write_trajectories(folder, episodes, names)
    drawings = {
        "trajectories": partial(trajectories.draw, name, problem, episodes),
        "costs": partial(costs.draw, episodes, lam),
    }
    store_figures(folder, drawings)


def store_figures(folder: Folder, drawings: Mapping[str, Drawing]) -> None:
    """Draw each figure, and store it under its name."""
    for name, draw in drawings.items():
        folder.write(f"figures/{name}.png", figure_bytes(draw))


def figure_bytes(draw: Drawing) -> bytes:
    """A figure as a PNG. Matplotlib's settings are the whole process's, so threads take turns."""
    from jcc_dist.report import png

    with PROCESS_SETTINGS:
        return png(draw())


def conclude(
    folder: Folder,
    job: Job,
    tracker: Tracker,
    results: dict[str, Any],
    seconds: Mapping[str, float | None],
    began: float,
) -> None:
    """Write the summary, which completes the run. `began` is its start by `time.monotonic`.

    The warnings among the `results` are those of the delivered policy's episodes.
    """
    run_id, uri = tracker.identity()
    summary = {
        "run": folder.url,
        "mlflow_run_id": run_id,
        "mlflow_tracking_uri": uri,
        "objective": job.problem.objective,
        "alpha": alpha_of(job),
        "guarantee": guarantee_of(job),
        "refined": False,
        **results,
        "warnings": [*collected(), *results["warnings"]],
        "seconds": {**seconds, "total": time.monotonic() - began},
    }
    complete(folder, summary)
    tracker.finish(summary)
