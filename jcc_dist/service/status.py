"""The status of a submitted job, as the queue publishes it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from jcc_dist.errors import JccError, joint_error
from jcc_dist.runs.submission import UNFINISHED


@dataclass(frozen=True)
class JobStatus:
    """What `jcc status --json` prints of a job. docs/service.md explains the keys."""

    id: str
    status: str
    values: str | None
    run: str
    error: str | None
    exit_status: int | None
    summary: dict[str, Any] | None
    activity: str | None = None
    progress: float | None = None
    command: str = "solve"
    owner: str | None = None
    changes: dict[str, str] = field(default_factory=dict)
    study: str | None = None
    cpus: int | None = None
    time_limit: float | None = None
    submitted: str | None = None
    attempts: int = 0
    seconds: float | None = None
    log_bytes: int = 0

    @property
    def ended(self) -> bool:
        """Whether the job has succeeded, failed or been stopped."""
        return self.status not in UNFINISHED


def failure_of(failed: Sequence[JobStatus]) -> JccError:
    """One error for all these jobs. It has their exit status, if they all have the same."""
    return joint_error([(f"job {job.id}: {job.error}", job.exit_status or 1) for job in failed])
