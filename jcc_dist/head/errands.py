"""The things that a user can have the head do. Each runs as a short job of Ray's.

An errand takes ids, and finds every folder from what the head itself has stored. So no request can
name a folder of its own to read or to remove.
"""

import json
import logging
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jcc_dist.errors import InputError, JccError, UnreachableError
from jcc_dist.head import ending
from jcc_dist.head.contents import listed, run_files
from jcc_dist.head.desk import Desk, job_folder, note_in_log, save
from jcc_dist.head.uploads import note_state
from jcc_dist.runs.catalog import check_complete, read_header
from jcc_dist.runs.folder import Folder, home
from jcc_dist.runs.names import FRONT_FILES, HEADER, RESULT, STUDY_FIGURE, STUDY_TABLE, SUMMARY
from jcc_dist.runs.submission import Submission, is_id, submissions_in_home
from jcc_dist.service import protocol
from jcc_dist.service.removal import remove_runs
from jcc_dist.tracking.tracker import catch_up


def submit(desk: Desk, batch: dict[str, Any]) -> None:
    """Check a batch of jobs, and queue them."""
    from jcc_dist.head.intake import accept  # imports the solvers

    accept(desk, protocol.Batch.of(batch))


def cancel(desk: Desk, ids: list[str]) -> None:
    """Tell the queue to stop these jobs."""
    with desk.changing():
        for job_id in ids:
            job = Submission.of_job(_own_folder(job_id))
            if job and job.is_unfinished and not job.error:
                job.error = ending.CANCELLED
                save(job_id, job)


def resume(desk: Desk, ids: list[str]) -> None:
    """Queue again the jobs that have stopped or failed, and after them their studies' tables."""
    with desk.changing():
        jobs = {job_id: _submission_for(job_id) for job_id in _with_members(ids)}
        studies = {job_id for job_id, job in jobs.items() if job.command == "study" and job.error}
        for job_id, job in jobs.items():
            is_final = job.exit_status in (0, UnreachableError.exit_status)
            if job.command != "study" and not (job.is_unfinished or is_final):
                if ending.has_timed_out(job):
                    job.time_limit = None  # or a step that is longer than that would never end
                _line_up_again(desk, job_id, job)
                if job.study:
                    studies.add(job.study)
        for study_id in studies:
            if study := Submission.of_job(job_folder(study_id)):
                _line_up_again(desk, study_id, study)


def remove(desk: Desk, ids: list[str]) -> list[str]:
    """Delete these jobs with their runs and records. Returns the folders that were emptied."""
    ids = _with_members(ids)
    with desk.changing():
        return remove_runs([_own_folder(job_id) for job_id in ids])


def summary(desk: Desk, job_id: str) -> dict[str, Any]:
    """Check a run's files, and return its `summary`, or a table, and the `command` that made it."""
    from jcc_dist.runs.run import load_run

    job, result = _finished_result(job_id)
    if job and not job.has_run:
        return {"command": job.command, "summary": job_folder(job_id).read_json(RESULT)}
    return {"command": "solve", "summary": load_run(result.url).summary}


def contents(desk: Desk, job_id: str, values: bool) -> dict[str, Any]:
    """The `files` of a finished result, and the prefix of each of the `runs` among them."""
    job, result = _finished_result(job_id)
    if job is None or job.has_run:
        files = list(listed(job_id, result, run_files(result, values), desk.staged))
        return {"files": files, "runs": [""]}
    names = [STUDY_TABLE, STUDY_FIGURE] if job.command == "study" else list(FRONT_FILES)
    files = list(listed(job_id, result, names, desk.staged))
    runs = []
    for member_id in _members_of([job_id]):
        _, run = _result_of(member_id)
        if run.exists(SUMMARY):
            prefix = f"{member_id}/"
            runs.append(prefix)
            files += listed(member_id, run, run_files(run, values), desk.staged, prefix)
    return {"files": files, "runs": runs}


ERRANDS: dict[str, Callable[..., Any]] = {
    errand.__name__: errand for errand in (submit, cancel, resume, remove, summary, contents)
}


def _own_folder(job_id: str) -> Folder:
    """The folder of this name directly in JCC_HOME. A link is none, as it could lead anywhere."""
    if not is_id(job_id) or (home() / job_id).is_symlink() or not (home() / job_id).is_dir():
        raise InputError(f"The cluster has no job {job_id}. jcc status lists those it has.")
    return job_folder(job_id)


def _members_of(ids: list[str]) -> list[str]:
    """The ids of the jobs of any study among these."""
    return [job_id for job_id, job in submissions_in_home().items() if job.study in ids]


def _with_members(ids: list[str]) -> list[str]:
    """The ids, after those of the jobs of any study among them."""
    return list(dict.fromkeys([*_members_of(ids), *ids]))


def _result_of(job_id: str) -> tuple[Submission | None, Folder]:
    """The job, or None for a run that was not submitted, and the folder of its result."""
    folder = _own_folder(job_id)
    job = Submission.of_job(folder)
    result = job.result_of(folder) if job else folder
    if job and job.has_run and not job.owns_run(folder):
        return job, folder  # --out no longer holds this job's run, so it must not be used
    return job, result


def _finished_result(job_id: str) -> tuple[Submission | None, Folder]:
    """What `_result_of` returns. Raises JccError unless the result is complete."""
    job, result = _result_of(job_id)
    if job and job.is_unfinished:
        raise JccError(f"{job_id} is not complete ({job.status.lower()}). Wait for it.")
    if job and job.error and not result.exists(SUMMARY):
        raise JccError(f"{job_id} is not complete ({job.status.lower()}). {job.error}")
    if job is None or job.has_run:
        if not result.exists(HEADER):
            raise InputError(f"The run of {job_id} is no longer on the cluster.")
        check_complete(result)
    return job, result


def _submission_for(job_id: str) -> Submission:
    """The job. A run that was begun on the head without being submitted becomes one."""
    job, run = _result_of(job_id)
    if job and job.has_run and not run.exists(HEADER):
        raise InputError(f"The run of {job_id} is no longer on the cluster.")
    if job:
        return job
    header = read_header(run)
    return Submission(
        command="train" if header["solver"] == "learned" else "solve",
        owner=header.get("owner", "unknown"),
        submitted=time.time(),
        status="STOPPED",
    )


def _line_up_again(desk: Desk, job_id: str, job: Submission) -> None:
    desk.line_up(job)
    save(job_id, job)
    note_in_log(job_id, "Resumed.")
    note_state(job_id, job)


class _Messages(logging.Handler):
    """Collects the package's log, which the user's machine shows."""

    def __init__(self) -> None:
        super().__init__()
        self.logged: list[tuple[int, str]] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.logged.append((record.levelno, record.getMessage()))


def _reply_to(request: dict[str, Any]) -> dict[str, Any]:
    try:
        if request["version"] != protocol.VERSION:
            raise JccError(
                f"This is jcc-dist {request['version']}, and the cluster has {protocol.VERSION}. "
                "Install the same version on both."
            )
        return {"result": ERRANDS[request["errand"]](Desk(), **request["arguments"])}
    except JccError as error:
        return {"error": str(error), "exit_status": error.exit_status}
    except Exception as error:
        logging.exception("The errand failed.")
        return {"error": f"On the head: {type(error).__name__}: {error}.", "exit_status": 1}


def main() -> None:
    """Do the errand in the working folder, and print the reply."""
    messages = _Messages()
    logging.getLogger("jcc_dist").addHandler(messages)
    logging.getLogger("jcc_dist").setLevel(logging.INFO)
    request = json.loads(Path(protocol.REQUEST).read_text())
    reply = _reply_to(request) | {"log": list(dict.fromkeys(messages.logged))}
    print(f"\n{protocol.REPLY_PREFIX}{json.dumps(reply)}", flush=True)
    if request["errand"] in ("submit", "resume") and "result" in reply:
        catch_up()  # the records of the queued jobs, for which the user need not wait


if __name__ == "__main__":
    main()
