"""What has become of each job of a study, and its row in study.csv."""

from collections.abc import Mapping
from typing import Any

from jcc_dist.errors import JccError, UnreachableError
from jcc_dist.runs.catalog import read_record, read_summary
from jcc_dist.runs.folder import Folder
from jcc_dist.runs.lock import is_held
from jcc_dist.runs.names import FAILURE, HEADER, SUMMARY
from jcc_dist.runs.study import Member
from jcc_dist.tracking.journal import Journal, header_of

_BOUNDED = ("safety", "cost_safe", "cost_accepted", "cost_all")
# The simulated figures in study.csv.
_STATISTICS = (
    *(name + bound for name in _BOUNDED for bound in ("", "_low", "_high")),
    "cost_tail",
    "accepted",
    "episodes",
)


def outcome_of(member: Member, error: str | JccError | None) -> dict[str, Any]:
    """One entry of a study's `jobs`. `error` is what its driver has reported, if anything."""
    run = Folder(member.run_url)
    status = "unfinished"
    summary = None
    try:
        if not run.exists(HEADER):
            status = "removed"
        elif run.exists(SUMMARY):
            summary = read_summary(run)
            status = "complete"
        elif not is_at_work(run):
            status, error = _stopped(run, error)
    except JccError as damage:
        status = "failed"
        error = damage
    exit_status = error.exit_status if isinstance(error, JccError) else 1
    return {
        "run": run.url,
        "name": header_of(run).get("name"),
        "values": member.changes,
        "status": status,
        "error": str(error) if error else None,
        "exit_status": exit_status if error or status == "unfinished" else 0,
        "summary": summary,
    }


def is_at_work(run: Folder) -> bool:
    """Whether a driver is writing the run, or it waits in a cluster's queue."""
    journal = Journal.read(run)
    return is_held(run) or (journal is not None and journal.status == "SCHEDULED")


def table_row(job: Mapping[str, Any]) -> dict[str, Any]:
    """A job's row in study.csv. The figures have the names that they have in the summary."""
    summary = job["summary"] or {}
    simulated = summary.get("simulated", {})
    figures = {f"simulated.{key}": simulated.get(key) for key in _STATISTICS}
    # In a refined run, these describe another policy.
    of_grid = {} if summary.get("refined") else summary
    return {
        "job": job["name"],
        **job["values"],
        "status": job["status"],
        **{key: summary.get(key) for key in ("objective", "alpha", "guarantee", "refined")},
        **figures,
        "proved.safety_low": (summary.get("proved") or {}).get("safety_low"),
        **{key: of_grid.get(key) for key in ("lambda", "value", "gap")},
        "seconds.total": summary.get("seconds", {}).get("total"),
        "warnings": " ".join(summary.get("warnings", [])),
        "error": job["error"],
        "run": job["run"],
        "mlflow_run_id": summary.get("mlflow_run_id"),
    }


def _stopped(run: Folder, error: str | JccError | None) -> tuple[str, str | JccError | None]:
    """The status of an incomplete run that nothing works on, and any known reason."""
    if run.exists(FAILURE):
        failure = read_record(run, FAILURE)
        if failure.get("final"):
            return "failed", UnreachableError(str(failure.get("message")))
        return "failed", error or failure.get("message") or "It failed."
    journal = Journal.read(run)
    if journal and journal.status == "KILLED":
        return "unfinished", error or journal.error
    error = error or (journal.error if journal else None)
    return "failed" if error else "unfinished", error
