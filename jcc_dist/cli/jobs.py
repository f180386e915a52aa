"""What the commands print of submitted jobs."""

import re
from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from jcc_dist.cli import display
from jcc_dist.cli.solving import print_fronts
from jcc_dist.cli.study import print_study

if TYPE_CHECKING:
    from jcc_dist.service.remote import Remote
    from jcc_dist.service.status import JobStatus

# The lines of a job's log that say what the command prints itself.
_REPEATED = re.compile(r"Stored in |[\d-]+ [\d:]+  (Submitted|Started|Succeeded|Failed|Stopped)")


def wait_and_print(remote: "Remote", jobs: Sequence["JobStatus"], as_json: bool) -> None:
    """Wait for the jobs, print their results, and raise the errors of any that have failed."""
    from jcc_dist.service.status import failure_of

    study = _common_study(jobs) if len(jobs) > 1 else None
    for name in [study] if study else [job.id for job in jobs]:
        display.say(f"Waiting for {name}. Ctrl-C leaves it running.", stderr=True)
    ids = [job.id for job in jobs]
    if len(jobs) == 1:
        jobs = remote.wait(ids, show=_print_log)
        if jobs[0].summary:
            print_result(jobs[0].command, jobs[0].summary, as_json)
    else:
        jobs = remote.wait(ids)
        table = remote.wait([study])[0].summary if study else None
        if table and not as_json:
            print_study(table, as_json, with_errors=False)
        else:
            print_jobs(jobs, as_json)
    if failed := [job for job in jobs if job.error]:
        raise failure_of(failed)


def print_result(command: str, result: dict[str, Any], as_json: bool = False) -> None:
    """Print what the command would have printed, had it been given on this machine."""
    if command == "study":
        print_study(result, as_json)
    elif command == "pareto":
        print_fronts(result, as_json)
    else:
        display.print_summary(result, as_json)


def print_job(job: "JobStatus", as_json: bool) -> None:
    """Print one job, with its result or its error."""
    if as_json:
        display.print_json(asdict(job))
        return
    display.say(f"{job.id} {_state(job)}", "bold")
    terms = [f"Submitted by {job.owner} at {job.submitted}"]
    if job.seconds is not None:
        terms.append(f"ran for {_time(job)}")
    if job.cpus:
        terms.append(f"with --cpus {job.cpus}")
    if job.changes:
        terms.append(f"changing {_changes(job)}")
    display.say(", ".join(terms) + ".")
    if job.summary:
        display.say()
        print_result(job.command, job.summary)
    if job.error or not job.summary:
        display.say(job.error or f"Its run is {job.run}")


def print_jobs(jobs: Sequence["JobStatus"], as_json: bool) -> None:
    """Print a row for each job, and name the study if they are all of one."""
    if as_json:
        display.print_json({"jobs": [vars(job) for job in jobs]})
        return
    rows = []
    for job in jobs:
        summary = job.summary or {}
        simulated = summary.get("simulated") or {}
        figures = [simulated.get("safety"), simulated.get("cost_safe")]
        warnings = len(summary.get("warnings", ())) or None
        rows.append([job.id, _state(job), job.owner, _changes(job), _time(job), *figures, warnings])
    headings = ["id", "status", "owner", "changes", "time", "safety", "cost safe", "warnings"]
    if not any(row[-1] for row in rows):  # no job has warnings
        headings.pop()
    display.print_table(headings, [row[: len(headings)] for row in rows], text_columns=4)
    if study := _common_study(jobs):
        display.say(f"\nTheir study is {study}")


def _common_study(jobs: Sequence["JobStatus"]) -> str | None:
    """The id of the study to which all these jobs belong, if there is one."""
    studies = {job.study for job in jobs}
    return studies.pop() if len(studies) == 1 else None


def _state(job: "JobStatus") -> str:
    state = f"{job.status}: {job.activity}" if job.activity else job.status
    return state if job.progress is None else f"{state}, {job.progress:.0%}"


def _changes(job: "JobStatus") -> str | None:
    return " ".join(f"{key}={value}" for key, value in job.changes.items()) or None


def _time(job: "JobStatus") -> str | None:
    from jcc_dist.service.durations import duration_text

    if job.seconds is None:
        return None
    limit = f" of {duration_text(job.time_limit)}" if job.time_limit and not job.ended else ""
    return duration_text(job.seconds) + limit


def _print_log(log: str) -> None:
    """Print new lines of a job's log, except those that the waiting command says itself."""
    for line in log.splitlines():
        if line.strip() and not _REPEATED.match(line):
            display.say(line, stderr=True)
