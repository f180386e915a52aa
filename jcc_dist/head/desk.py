"""The files through which the queue, its errands and its jobs' drivers work together."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jcc_dist.errors import JccError
from jcc_dist.runs.file_lock import is_held_on_disk, lock_file
from jcc_dist.runs.folder import Folder, checksum, home
from jcc_dist.runs.names import LOG
from jcc_dist.runs.submission import Submission, is_run_of

_LOCK_TIMEOUT = 600  # seconds; the longest holder is an errand that removes large runs


class Desk:
    """This cluster's private folder in JCC_HOME. The queue holds its lock for as long as it lives.

    Making one fixes JCC_HOME for this process, whose working folder is a temporary one of Ray's.
    """

    def __init__(self) -> None:
        named = Path(os.environ.get("JCC_HOME") or "jcc-runs").expanduser()
        os.environ["JCC_HOME"] = str(Path.home() / named)
        self.ray_address = os.environ["RAY_ADDRESS"]
        cluster = checksum(self.ray_address.encode())[:12]  # several may share a JCC_HOME
        self.folder = home() / ".cluster" / f"queue-{cluster}"
        self.staged = self.folder / "staged"  # pieces of files, waiting to be fetched
        self._changed = self.folder / "changed"

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Be the only one who changes any job's state, for this block."""
        self.folder.mkdir(parents=True, exist_ok=True)
        lock = lock_file(self.folder.parent / "jobs.lock", _LOCK_TIMEOUT)
        if lock is None:
            raise JccError(f"Another command is busy with the jobs in {home()}. Try again later.")
        with lock:
            yield

    @contextmanager
    def changing(self) -> Iterator[None]:
        """Like `locked`, for an errand. Afterwards it waits until users can see the changes."""
        with self.locked():
            self._changed.touch()
            yield
        while self._changed.exists() and is_held_on_disk(self.folder):
            time.sleep(0.05)

    @contextmanager
    def publishing(self) -> Iterator[bool]:
        """Like `locked`, for the queue. Yields whether an errand has changed anything."""
        with self.locked():
            has_changed = self._changed.exists()
            yield has_changed
            self._changed.unlink(missing_ok=True)

    def line_up(self, submission: Submission) -> None:
        """Put a job at the end of this cluster's queue. The caller saves it."""
        submission.status = "PENDING"
        submission.queue = str(self.folder)
        submission.place = time.time_ns()
        submission.started = None
        submission.ended = None
        submission.error = None
        submission.exit_status = None


def job_folder(job_id: str) -> Folder:
    """The folder that holds a job's state and log."""
    return Folder.at(home() / job_id)


def save(job_id: str, submission: Submission) -> None:
    """Store a job's state. A run that lies elsewhere gets a copy, and in the end one of the log."""
    job = job_folder(job_id)
    submission.write(job)
    run = submission.result_of(job)
    if submission.has_run and run != job:
        with suppress(Exception):  # each store has errors of its own, and the job will meet them
            if is_run_of(job_id, run):
                submission.write(run)
                if not submission.is_unfinished:
                    run.write(LOG, job.read(LOG))


def note_in_log(job_id: str, text: str) -> None:
    """Add a line of the queue's own to a job's log."""
    with (home() / job_id / LOG).open("a", encoding="utf-8", errors="replace") as log:
        log.write(f"{time.strftime('%Y-%m-%d %H:%M:%S')}  {text}\n")
