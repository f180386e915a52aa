"""Lists of actions in CSV files."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jcc_dist.errors import InputError
from jcc_dist.job.files import MB, read_text
from jcc_dist.job.schema import MOST_ACTIONS
from jcc_dist.messages import counted, naming_source, shown
from jcc_dist.numeric import Array
from jcc_dist.problem import spreadsheet

MOST_BYTES = 50 * MB
# A cell that is, or was meant to be, a number. A row with one is data: never a header to skip.
_NUMERIC = re.compile(r"[-+−]?([\d.,][\d.,eE%+\-/ ]*|nan|inf|infinity|n/?a)|#[A-Z/0]+[!?]?", re.I)

log = logging.getLogger(__name__)


def read_actions(path: str | Path, input_count: int, names: Sequence[str] = ()) -> Array:
    """One row for each action and one column for each input, below any title or header.

    If the inputs have `names` and the header has them all, they choose the columns.
    """
    with naming_source(path):
        text = read_text(Path(path), MOST_BYTES)
        # np.savetxt separates by spaces. The comma comes last, as it may be a decimal mark.
        layouts = [(d, spreadsheet.top_rows(text, d)) for d in ";\t| ,"]
        for delimiter, rows in layouts:
            if found := _headed(rows, input_count, names, delimiter):
                return _read(text, delimiter, *found)
        starts = [(d, rows, i) for d, rows in layouts if (i := _first_data(rows, d)) is not None]
        if not starts:
            raise InputError("there are no actions. Write one row of numbers for each.")
        delimiter, rows, skip = max(starts, key=lambda s: _merit(s[1][s[2] :], input_count))
        if input_count == 1:
            # Without a header or a semicolon to say so, 1,5 is not known to be one number.
            delimiter = ";" if ";" in text or _one_heading(rows[:skip]) else ","
        elif len(rows[skip]) != input_count:
            raise InputError(
                f"row {skip + 1} has {counted(len(rows[skip]), 'cell')}, but the system has "
                f"{counted(input_count, 'input')}. Write one column for each input, and no index."
            )
        if skip == 0 and input_count > 1 and rows[0] == [str(i) for i in range(input_count)]:
            _refuse_numbered_header(rows)
        _check_order(rows[:skip], names)
        _warn_of_skipped(path, rows[:skip])
        return _read(text, delimiter, skip, range(input_count), input_count)


def _read(text: str, delimiter: str, skip: int, positions: Sequence[int], width: int) -> Array:
    columns = {f"input {i}": position for i, position in enumerate(positions, 1)}
    cells = spreadsheet.read_sheet(text, delimiter, skip, columns, width, MOST_ACTIONS)
    return np.column_stack(spreadsheet.numbers(cells, list(columns)))


def _headed(
    rows: list[list[str]], input_count: int, names: Sequence[str], delimiter: str
) -> tuple[int, Sequence[int], int] | None:
    """The header's row number, the inputs' columns and the width, if the header tells them."""
    if delimiter == " " or len(rows) < 2:
        return None
    # pandas writes its index first, with no heading.
    indexed = rows[0][:1] == [""] and all(row[0].isdigit() for row in rows[1:] if row)
    data = (i for i, row in enumerate(rows) if sum(map(spreadsheet.is_number, row)) >= input_count)
    skip = 1 if indexed else next(data, 0)
    header = next((row for row in reversed(rows[:skip]) if row), [])
    words = [rf"(?<![^\W_]){re.escape(name)}(?![^\W_])" for name in names]
    found = [[i for i, cell in enumerate(header) if re.search(w, cell, re.I)] for w in words]
    # One name can be part of another, as v is of v_dot.
    found = [
        [header.index(n)] if header.count(n) == 1 else f for n, f in zip(names, found, strict=True)
    ]
    positions = [matches[0] for matches in found if len(matches) == 1]
    if len(set(positions)) == input_count:
        return skip, positions, len(header)
    if indexed and len(header) == input_count + 1:
        _check_order([header[1:]], names)
        return skip, range(1, len(header)), len(header)
    return None


def _first_data(rows: list[list[str]], delimiter: str) -> int | None:
    for i, row in enumerate(rows):
        if not row or (row[0].startswith("#") and not _NUMERIC.fullmatch(row[0])):
            continue
        numeric = [bool(_NUMERIC.fullmatch(cell)) for cell in row]
        if numeric[0] or (any(numeric) and delimiter != " " and len(row) == len(rows[-1] or row)):
            return i
    return None


def _merit(rows: list[list[str]], input_count: int) -> tuple[int, int]:
    """How well a delimiter splits the data: by rows that fit, then by cells that are numbers."""
    counts = [sum(map(spreadsheet.is_number, row)) for row in rows]
    fitting = sum(n == len(row) == input_count for n, row in zip(counts, rows, strict=True))
    return fitting, sum(counts)


def _one_heading(above: list[list[str]]) -> bool:
    headings = [row for row in above if row]
    return bool(headings) and "," not in "".join(headings[-1])


def _warn_of_skipped(path: str | Path, above: list[list[str]]) -> None:
    """A mistyped first action, like "about 0.5", looks like a header."""
    last = " ".join(above[-1]) if above else ""
    if not last.startswith("#") and any(
        spreadsheet.is_number(w.strip("$€£~")) for w in last.split()
    ):
        log.warning("%s: row %d, %s, was taken as the header.", path, len(above), shown(last))


def _check_order(above: list[list[str]], names: Sequence[str]) -> None:
    header = next((row for row in reversed(above) if row), [])
    if len(header) != len(names):
        return
    exact = [_named(heading, names, whole=True) for heading in header]
    found = [name or _named(heading, names) for name, heading in zip(exact, header, strict=True)]
    misplaced = any(name not in ("", wanted) for name, wanted in zip(exact, names, strict=True))
    if misplaced or (found != list(names) and sorted(found) == sorted(names)):
        columns = ", ".join(name or heading for name, heading in zip(found, header, strict=True))
        raise InputError(f"the columns are {columns}. Order them {', '.join(names)}.")


def _named(heading: str, names: Sequence[str], whole: bool = False) -> str:
    """The longest name in a heading, as "speed" is in "Speed (m/s)"; a short one must be a word."""

    def words(text: str) -> str:
        return " ".join(re.findall(r"[^\W_]+", text.casefold()))

    def within(name: str, text: str) -> bool:
        return name == text or (
            not whole and (name if len(name) > 3 else f" {name} ") in f" {text} "
        )

    if heading.strip() in names:
        return heading.strip()
    return max((n for n in names if within(words(n), words(heading))), key=len, default="")


def _refuse_numbered_header(rows: list[list[str]]) -> None:
    """pandas heads unnamed columns 0, 1, ..., and gives every float below a decimal point."""
    below = [cell for row in rows[1:] for cell in row]
    if below and not any(cell.lstrip("-").isdigit() for cell in below):
        raise InputError(
            "row 1 may be an action, or a header that numbers the columns. Put a header of "
            "names above it or in its place."
        )
