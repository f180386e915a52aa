"""Submits jobs, and follows them."""

import logging
import re
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from jcc_dist.errors import InputError, JccError, UnreachableError
from jcc_dist.service.client import Client, Unanswered
from jcc_dist.service.submission import SolveRequest, split_log

if TYPE_CHECKING:
    from jcc_dist.service.batch import Submission

_COMMAND = "exec python -P -m jcc_dist.cli.submitted"  # a shell reads it, so it is always the same
_START = 120.0  # seconds for which sending waits for the jobs to begin
_OUTAGE = 120.0  # and for which following outlasts a cluster that does not answer
_ENDED = "SUCCEEDED", "FAILED", "STOPPED"
_ERRORS: dict[int | None, type[JccError]] = {2: InputError, 3: UnreachableError}

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Status:
    id: str
    status: str  # Ray's: PENDING, RUNNING, SUCCEEDED, FAILED or STOPPED
    values: str | None  # those of --each
    run: str | None
    error: str | None
    exit_status: int | None
    summary: dict[str, Any] | None
    activity: str | None  # what it is doing or waiting for, until it ends

    @property
    def ended(self) -> bool:
        return self.status in _ENDED


def failure_of(failed: Sequence[Status]) -> JccError:
    """With the exit status that solving on this machine would have had, if they agree on one."""
    kinds = {_ERRORS.get(job.exit_status, JccError) for job in failed}
    kind = kinds.pop() if len(kinds) == 1 else JccError
    return kind("\n".join(f"job {job.id}: {job.error}" for job in failed))


def send(client: Client, submissions: Sequence["Submission"]) -> list[Status]:
    """Returns once the cluster has made or refused each job's run, so the user may leave."""
    ours, theirs = version("ray"), client.ray_version()
    if ours != theirs:
        logger.warning("The cluster has Ray %s, and this machine has Ray %s.", theirs, ours)
    for submission in submissions:
        client.submit(
            submission.id, _COMMAND, submission.archive, {"jcc": "1", "values": submission.values}
        )
    deadline = time.monotonic() + _START
    return [
        follow(client, submission.id, lambda now: now.run, deadline - time.monotonic())
        for submission in submissions
    ]


def status(client: Client, job_id: str) -> Status:
    return _status(client, client.job(job_id))


def statuses(client: Client) -> list[Status]:
    """Of all jobs that `jcc submit` sent, oldest first."""
    ours = [job for job in client.jobs() if "jcc" in (job.get("metadata") or {})]
    return [_status(client, job) for job in sorted(ours, key=lambda job: job["start_time"] or 0)]


def _status(client: Client, job: dict[str, Any]) -> Status:
    job_id, state = job["submission_id"] or job["job_id"], job["status"]
    text, facts = _latest(client, job)
    if state == "RUNNING" and not facts.get("solving"):
        state = "PENDING"
    error = facts.get("error") if state == "FAILED" else None
    if state == "FAILED" and not error:
        error = _cause(job, text)
    if state == "STOPPED":
        error = "It was cancelled."
    if error and "run" in facts and facts.get("exit_status", 1) == 1 and "resume" not in error:
        error += f" To finish it: jcc resume {facts['run']}"
    values = (job.get("metadata") or {}).get("values") or None
    exit_status = facts.get("exit_status", 1 if error else 0 if state == "SUCCEEDED" else None)
    run, summary = facts.get("run"), facts.get("summary")
    activity = None if state in _ENDED else facts.get("activity")
    return Status(job_id, state, values, run, error, exit_status, summary, activity)


def _latest(client: Client, job: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """As much of the log's end as reaches back to a note. A user's model may print a lot."""
    lines = 10
    while True:
        tail = client.log_tail(job, lines)
        text, facts = split_log(f"\n{tail}")
        if facts or tail.count("\n") < lines - 1:
            return text, facts
        lines *= 30


def _cause(job: dict[str, Any], log: str) -> str:
    """Of a job that died without a word of its own."""
    if re.search(r"No module named '?jcc_dist|python: not found|Unknown option: -P", log):
        return (
            f"The cluster's `python` lacks jcc-dist, or has another version. Install "
            f"{SolveRequest.version} on every node."
        )
    if (job.get("driver_exit_code") or 0) < 0:
        return f"Its driver was killed by signal {-job['driver_exit_code']}."
    reason = log.strip().rpartition("\n")[2] if job.get("driver_exit_code") else job.get("message")
    return f"Its driver failed: {str(reason)[:500].rstrip('.')}."


def log(client: Client, job_id: str) -> str:
    """Without Ray's own opening lines."""
    text = split_log(client.log(job_id))[0]
    return text.partition(f"{_COMMAND}\n")[2] if _COMMAND in text else text


def follow(
    client: Client,
    job_id: str,
    until: Callable[[Status], Any] = lambda status: False,
    seconds: float = float("inf"),
    show: Callable[[str], None] | None = None,
) -> Status:
    """Wait until the job ends, `until` holds or time is up. `show` gets the log as it grows."""
    started = answered = time.monotonic()
    shown = 0
    while True:
        try:
            now = status(client, job_id)
            if show:
                text = log(client, job_id) if now.run else ""
                show(text[shown:])
                shown = len(text)
            answered = time.monotonic()
            if now.ended or until(now) or answered > started + seconds:
                return now
        except Unanswered:
            if time.monotonic() > answered + _OUTAGE:
                raise
        time.sleep(min(0.3 + (time.monotonic() - started) / 60, 5))


def cancel(client: Client, job_id: str) -> Status:
    """Stop the job, and wait until it has let go of its run."""
    client.job(job_id)
    client.stop(job_id)
    return follow(client, job_id, seconds=60)
