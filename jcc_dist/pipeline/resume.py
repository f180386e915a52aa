"""Finishing a run that was interrupted."""

from pathlib import Path

from jcc_dist.engine.base import Progress, silent
from jcc_dist.runs.catalog import find_run, read_header
from jcc_dist.runs.folder import Folder
from jcc_dist.runs.names import FAILURE, SUMMARY
from jcc_dist.runs.run import Run, load_run, stored_job
from jcc_dist.runs.writing import holding, tidy


def resume_run(path: str | Path, ray: str | None = None, progress: Progress = silent) -> Run:
    folder = find_run(path)
    read_header(folder)  # a later format is left untouched
    with holding(folder):
        if folder.exists(SUMMARY):
            tidy(folder)
            return load_run(folder.url)
        folder.remove(FAILURE)
        finish(folder, ray, progress)
    return Run(folder)


def finish(folder: Folder, ray: str | None, progress: Progress) -> None:
    """Work on a run that is held, from its own copy of the job, which every node can read."""
    header = read_header(folder)
    with stored_job(folder) as job:
        if header["solver"] == "grid":
            from jcc_dist.pipeline.solve import resume_job

            resume_job(job, folder, header, ray, progress)
        else:
            from jcc_dist.pipeline.train import resume_training

            resume_training(job, folder, ray, progress)
