"""Prints a study: a row for each job, and below the table whatever a reader must know of it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from jcc_dist.cli import display
from jcc_dist.errors import joint_error
from jcc_dist.runs.wording import rounded_down, rounded_up

Jobs = Sequence[Mapping[str, Any]]
_FIGURES = {"safety": "safety", "cost_safe": "cost, safe", "cost_tail": "cost, tail"}


def print_study(result: Mapping[str, Any], as_json: bool, with_errors: bool = True) -> None:
    """Print what `conclude_study` has returned."""
    if as_json:
        display.print_json(result)
        return
    jobs = result["jobs"]
    display.say(result["title"] + "\n", "bold")
    _print_table(jobs)
    remarks: dict[str, list[str]] = {}  # the numbers of the jobs to which each applies
    for number, job in enumerate(jobs, start=1):
        texts = [f"Warning: {text}" for text in (job["summary"] or {}).get("warnings", [])]
        if with_errors and job["error"]:
            texts.append(f"Error: {job['error']}")
        for text in texts:
            remarks.setdefault(text, []).append(str(number))
    for text, numbers in remarks.items():
        noun = "Jobs" if len(numbers) > 1 else "Job"
        display.say(f"\n  {noun} {', '.join(numbers)}. {text}")
    display.say(f"\nTable:  {display.relative_path(result['table'])}")
    display.say(f"Figure: {display.relative_path(result['figure'])}")
    uri = result["mlflow_tracking_uri"]
    browsing = f"{display.program_name()} ui" if uri.startswith("sqlite") else uri
    display.say(f"MLflow: {browsing}")


def end_with_study(result: Mapping[str, Any], as_json: bool) -> None:
    """Print a study that has just been worked on, and raise one error for all its failed jobs."""
    print_study(result, as_json, with_errors=False)
    failures = [
        (f"job {number} ({_label(job)}): {job['error'] or 'It is unfinished.'}", job["exit_status"])
        for number, job in enumerate(result["jobs"], start=1)
        if job["exit_status"]
    ]
    if failures:
        raise joint_error(failures)


def _label(job: Mapping[str, Any]) -> str:
    return " ".join(f"{key}={value}" for key, value in job["values"].items()) or str(job["name"])


def _print_table(jobs: Jobs) -> None:
    """Print a row for each job. Columns that are empty for every job are left out."""
    columns: dict[str, list[Any]] = {"": list(range(1, len(jobs) + 1))}
    if len({job["name"] for job in jobs} - {None}) > 1:
        columns["job"] = [job["name"] for job in jobs]
    for key in dict.fromkeys(key for job in jobs for key in job["values"]):
        columns[key] = [job["values"].get(key) for job in jobs]
    columns["status"] = [_status(job) for job in jobs]
    text_columns = len(columns)
    simulated = [(job["summary"] or {}).get("simulated", {}) for job in jobs]
    for key, heading in _FIGURES.items():
        columns[heading] = [figures.get(key) for figures in simulated]
        columns[f"interval {key}"] = [_interval(figures, key) for figures in simulated]
    shown = {name: cells for name, cells in columns.items() if set(cells) != {None}}
    headings = ["interval" if name.startswith("interval ") else name for name in shown]
    display.print_table(headings, list(zip(*shown.values(), strict=True)), text_columns)


def _status(job: Mapping[str, Any]) -> str:
    summary = job["summary"] or {}
    if summary.get("alpha") is not None and summary["guarantee"] is None:
        return "NOT certified"
    return "warning" if summary.get("warnings") else str(job["status"])


def _interval(figures: Mapping[str, Any], key: str) -> str | None:
    """The bounds on a figure, rounded outwards so that the printed interval holds too."""
    low = figures.get(f"{key}_low")
    high = figures.get(f"{key}_high")
    if low is None or high is None:
        return None
    digits = 4
    if key != "safety":  # a cost gets four significant digits
        size = max(abs(low), abs(high)) or 1
        digits = max(0, 3 - math.floor(math.log10(size)))
    return f"{rounded_down(low, digits):.{digits}f} to {rounded_up(high, digits):.{digits}f}"
