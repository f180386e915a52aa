"""Deletes runs with their records in MLflow.

A run or a job in JCC_HOME is deleted whole. In any other folder, users' own files are spared.
"""

import logging
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from jcc_dist.errors import InputError, JccError
from jcc_dist.runs.catalog import read_header
from jcc_dist.runs.folder import DamagedError, Folder, home, is_draft
from jcc_dist.runs.lock import exclusive, is_held
from jcc_dist.runs.names import (
    FRONT_FILES,
    HEADER,
    LOCK,
    LOG,
    RUN_NAMES,
    STUDY,
    STUDY_NAMES,
    SUBMISSION,
)
from jcc_dist.runs.study import read_study
from jcc_dist.runs.submission import (
    Submission,
    forget_settings,
    is_front_of,
    is_id,
    is_run_of,
    submissions_in_home,
)
from jcc_dist.tracking.tracker import delete_records

logger = logging.getLogger(__name__)


def find_removable(where: str) -> Folder:
    """The run, job or study with this path, URL or name under JCC_HOME. Raises InputError."""
    folder = look_for_removable(where)
    if folder is None:
        raise InputError(
            f"{where} is not a run, so nothing was removed. `jcc runs` lists the runs."
        )
    return folder


def look_for_removable(where: str) -> Folder | None:
    """The run, job or study that `find_removable` would return, or None."""
    places = [Folder.at(where)] + ([Folder.at(home() / where)] if is_id(where) else [])
    for folder in places:
        if where.strip() and _is_ours(folder):
            if folder.local and folder.local.is_symlink():
                raise InputError(f"{folder.url} is a link. Name the run that it leads to.")
            return folder
    return None


def folders_of(named: Sequence[Folder]) -> list[Folder]:
    """All that goes with these: a job's result, a run's job, and a study's runs.

    Raises JccError if any of it is running or queued.
    """
    jobs = submissions_in_home()
    # A folder that --out named may have been cleared and used again. It is then the later job's.
    latest = {job.out: name for name, job in jobs.items() if job.out and not _is_own_run(name)}
    found: dict[Folder, None] = {}

    def add(folder: Folder) -> None:
        if folder in found or not _is_ours(folder):
            return
        found[folder] = None
        for out, job_id in latest.items():
            own = Folder.at(home() / job_id)
            if folder in (own, Folder(out)) and _holds_result(job_id, jobs[job_id], Folder(out)):
                add(own)
                add(Folder(out))
        for job_id, job in jobs.items():
            if job.study and folder.local == home() / job.study:
                add(Folder.at(home() / job_id))
        for member in read_study(folder).members if folder.exists(STUDY) else ():
            is_inside = member.run_url.startswith(f"{folder.url}/")
            if is_inside and not Path(member.run_url).is_symlink():
                add(Folder.at(member.run_url))

    for folder in named:
        if not _is_ours(folder):
            raise InputError(f"{folder.url} is not a run, so it is left as it is.")
        add(folder)
    for folder in found:
        _check_idle(folder)
    return list(found)


def remove_runs(named: Sequence[Folder]) -> list[str]:
    """Delete all of `folders_of`, or nothing if any is in use. Returns the URLs."""
    folders = sorted(folders_of(named), key=lambda folder: -len(folder.url))  # inner ones first
    with ExitStack() as locks:
        for folder in folders:
            if folder.exists(HEADER) or folder.exists(STUDY):
                locks.enter_context(exclusive(folder))
        delete_records(folders)
        for folder in folders:
            _delete_own_files(folder)
    for folder in folders:
        if folder.local:
            if folder.local.parent == home():
                forget_settings(folder.local.name)
            with suppress(OSError):
                folder.local.rmdir()
            if folder.local.exists():
                logger.warning(
                    "%s stays, as it also holds files that are not the run's.", folder.url
                )
    return [folder.url for folder in folders]


def _is_ours(folder: Folder) -> bool:
    """Whether it is a run, a job's folder, a study or a front."""
    return bool(_own_names(folder))


def _own_names(folder: Folder) -> set[str]:
    """The names that jcc-dist writes at the top of a folder of this kind. Others are a user's."""
    if Submission.read(folder):
        return RUN_NAMES | {SUBMISSION, LOG}
    with suppress(DamagedError, InputError):  # other programs write files of these names too
        if folder.exists(HEADER) and "solver" in read_header(folder):
            return RUN_NAMES
    with suppress(JccError, OSError):
        read_study(folder)
        return STUDY_NAMES
    return set(FRONT_FILES) if all(map(folder.exists, FRONT_FILES)) else set()


def _is_own_run(job_id: str) -> bool:
    """Whether the job's own folder is a run, as a fetched copy is, whatever its --out was."""
    return (home() / job_id / HEADER).exists()


def _holds_result(job_id: str, job: Submission, out: Folder) -> bool:
    """Whether the folder that --out named holds this job's result, and not a later one."""
    if job.has_run:
        return is_run_of(job_id, out)
    if out.exists(HEADER):
        return False
    if job.command == "pareto":
        return is_front_of(Folder.at(home() / job_id), out) and not out.exists(STUDY)
    with suppress(JccError, OSError):
        return read_study(out).started <= job.submitted  # it is begun before it is queued
    return False


def _check_idle(folder: Folder) -> None:
    job = Submission.read(folder)
    if is_held(folder) or (job and job.is_queued):
        raise JccError(
            f"{folder.url} is running or queued, so nothing was removed. Wait for it, or stop it "
            "first with jcc cancel."
        )


def _delete_own_files(folder: Folder) -> None:
    """Delete what jcc-dist has written, or all that a run or a job in JCC_HOME holds.

    The files that make it a run go last, so that a removal that is cut short can be repeated.
    """
    if folder.local:
        names = {path.name for path in folder.local.iterdir()}
    else:
        names = {name.partition("/")[0] for name in folder.files()}
    own = _own_names(folder)
    is_run_or_job = own >= RUN_NAMES
    if not (is_run_or_job and folder.local and folder.local.parent == home()):
        names = {name for name in names if name in own or is_draft(name)}
    for name in sorted(names - {LOCK}, key=lambda name: name in (HEADER, SUBMISSION, STUDY)):
        if folder.local and Path(folder.url, name).is_symlink():
            Path(folder.url, name).unlink()
        else:
            folder.remove(name)
