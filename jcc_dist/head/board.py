"""What users can read of the head's JCC_HOME, without starting anything on the cluster.

Ray serves the files in its folder of logs, and follows links there. The board is a subfolder, with
the files that service/protocol.py names. It is only a view: the truth is in the jobs' folders.
"""

import json
import math
import os
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from jcc_dist.head.report import Report
from jcc_dist.runs.catalog import read_summary, row_for, runs_elsewhere
from jcc_dist.runs.folder import Folder, home
from jcc_dist.runs.lock import is_held
from jcc_dist.runs.names import HEADER, LOG, RESULT
from jcc_dist.runs.submission import Submission, is_id
from jcc_dist.service import protocol
from jcc_dist.service.status import JobStatus

RESCAN_SECONDS = 10  # how often the folders of finished jobs are looked at
_SETTLE_SECONDS = 2  # a folder's date may not show a second change within so long


@dataclass
class Entry:
    """What was last read of one folder in JCC_HOME."""

    submission: Submission | None = None
    status: JobStatus | None = None  # without what changes while the job runs
    row: dict[str, Any] | None = None  # as `jcc runs` lists it
    dates: tuple[float, ...] | None = None  # of its folders; None if they have only just changed


class Board:
    """Keeps the published files in step with JCC_HOME. `folder` is the one that Ray serves."""

    def __init__(self, folder: Path, staged: Path) -> None:
        self._folder = folder
        self._entries: dict[str, Entry] = {}
        self._elsewhere: list[dict[str, Any]] = []
        self._scanned = -math.inf
        self._is_outdated = True
        self._active: Any = None
        for name in (protocol.JOB_FOLDERS, protocol.RESULTS):
            (folder / name).mkdir(parents=True, exist_ok=True)
        _link(folder / protocol.STAGED, staged)

    def submissions(self) -> Iterator[tuple[str, Submission]]:
        """The id and state of every submitted job, as of the last `refresh`."""
        for name, entry in self._entries.items():
            if entry.submission:
                yield name, entry.submission

    def status(self, job_id: str) -> JobStatus | None:
        """The status of a job, as of the last `refresh`."""
        return self._entries[job_id].status

    def refresh(self, whole: bool = False) -> None:
        """Read what has changed. Finished jobs are looked at only now and then, or if `whole`."""
        whole = whole or time.monotonic() > self._scanned + RESCAN_SECONDS
        with os.scandir(home()) as listed:
            names = {e.name for e in listed if e.is_dir(follow_symlinks=False) and is_id(e.name)}
        for name in self._entries.keys() - names:
            del self._entries[name]
            for links in (protocol.JOB_FOLDERS, protocol.RESULTS):
                (self._folder / links / name).unlink(missing_ok=True)
            self._is_outdated = True
        for name in names:
            entry = self._entries.setdefault(name, Entry())
            is_unfinished = entry.submission and entry.submission.is_unfinished
            is_due = whole or is_unfinished or entry.dates is None
            if is_due and (entry.dates != _dates(name, entry) or _rests_on_lock(entry)):
                self.reread(name, measure=whole)
        if whole:
            self._refresh_elsewhere()
            self._scanned = time.monotonic()

    def reread(self, name: str, measure: bool = True) -> None:
        """Read one folder again. Without `measure`, a run that is being written keeps its size."""
        entry = self._entries[name]
        job = Folder.at(home() / name)
        dates = _dates(name, entry)
        submission = Submission.of_job(job)
        result = submission.result_of(job) if submission else job

        row = entry.row
        if measure or not (row and row["status"] == "running" and is_held(result)):
            has_row = result.local and result.exists(HEADER)
            has_row = has_row and (submission is None or submission.owns_run(job))
            row = {"id": name, **row_for(result)} if has_row else None
        status = _status(name, submission, result) if submission else None
        self._is_outdated |= (row, status) != (entry.row, entry.status)

        is_settled = max(dates) < time.time() - _SETTLE_SECONDS
        self._entries[name] = Entry(submission, status, row, dates if is_settled else None)
        _link(self._folder / protocol.JOB_FOLDERS / name, home() / name if submission else None)
        _link(self._folder / protocol.RESULTS / name, result.local if submission or row else None)

    def publish(self, activities: dict[str, str]) -> None:
        """Write the files that have changed. `activities` says what each waiting job awaits."""
        entries = sorted(self._entries.items(), key=lambda item: _order(*item))
        if self._is_outdated:
            # A run with two names is listed once, under its job's id, which comes later.
            own = {entry.row["run"]: entry.row for _, entry in entries if entry.row}
            rows = [*own.values(), *self._elsewhere]
            rows.sort(key=lambda row: row["created"] or "", reverse=True)
            self._write(protocol.RUNS, rows)
            self._write(protocol.JOBS, [vars(entry.status) for _, entry in entries if entry.status])
            self._is_outdated = False
        active = [
            vars(_live(entry.status, entry.submission, activities.get(name)))
            for name, entry in entries
            if entry.status and entry.submission and entry.submission.is_unfinished
        ]
        if active != self._active:
            self._write(protocol.ACTIVE, active)
            self._active = active

    def _refresh_elsewhere(self) -> None:
        """List the runs that were solved on the head into other folders. They are not served."""
        served = {entry.row["run"] for entry in self._entries.values() if entry.row}
        others = [folder for folder in runs_elsewhere() if folder.url not in served]
        rows = [{"id": None, **row_for(folder)} for folder in others]
        self._is_outdated |= rows != self._elsewhere
        self._elsewhere = rows

    def _write(self, name: str, value: Any) -> None:
        Folder.at(self._folder).write(name, json.dumps(value).encode())


def _order(name: str, entry: Entry) -> tuple[float, str]:
    return entry.submission.submitted if entry.submission else 0.0, name


def _rests_on_lock(entry: Entry) -> bool:
    """Whether the run's status rests on a lock, which leaves no trace when its holder dies."""
    return entry.submission is None and bool(entry.row and entry.row["status"] == "running")


def _dates(name: str, entry: Entry) -> tuple[float, ...]:
    """When the job's folders last changed. Files are written by renaming, which changes that."""
    dates = [0.0]
    for folder in (home() / name, entry.submission and entry.submission.out):
        with suppress(OSError):
            dates.append(Path(folder).stat().st_mtime if folder else 0.0)
    return tuple(dates)


def _link(link: Path, target: Path | None) -> None:
    """Make the link lead to the target, or remove it if that is None."""
    if (link.readlink() if link.is_symlink() else None) != target:
        link.unlink(missing_ok=True)
        if target:
            link.symlink_to(target)


def _status(name: str, submission: Submission, result: Folder) -> JobStatus:
    """A job's status, without its progress."""
    job = Folder.at(home() / name)
    summary = None
    if not submission.is_unfinished:
        with suppress(Exception):  # it has none, or its store cannot be read just now
            if not submission.has_run:
                summary = job.read_json(RESULT)
            elif submission.owns_run(job):
                summary = read_summary(result)
    seconds = None
    if submission.started and submission.ended:
        seconds = round(submission.ended - submission.started, 1)
    return JobStatus(
        id=name,
        status=submission.status,
        values=submission.values,
        run=result.url,
        error=None if submission.is_unfinished else submission.error,
        exit_status=submission.exit_status,
        summary=summary,
        command=submission.command,
        owner=submission.owner,
        changes=submission.changes,
        study=submission.study,
        cpus=submission.cpus,
        time_limit=submission.time_limit,
        submitted=datetime.fromtimestamp(submission.submitted, UTC).isoformat(timespec="seconds"),
        attempts=submission.attempts,
        seconds=seconds,
        log_bytes=_log_bytes(name),
    )


def _live(status: JobStatus, submission: Submission, activity: str | None) -> JobStatus:
    """The status of an unfinished job, with what it is doing."""
    if submission.started is None:
        return replace(status, activity=activity)
    report = Report.read(Folder.at(home() / status.id))
    return replace(
        status,
        activity="Stopping" if submission.error else report.activity,
        progress=report.progress,
        seconds=round(time.time() - submission.started),
        log_bytes=_log_bytes(status.id),
    )


def _log_bytes(name: str) -> int:
    try:
        return (home() / name / LOG).stat().st_size
    except OSError:
        return 0
