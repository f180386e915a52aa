"""How a submitted job has ended, in words for its owner."""

import time
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from jcc_dist.head.desk import job_folder, note_in_log, save
from jcc_dist.head.report import Report
from jcc_dist.runs.names import LOG, PROGRESS
from jcc_dist.runs.submission import State, Submission, forget_settings
from jcc_dist.service.durations import duration_text

CANCELLED = "It was cancelled."
_TIME_IS_UP = "It reached its time limit"
_TAIL_BYTES = 500  # of the log, whose last line may say why a driver has crashed


class Outcome(NamedTuple):
    """The last state of a job."""

    status: State
    error: str | None
    exit_status: int

    @property
    def may_be_shutdown(self) -> bool:
        """Whether the driver could have ended like this because the whole head is going down."""
        return self.status == "FAILED" and self.exit_status == 1


SUCCESS = Outcome("SUCCEEDED", None, exit_status=0)


def time_is_up(job: Submission) -> str:
    """The reason to stop a job that has run for too long."""
    return f"{_TIME_IS_UP} of {duration_text(job.time_limit or 0)}."


def has_timed_out(job: Submission) -> bool:
    """Whether the job was stopped for the reason that `time_is_up` gives."""
    return job.status == "STOPPED" and (job.error or "").startswith(_TIME_IS_UP)


def stopped(job_id: str, job: Submission) -> Outcome:
    """The outcome of a job that was cancelled, or has reached its time limit."""
    return Outcome("STOPPED", _with_advice(job_id, job.error or CANCELLED), exit_status=1)


def outcome_of(job_id: str, job: Submission, driver: dict[str, Any]) -> Outcome:
    """The outcome of a job whose driver has ended. `driver` is Ray's description of that."""
    report = Report.read(job_folder(job_id))
    if report.exit_status == 0:
        return SUCCESS
    if job.error or driver["status"] == "STOPPED":
        return stopped(job_id, job)
    error = report.error or _cause_of_crash(job_id, driver)
    exit_status = report.exit_status or 1
    return Outcome(
        "FAILED", _with_advice(job_id, error) if exit_status == 1 else error, exit_status
    )


def record(job_id: str, job: Submission, outcome: Outcome) -> None:
    """Make the outcome the job's state."""
    if job.is_unfinished:
        job.ended = time.time()
    job.status = outcome.status
    job.error = outcome.error
    job.exit_status = outcome.exit_status
    job.allowed_cpus = None
    note_in_log(job_id, f"{outcome.status.capitalize()}. {outcome.error or ''}".strip())
    save(job_id, job)
    Path(job_folder(job_id).url, PROGRESS).unlink(missing_ok=True)
    if outcome == SUCCESS:
        forget_settings(job_id)


def _with_advice(job_id: str, error: str) -> str:
    return error if "jcc resume" in error else f"{error} To finish it: jcc resume {job_id}"


def _cause_of_crash(job_id: str, driver: dict[str, Any]) -> str:
    """Why a driver has failed, if it died without reporting an error itself."""
    exit_code = driver.get("driver_exit_code") or 0
    if exit_code < 0:
        return f"Its driver was killed by signal {-exit_code}."
    reason = str(driver.get("message"))[:_TAIL_BYTES]
    if exit_code:
        with suppress(OSError), Path(job_folder(job_id).url, LOG).open("rb") as log:
            log.seek(max(0, log.seek(0, 2) - _TAIL_BYTES))
            reason = log.read().decode(errors="replace").strip().rpartition("\n")[2]
    return f"Its driver failed: {reason.rstrip('.')}."
