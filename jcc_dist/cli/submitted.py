"""The driver of a submitted job: the program that the queue starts on the head, with the job's id.

The job's run was made when it was submitted, so this only does what `jcc resume` would.
"""

import os
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from jcc_dist.cli import display, process
from jcc_dist.engine.share import CURRENT_SHARE, Share
from jcc_dist.errors import InputError, JccError, UnreachableError, joint_error
from jcc_dist.head.desk import Desk, job_folder
from jcc_dist.head.report import Report
from jcc_dist.launch import mlflow_uri
from jcc_dist.runs.folder import Folder
from jcc_dist.runs.names import FRONT, FRONT_FILES, HEADER, JOB, RESULT
from jcc_dist.runs.submission import Submission, kept_settings, note_front, submissions_in_home
from jcc_dist.tracking.journal import Journal
from jcc_dist.tracking.process import early_uploader

Progress = Callable[[str, int, int], None]
_REPORT_INTERVAL = 1.0  # seconds between two reports of one activity


class _QueueShare(Share):
    """Tells the queue how the job is doing, and hears from it how many cores the job may hold."""

    def __init__(self, folder: Folder, job: Submission) -> None:
        self.cpus = job.cpus
        self._folder = folder
        self._report = Report()
        self._reported = 0.0
        self._lock = threading.Lock()

    def allowed(self) -> int | None:
        job = Submission.read(self._folder)
        return self.cpus or (job.allowed_cpus if job else None)

    def holds(self, cores: int) -> None:
        if cores != self._report.cores:
            self.tell(cores=cores)

    def progress(self, activity: str, done: int, total: int) -> None:
        is_due = time.monotonic() > self._reported + _REPORT_INTERVAL and total > 1
        if is_due or activity != self._report.activity:
            self.tell(activity=activity, progress=round(done / total, 3) if total > 1 else None)

    def tell(self, **facts: Any) -> None:
        """Change these fields of the report, and write it."""
        with self._lock, suppress(OSError):  # the solve meets a full disk too, and reports it
            vars(self._report).update(facts)
            self._reported = time.monotonic()
            self._report.write(self._folder)


def _work(job_id: str, job: Submission, ray: str, share: _QueueShare) -> None:
    """Do what the job's command asks for, on the Ray cluster at the address `ray`."""
    folder = job_folder(job_id)
    result = job.result_of(folder)
    with display.progress() as show:

        def progress(activity: str, done: int, total: int) -> None:
            show(activity, done, total)
            share.progress(activity, done, total)

        if job.has_run:
            _solve(job, folder, result, ray, progress)
        elif job.command == "pareto":
            fronts = _trace_fronts(job, folder, result, ray, progress)
            note_front(folder, result)
            folder.write_json(RESULT, display.finite(fronts))
        else:
            progress("Drawing up the table", 0, 1)
            folder.write_json(RESULT, display.finite(_conclude_study(job_id, result)))
    display.say(f"Stored in {result.url}")


@early_uploader()
def _solve(job: Submission, folder: Folder, run: Folder, ray: str, progress: Progress) -> None:
    from jcc_dist.pipeline.resume import resume_run
    from jcc_dist.runs.claim import move_refused

    if run.exists(HEADER) and not job.owns_run(folder):
        raise InputError(f"{run.url} now holds another run. Submit the job with another --out.")
    try:
        resume_run(run.url, ray, progress)
    except (InputError, UnreachableError):
        # As after `jcc solve`, the mended job can be given the same --out.
        if run != folder and not job.study and _has_not_begun(run):
            move_refused(run, folder)
        raise


def _has_not_begun(run: Folder) -> bool:
    journal = Journal.read(run)
    return journal is not None and journal.status == "SCHEDULED"


def _trace_fronts(
    job: Submission, folder: Folder, out: Folder, ray: str, progress: Progress
) -> Any:
    from jcc_dist.engine.plan import Counts
    from jcc_dist.job.load import load_job
    from jcc_dist.pipeline.pareto import pareto_job

    if job.attempts > 1:
        _remove_earlier_attempt(folder, out)
    return pareto_job(load_job(f"{folder.url}/{JOB}"), ray, Counts(**job.counts), out.url, progress)


def _remove_earlier_attempt(folder: Folder, out: Folder) -> None:
    """Make room for a front. A whole one outside the job's `folder` may be another's, and stays."""
    if out == folder / FRONT or not all(map(out.exists, FRONT_FILES)):
        for name in FRONT_FILES:
            out.remove(name)


def _conclude_study(study_id: str, folder: Folder) -> Any:
    from jcc_dist.pipeline.study import conclude_study

    errors = {
        job.result_of(job_folder(job_id)).url: joint_error([(job.error, job.exit_status or 1)])
        for job_id, job in submissions_in_home().items()
        if job.study == study_id and job.error
    }
    return conclude_study(folder, errors)


def main(job_id: str) -> int:
    """Do the job, and return the exit status that `jcc solve` would have."""
    process.set_up()
    desk = Desk()
    job = Submission.read(job_folder(job_id))
    if job is None:
        display.say(f"There is no job {job_id} in {os.environ['JCC_HOME']}.")
        return 1
    mlflow_uri.adopt(kept_settings(job_id))
    share = _QueueShare(job_folder(job_id), job)
    CURRENT_SHARE.set(share)
    try:
        _work(job_id, job, desk.ray_address, share)
    except KeyboardInterrupt:
        share.tell(error="Its driver was told to stop.", exit_status=1)
        return 1
    except JccError as error:
        share.tell(error=str(error), exit_status=error.exit_status)
        return error.exit_status
    except Exception as error:
        traceback.print_exc()
        share.tell(error=f"{type(error).__name__}: {error}.", exit_status=1)
        return 1
    share.tell(exit_status=0)
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
