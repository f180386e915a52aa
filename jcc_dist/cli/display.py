"""What the commands print. Results go to standard output, all else to standard error."""

import json
import logging
import math
import os
import re
import shlex
import shutil
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

from rich import progress as bars
from rich.console import Console
from rich.table import Table

from jcc_dist.messages import tail_label
from jcc_dist.runs.wording import (
    failures_sentence,
    headline,
    result_notes,
    safety_interval,
    scenario_rows,
)

_LOG_INTERVAL = 20  # seconds between two lines of progress in a log
_MAX_FOLDED_ROWS = 100  # Rich fits a table to the terminal, at a millisecond or two for each row
_STATISTIC_LABELS = {
    "safety": "safety",
    "accepted": "accepted",
    "cost_accepted": "mean cost, accepted episodes",
    "cost_safe": "mean cost, safe episodes",
    "cost_unsafe": "mean cost, unsafe episodes",
    "cost_all": "mean cost, all episodes",
}


def console(stderr: bool = False) -> Console:
    """A Rich console with markup off, so that brackets in users' names are printed as they are."""
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


def say(text: str = "", style: str | None = None, stderr: bool = False) -> None:
    """Print a line, in a Rich style such as "bold"."""
    console(stderr).print(_printable(text), style=style, soft_wrap=True)


def print_json(value: Any) -> None:
    """Print a value as JSON, with null in place of NaN and infinity."""
    print(json.dumps(finite(value), indent=2, allow_nan=False))


def print_table(
    headings: Sequence[str], rows: Sequence[Sequence[Any]], text_columns: int = 1
) -> None:
    """Print a table. The first `text_columns` are aligned left, and the others right."""
    if len(rows) > _MAX_FOLDED_ROWS:
        _print_unfolded([headings, *rows], text_columns)
        return
    table = Table(box=None, padding=(0, 0, 0, 2), show_header=any(headings))
    for i, heading in enumerate(headings):
        table.add_column(heading, justify="left" if i < text_columns else "right", overflow="fold")
    for row in rows:
        table.add_row(*map(_cell_text, row))
    out = console()
    if not out.is_terminal:
        out.width = 500  # wide enough that no line is folded in a pipe or a file
    out.print(table)


def _print_unfolded(rows: Sequence[Sequence[Any]], text_columns: int) -> None:
    """Print a long table in the same layout, without Rich."""
    texts = [[_cell_text(value).replace("\n", " ") for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    for row in texts:
        cells = [
            text.ljust(width) if i < text_columns else text.rjust(width)
            for i, (text, width) in enumerate(zip(row, widths, strict=True))
        ]
        print("  " + "  ".join(cells))


def _cell_text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.4f}" if value == 0 or 0.1 <= abs(value) < 1e6 else f"{value:.4g}"
    return "–" if value is None else _printable(str(value))


def print_statistics(sections: Mapping[str, Mapping[str, Any] | None]) -> None:
    """Print a column of statistics for each section, such as "grid" and "simulated"."""
    present = {name: section for name, section in sections.items() if section}
    simulated = present.get("simulated", {})
    labels = _STATISTIC_LABELS
    if "tail" in simulated:
        labels = labels | {"cost_tail": tail_label(simulated["tail"])}
    rows = [
        [label, *(section.get(key) for section in present.values())]
        for key, label in labels.items()
    ]
    headings = ["", *present]
    intervals = [_interval(simulated, key) for key in labels]
    if any(intervals):  # runs of formats 1 and 2 have none
        headings.append("interval")
        rows = [[*row, interval] for row, interval in zip(rows, intervals, strict=True)]
    print_table(headings, rows)
    if simulated:
        _print_evidence(simulated)
    if failures := simulated.get("failures"):
        say(f"  {failures_sentence(failures)}")


def _interval(simulated: Mapping[str, Any], key: str) -> str:
    """A simulated cost's confidence interval, or nothing if it has none."""
    ends = simulated.get(f"{key}_low"), simulated.get(f"{key}_high")
    if not key.startswith("cost") or None in ends:
        return ""
    return " to ".join(map(_cell_text, ends))


def _print_evidence(simulated: Mapping[str, Any]) -> None:
    """Print what the episodes were, and the bounds on safety that they give."""
    replay = simulated.get("replay")
    episodes = f"{simulated['episodes']:,} {'measured sequences' if replay else 'episodes'}"
    interval = safety_interval(simulated)
    if scenarios := simulated.get("scenarios"):
        say("\n  These figures are those of the least safe scenario.\n")
        print_scenarios(scenarios)
        say(f"\n  {episodes} in each put the lowest safety {interval}.")
    else:
        say(f"\n  {episodes} put the safety {interval}.")
    if replay:
        say("  That holds if future sequences are like these, and these are independent.")
        for doubt in replay["doubts"]:
            say(f"  The bounds are CONDITIONAL. {doubt}")


def print_scenarios(scenarios: Sequence[Mapping[str, Any]]) -> None:
    """Print a row for each scenario."""
    print_table(["scenario", "safety", "at least", "mean cost, safe"], scenario_rows(scenarios))


def print_summary(summary: Mapping[str, Any], as_json: bool = False) -> None:
    """Print a run's summary, and where to find the run."""
    if as_json:
        print_json(summary)
        return
    say(headline(summary) + "\n", "bold")
    # In a refined run, the figures of the grid are those of another policy.
    refined = summary.get("refined")
    print_statistics(
        {"grid": None if refined else summary["grid"], "simulated": summary["simulated"]}
    )
    for note in result_notes(summary):
        say(f"  {note}")
    forms = {"lambda": "λ {:.5g}", "value": "value {:.6g}", "gap": "gap {:.2g}"}
    keys = [] if refined else [key for key in forms if summary[key] is not None]
    figures = [forms[key].format(summary[key]) for key in keys]
    say("  " + ", ".join([*figures, f"{summary['seconds']['total']:.1f} s"]))
    if "gap" in keys:
        say("  The gap bounds how far the value is from the finite model's optimum.")
        say("  If that model is a grid, a finer one may do better.")
    say()
    for warning in summary.get("warnings", ()):
        say(f"Warning: {warning}\n", "yellow")
    say(f"Stored in {relative_path(summary['run'])}")
    uri = summary["mlflow_tracking_uri"]
    if uri.startswith("sqlite"):
        say(f"Browse it with: {program_name()} ui")
    else:
        say(f"Tracked at {uri}")


def relative_path(path: str) -> str:
    """The path relative to the working folder if it lies inside it, and otherwise unchanged."""
    return path.removeprefix(f"{Path.cwd()}{os.sep}")


def program_name() -> str:
    """What to type to run this program again: `jcc`, or its path if it is not on the PATH."""
    script = Path(sys.argv[0])
    if script.name == "jcc" and not shutil.which("jcc"):
        return shlex.quote(relative_path(str(script)))
    return "jcc"


@contextmanager
def progress() -> Iterator[Callable[[str, int, int], None]]:
    """Yield a function `report(activity, done, total)` that shows progress on standard error.

    A terminal gets a bar, and anything else a line for each activity, and now and then the time
    left. Within the block, what the user's own code prints goes to standard error too, so that it
    cannot spoil a JSON result.
    """
    out = console(stderr=True)
    current = ""
    columns = (
        bars.SpinnerColumn(),
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TimeElapsedColumn(),
        bars.TextColumn("{task.fields[left]}"),
    )
    with (
        bars.Progress(
            *columns,
            console=out,
            transient=True,
            disable=not out.is_terminal,
            redirect_stdout=False,
        ) as bar,
        redirect_stdout(sys.stderr),
    ):
        task = bar.add_task("Starting", total=None, left="")
        began = said = time.monotonic()

        def report(activity: str, done: int, total: int) -> None:
            nonlocal current, task, began, said
            now = time.monotonic()
            if activity != current:
                bar.remove_task(task)
                current = activity
                task = bar.add_task(activity, total=total if total > 1 else None, left="")
                began = said = now
                if not out.is_terminal:
                    say(activity, stderr=True)
            if total <= 1:
                return
            if not done:  # an activity may come round again, as each round's sweep does
                began = now
            left = time_left(now - began, done / total)
            bar.update(task, completed=done, total=total, left=left)
            if left and not out.is_terminal and now - said >= _LOG_INTERVAL:
                said = now
                say(f"{activity}: {done / total:.0%}, {left}", stderr=True)

        yield report


def time_left(elapsed: float, share_done: float) -> str:
    """How long the rest will take at the same pace, or nothing while it is too early to tell."""
    if elapsed < 2 or not 0.02 <= share_done < 1:
        return ""
    seconds = math.ceil(elapsed * (1 - share_done) / share_done)
    return f"about {seconds} s left" if seconds < 100 else f"about {seconds / 60:.0f} min left"


class _PrintingHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno > logging.INFO else ""
        say(prefix + record.getMessage(), stderr=True)


def show_log() -> None:
    """Print the package's notices and warnings, above any progress bar."""
    logging.getLogger("jcc_dist").addHandler(_PrintingHandler())
    logging.getLogger("jcc_dist").setLevel(logging.INFO)


def _printable(text: str) -> str:
    """Replace control characters, with which a name from a file could give the terminal orders."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "�", text)


def finite(value: Any) -> Any:
    """The value with None in place of NaN and infinity, which JSON does not have."""
    if isinstance(value, Mapping):
        return {key: finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
