"""Tells MLflow of the changes to a job's state that no driver is there to report."""

import logging
import threading

from jcc_dist.head.desk import job_folder
from jcc_dist.runs.lock import is_held
from jcc_dist.runs.submission import Submission
from jcc_dist.tracking.journal import Journal
from jcc_dist.tracking.tracker import catch_up, record_end, record_waiting

logger = logging.getLogger(__name__)


class Uploads:
    """Sends the records in a thread of its own, so that the queue never waits for MLflow."""

    def __init__(self) -> None:
        self._is_due = threading.Event()
        threading.Thread(target=self._keep_sending, daemon=True).start()

    def note(self, job_id: str, job: Submission) -> None:
        """Bring the job's record into line with its state."""
        if job.status != "SUCCEEDED":  # if it has succeeded, its driver has sent everything
            note_state(job_id, job)
            self._is_due.set()

    def _keep_sending(self) -> None:
        while self._is_due.wait():
            self._is_due.clear()
            catch_up()


def note_state(job_id: str, job: Submission) -> None:
    """Write a job's state into its journal, which the next `catch_up` sends."""
    folder = job_folder(job_id)
    run = job.result_of(folder)
    try:
        if not job.has_run or job.status == "SUCCEEDED" or (run.local and is_held(run)):
            return
        if not job.owns_run(folder):
            return
        if job.status == "PENDING":
            record_waiting(run, name=None, parameters={})
        elif (journal := Journal.read(run)) and journal.status in ("SCHEDULED", "RUNNING"):
            record_end(run, "KILLED" if job.status == "STOPPED" else "FAILED", job.error)
    except Exception as error:  # each object store has errors of its own
        logger.warning("%s: its record in MLflow is out of date: %s", job_id, error)
