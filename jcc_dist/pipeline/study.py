"""A study: solve each variant of a job, and sum them up in one table, figure and parent run."""

import re
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jcc_dist.csv_files import csv_of_records
from jcc_dist.errors import JccError, UnreachableError
from jcc_dist.pipeline.study_results import is_at_work, outcome_of, table_row
from jcc_dist.runs.catalog import tracked_id
from jcc_dist.runs.claim import check_empty
from jcc_dist.runs.folder import Folder
from jcc_dist.runs.lock import exclusive
from jcc_dist.runs.names import STUDY, STUDY_FIGURE, STUDY_TABLE
from jcc_dist.runs.study import Member, begin_study, read_study
from jcc_dist.tracking import outbox
from jcc_dist.tracking.journal import Journal
from jcc_dist.tracking.link import UploaderLink
from jcc_dist.tracking.study_journal import study_journal

if TYPE_CHECKING:  # concluding a study needs nothing of the solver, which is slow to import
    from jcc_dist.engine.base import Progress
    from jcc_dist.engine.plan import Counts
    from jcc_dist.job.variants import Variant

_MAX_NAME_LENGTH = 80  # of a run's folder


def solve_study(
    jobs: Sequence["Variant"],
    ray: str | None,
    stated: "Counts",
    out: str | Path | None,
    progress: "Progress",
) -> dict[str, Any]:
    """Solve the jobs into a new folder. Returns what `conclude_study` does.

    All runs are made before any is solved, so that the folder alone is enough to resume them.
    """
    from jcc_dist.job.variants import study_title
    from jcc_dist.pipeline.solvers import solver_for
    from jcc_dist.pipeline.study_jobs import check_ray
    from jcc_dist.runs.bundle import bundle
    from jcc_dist.runs.writing import creating, new_folder

    folder = new_folder(f"{jobs[0].job.name}-study", out)
    counts = stated.checked()._asdict()
    if not folder.exists(STUDY):  # for which `begin_study` has better advice
        check_empty(folder)
    check_ray(ray)
    for job, _ in jobs:
        bundle(job)  # refuses a missing file, before anything is written
    members = [
        Member((folder / _run_name(number, len(jobs), values)).url, values)
        for number, (_, values) in enumerate(jobs, start=1)
    ]
    with exclusive(folder):
        labels = begin_study(folder, study_title(jobs), members)
        for (job, _), member in zip(jobs, members, strict=True):
            # The grid is None because its defaults are yet to be chosen.
            header = {
                "solver": solver_for(job).name,
                "plan": counts,
                "stated": counts,
                "grid": None,
            }
            with creating(Folder(member.run_url), job, header | labels):
                pass
        return _finish(folder, ray, progress)


def resume_study(folder: Folder, ray: str | None, progress: "Progress") -> dict[str, Any]:
    """Finish the jobs that can still be finished. Returns what `conclude_study` does."""
    from jcc_dist.pipeline.study_jobs import check_ray

    read_study(folder)  # refuses anything else, before it is locked
    check_ray(ray)
    with exclusive(folder):
        return _finish(folder, ray, progress)


def conclude_study(
    folder: Folder, errors: Mapping[str, str | JccError] | None = None
) -> dict[str, Any]:
    """Write the study's table and figure, and bring its record in MLflow up to date.

    `errors` says, by their runs' URLs, why jobs did not finish. If nothing has changed since the
    last call, nothing is written. Returns what `jcc solve --each` prints with --json.
    """
    study = read_study(folder)
    jobs = [outcome_of(member, (errors or {}).get(member.run_url)) for member in study.members]
    table = csv_of_records([table_row(job) for job in jobs])
    is_current = all(map(folder.exists, (STUDY_TABLE, STUDY_FIGURE)))
    is_current = is_current and folder.read(STUDY_TABLE) == table
    journal = study_journal(folder)
    _set_status(journal, jobs)
    if not is_current or journal != Journal.read(folder):
        figure = _figure(study.title, jobs)
        with outbox.giving_notice(folder):
            folder.write(STUDY_FIGURE, figure)
            folder.write(STUDY_TABLE, table)
            journal.write(folder)
        UploaderLink(folder).close(journal)
    return {
        "study": folder.url,
        "title": study.title,
        "table": (folder / STUDY_TABLE).url,
        "figure": (folder / STUDY_FIGURE).url,
        "mlflow_run_id": tracked_id(folder),
        "mlflow_tracking_uri": journal.uri,
        "jobs": jobs,
    }


def _finish(folder: Folder, ray: str | None, progress: "Progress") -> dict[str, Any]:
    """Solve what is left of a study whose lock is held, and conclude it, even after Ctrl-C."""
    from jcc_dist.pipeline.study_jobs import solve_members

    members = [member for member in read_study(folder).members if _can_be_finished(member)]
    errors: dict[str, JccError] = {}
    if members:
        with outbox.giving_notice(folder):  # by which it is marked KILLED if this process dies
            journal = study_journal(folder)
            journal.reopen()
            journal.write(folder)
    try:
        for member, error in solve_members(members, ray, progress):
            errors[member.run_url] = error
    except KeyboardInterrupt as interruption:
        # This replaces the advice to resume a single run.
        interruption.__notes__ = [f"To finish the study: jcc resume {shlex.quote(folder.url)}"]
        conclude_study(folder, errors)
        raise
    progress("Drawing up the table", 0, 1)
    return conclude_study(folder, errors)


def _can_be_finished(member: Member) -> bool:
    job = outcome_of(member, error=None)
    is_out_of_reach = job["exit_status"] == UnreachableError.exit_status
    return job["status"] in ("unfinished", "failed") and not is_out_of_reach


def _run_name(number: int, count: int, values: str) -> str:
    """The name of a job's folder, such as 03-problem.alpha=0.9."""
    words = re.sub(r"[^\w.=-]+", "-", values, flags=re.ASCII)[:_MAX_NAME_LENGTH].strip("-.")
    return f"{number:0{len(str(count))}}-{words}"


def _set_status(journal: Journal, jobs: Sequence[Mapping[str, Any]]) -> None:
    """Give the parent run the status that its jobs have together."""
    statuses = [job["status"] for job in jobs]
    if any(is_at_work(Folder(job["run"])) for job in jobs if job["status"] == "unfinished"):
        journal.reopen()
        return
    status = "FAILED" if "failed" in statuses else "FINISHED"
    if "unfinished" in statuses:
        status = "KILLED"
    lacking = statuses.count("failed") + statuses.count("unfinished")
    error = f"{lacking} of its {len(jobs)} jobs did not finish." if lacking else None
    if (status, error) != (journal.status, journal.error):
        journal.end(status, error)


def _figure(title: str, jobs: Sequence[Mapping[str, Any]]) -> bytes:
    from jcc_dist.report import png, study
    from jcc_dist.threads import PROCESS_SETTINGS

    with PROCESS_SETTINGS:
        return png(study.draw(title, jobs))
