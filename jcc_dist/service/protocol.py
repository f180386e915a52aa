"""What a user's machine and a cluster's head agree on. Everything travels through Ray's Jobs API.

To *read*, a user asks Ray for the log files that the queue keeps on its board. To *change*
anything, the user starts an errand: a job whose working folder holds a request, and whose log ends
with a reply.
"""

from dataclasses import dataclass, field, replace
from importlib.metadata import version
from typing import Any

from jcc_dist.runs.submission import Command

VERSION = version("jcc-dist")

# A shell on the cluster reads these, so nothing of the user's is ever put into them.
QUEUE_COMMAND = "exec python -P -m jcc_dist.head.dispatcher"
ERRAND_COMMAND = "exec python -P -m jcc_dist.head.errands"

# An errand's working folder.
REQUEST = "request.json"  # with the keys `version`, `errand` and `arguments`
BLOBS = "jcc-blobs"  # the jobs' files, each named by its checksum
REPLY_PREFIX = "jcc-reply: "  # JSON follows, with `result` and `log`, or `error` and `exit_status`

# The board, which is a folder among Ray's logs.
BOARD = "jcc"
JOBS = "jobs.json"  # the status of every job and study, oldest first
ACTIVE = "active.json"  # that of the unfinished ones, with their progress
RUNS = "runs.json"  # the rows of `jcc runs`
JOB_FOLDERS = "jobs"  # a link to each job's folder, by id
RESULTS = "results"  # a link to each job's result, by id
STAGED = "staged"  # pieces of files that cannot be served from where they lie


@dataclass(frozen=True)
class Order:
    """One job of a `Batch`."""

    id: str
    source: str | None  # its file as the user named it, for messages
    files: dict[str, str]  # the checksum of each file of its bundle, by relative path
    title: str
    changes: dict[str, str]
    values: str  # as in a Variant


@dataclass(frozen=True)
class Batch:
    """The jobs of one `jcc submit`. The head accepts all or none."""

    command: Command
    orders: list[Order]
    owner: str
    out: str | None  # as the user gave it; the head resolves it
    counts: dict[str, int | None]
    cpus: int | None
    time_limit: float | None
    study: str | None  # the id of their study, if they are one
    study_title: str | None
    # MLflow's variables. They may be secret, and Ray would list and log them in a runtime_env.
    tracking: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, plain: dict[str, Any]) -> "Batch":
        """The batch that `dataclasses.asdict` has made into this."""
        return replace(cls(**plain), orders=[Order(**order) for order in plain["orders"]])


def driver_name(job_id: str, attempt: int) -> str:
    """The name in Ray of the driver of a job's attempt. They are counted from 1."""
    return job_id if attempt == 1 else f"{job_id}.{attempt}"


def queue_name(number: int) -> str:
    """The name in Ray of the cluster's first queue, of the one after that has died, and so on.

    Ray refuses a second job of one name, so two users never start two queues. It may also keep a
    name taken after its job has been deleted, so none is used again.
    """
    return f"jcc-queue-{number}"
