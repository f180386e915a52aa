"""Finish a run that was interrupted, or that has been waiting in a cluster's queue."""

from pathlib import Path

from jcc_dist.engine.base import Progress, silent
from jcc_dist.engine.plan import NOTHING_STATED
from jcc_dist.pipeline.solvers import SOLVERS
from jcc_dist.pipeline.solvers.solver import Options
from jcc_dist.result_warnings import collecting
from jcc_dist.runs.catalog import find_run, read_header, read_summary
from jcc_dist.runs.folder import Folder
from jcc_dist.runs.names import FAILURE, FORMAT, HEADER, SUMMARY
from jcc_dist.runs.run import Run, load_run, stored_job
from jcc_dist.runs.writing import holding, tidy


def resume_run(path: str | Path, ray: str | None = None, progress: Progress = silent) -> Run:
    """Finish the run at this path. One that is complete is only tidied and opened."""
    folder = find_run(path)
    read_header(folder)  # refuses a later format, before anything is touched
    with holding(folder):
        if folder.exists(SUMMARY):
            tidy(folder)
            return load_run(folder.url)
        folder.remove(FAILURE)
        finish(folder, ray, progress)
    return Run(folder)


def finish(folder: Folder, ray: str | None, progress: Progress) -> None:
    """Work on a run whose lock is held, from its own copy of the job, which every node can read."""
    header = read_header(folder)
    solver = SOLVERS[header["solver"]]
    options = Options(ray, NOTHING_STATED, progress)
    with (
        collecting() as early,
        stored_job(folder) as job,
        solver.prepare(job, options, earlier=header) as work,
    ):
        # Keep the first attempt's warnings, as only it read the user's files and chose the grid.
        early[:] = header.setdefault("early_warnings", early)
        folder.write_json(HEADER, {**header, **work.header, "format": FORMAT})
        work.do(folder)
    solver.check_result(read_summary(folder))
