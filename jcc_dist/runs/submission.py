"""What a cluster knows of a submitted job. It is a file, so that it outlives the cluster's head.

Each job has a folder in the head's JCC_HOME, named by its id, which holds that file and the job's
log. The job's run is that same folder, unless the submitter has named another with --out.
"""

import json
import re
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Literal

from jcc_dist.runs.file_lock import is_held_on_disk
from jcc_dist.runs.folder import Folder, checksum, home
from jcc_dist.runs.names import FRONT_FILES, FRONT_SUM, HEADER, SUBMISSION

Command = Literal["solve", "train", "pareto", "study"]  # a study's own work is its table
State = Literal["PENDING", "RUNNING", "SUCCEEDED", "FAILED", "STOPPED"]  # in Ray's words
UNFINISHED = ("PENDING", "RUNNING")


@dataclass
class Submission:
    """The content of submission.json. Times are in seconds, as from the head's time.time()."""

    command: Command
    owner: str
    submitted: float
    out: str | None = None  # the URL of the result, if that is not in the job's own folder
    changes: dict[str, str] = field(default_factory=dict)  # the keys set on top of the job's file
    values: str | None = None  # those of them that --each has set, as they were typed
    study: str | None = None  # the id of the study that it belongs to
    counts: dict[str, int | None] = field(default_factory=dict)  # stated tiles, slabs and branches
    cpus: int | None = None
    time_limit: float | None = None

    status: State = "PENDING"
    queue: str = ""  # the folder of the queue that has the job
    place: int = 0  # in that queue; the lowest is first
    attempts: int = 0  # how often it was started
    started: float | None = None  # the latest attempt
    ended: float | None = None
    allowed_cpus: int | None = None  # that a running job without `cpus` may hold now; None is any
    error: str | None = None  # why it has not succeeded; in an unfinished job, why it is to stop
    exit_status: int | None = None  # what `jcc solve` would have returned

    @classmethod
    def read(cls, folder: Folder) -> "Submission | None":
        """The submission in this folder, or None if it has none or that is damaged."""
        try:
            stored = folder.read_json(SUBMISSION)
            return cls(**{key: stored[key] for key in stored if key in cls.__dataclass_fields__})
        except (OSError, ValueError, TypeError):
            return None

    @classmethod
    def of_job(cls, folder: Folder) -> "Submission | None":
        """The submission in a job's own folder. It is None for the copy in a run elsewhere."""
        submission = cls.read(folder)
        return None if submission and submission.out == folder.url else submission

    def write(self, folder: Folder) -> None:
        """Store it in this folder."""
        folder.write_json(SUBMISSION, asdict(self))

    @property
    def is_unfinished(self) -> bool:
        """Whether the job is waiting or running, or was so when its cluster stopped."""
        return self.status in UNFINISHED

    @property
    def is_queued(self) -> bool:
        """Whether the job is unfinished, and a queue that is alive is seeing to it."""
        return self.is_unfinished and is_held_on_disk(Path(self.queue))

    @property
    def has_run(self) -> bool:
        """Whether the job's result is a run, and not a Pareto front or a study's table."""
        return self.command in ("solve", "train")

    def result_of(self, job: Folder) -> Folder:
        """The folder of the result, given the job's own. A fetched copy is both."""
        return Folder(self.out) if self.out and not job.exists(HEADER) else job

    def owns_run(self, job: Folder) -> bool:
        """Whether the run in `result_of` is this job's. An --out may be cleared and used again."""
        run = self.result_of(job)
        return run == job or is_run_of(Path(job.url).name, run)


def submissions_in_home() -> dict[str, Submission]:
    """The jobs in this machine's JCC_HOME, by id, in the order of their submission."""
    found = {}
    for file in home().glob(f"*/{SUBMISSION}"):
        if not file.parent.is_symlink() and (job := Submission.of_job(Folder.at(file.parent))):
            found[file.parent.name] = job
    return dict(sorted(found.items(), key=lambda item: item[1].submitted))


def is_run_of(job_id: str, run: Folder) -> bool:
    """Whether the folder that --out named still holds this job's run, and not a later one."""
    try:
        return bool(run.read_json(HEADER).get("id") == job_id)
    except (OSError, ValueError, AttributeError):
        return False


def note_front(job: Folder, out: Folder) -> None:
    """Record in a job's own folder which front it has put into `out`."""
    job.write(FRONT_SUM, _front_sum(out))


def is_front_of(job: Folder, out: Folder) -> bool:
    """Whether the folder that --out named still holds this job's front, and not a later one."""
    try:
        return job.read(FRONT_SUM) == _front_sum(out)
    except OSError:
        return False


def _front_sum(out: Folder) -> bytes:
    return checksum(out.read(FRONT_FILES[0])).encode()


def is_id(text: str) -> bool:
    """Whether the text could be a job's id. No id is a path that leads out of its folder."""
    return re.fullmatch(r"\w[\w.-]{0,199}", text) is not None


def keep_settings(job_id: str, settings: dict[str, str]) -> None:
    """Keep the submitter's MLflow variables for the driver, apart, as they may be secret."""
    if settings:
        file = _settings_file(job_id)
        file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        file.write_text(json.dumps(settings))


def kept_settings(job_id: str) -> dict[str, str]:
    """The variables that `keep_settings` was given for this job."""
    try:
        return dict(json.loads(_settings_file(job_id).read_text()))
    except (OSError, ValueError):
        return {}


def forget_settings(job_id: str) -> None:
    """Delete a job's variables, once it has succeeded or been removed."""
    _settings_file(job_id).unlink(missing_ok=True)


def _settings_file(job_id: str) -> Path:
    return home() / ".cluster" / "settings" / job_id
