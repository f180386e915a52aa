"""Reading a list of actions from a CSV file, as spreadsheets, pandas and NumPy write them.

The delimiter and the header are not stated, so both are worked out from the file's first rows.
"""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jcc_dist.errors import InputError
from jcc_dist.job.files import MB, read_text
from jcc_dist.job.schema import MAX_ACTIONS
from jcc_dist.messages import counted, naming_source
from jcc_dist.numeric import Array
from jcc_dist.problem import spreadsheet

MAX_BYTES = 50 * MB
# np.savetxt separates by spaces. The comma comes last, as it may be a decimal mark.
DELIMITERS = ";\t| ,"

Rows = list[list[str]]  # the first rows of a file, split into cells


class _Columns(NamedTuple):
    """Where the actions are in a file."""

    delimiter: str
    skip: int  # the rows above the first action
    positions: Sequence[int]  # each input's column
    width: int  # the number of cells in a row


def read_actions(path: str | Path, input_count: int, names: Sequence[str] = ()) -> Array:
    """The actions below any title or header, (actions, inputs).

    If the inputs have `names` and the header has them all, they choose the columns.
    """
    with naming_source(path):
        text = read_text(Path(path), MAX_BYTES)
        splits = {delimiter: spreadsheet.top_rows(text, delimiter) for delimiter in DELIMITERS}
        for delimiter, rows in splits.items():
            columns = _columns_by_header(rows, delimiter, input_count, names)
            if columns is not None:
                return _read(text, columns)

        delimiter, skip = _best_split(splits, input_count)
        rows = splits[delimiter]
        if input_count == 1:
            # Without a header or a semicolon to say so, 1,5 is not known to be one number.
            delimiter = ";" if ";" in text or _has_one_heading(rows[:skip]) else ","
        elif len(rows[skip]) != input_count:
            raise InputError(
                f"row {skip + 1} has {counted(len(rows[skip]), 'cell')}, but the system has "
                f"{counted(input_count, 'input')}. Write one column for each input, and no index."
            )
        if skip == 0 and input_count > 1:
            spreadsheet.check_is_no_header(rows, 1, "an action")
        _check_order(spreadsheet.header_in(rows[:skip]), names)
        spreadsheet.warn_of_skipped(path, rows[:skip])
        return _read(text, _Columns(delimiter, skip, range(input_count), width=input_count))


def _read(text: str, columns: _Columns) -> Array:
    labelled = {f"input {i}": position for i, position in enumerate(columns.positions, 1)}
    cells = spreadsheet.read_sheet(
        text,
        columns.delimiter,
        skip=columns.skip,
        wanted=labelled,
        width=columns.width,
        max_rows=MAX_ACTIONS,
    )
    return np.column_stack(spreadsheet.numbers(cells, list(labelled)))


def _columns_by_header(
    rows: Rows, delimiter: str, input_count: int, names: Sequence[str]
) -> _Columns | None:
    """The inputs' columns, if a header names them all or shows that the first is an index."""
    if delimiter == " " or len(rows) < 2:
        return None
    # pandas writes its index first, with no heading.
    indexed = rows[0][:1] == [""] and all(row[0].isdigit() for row in rows[1:] if row)
    data_rows = (i for i, row in enumerate(rows) if _count_numbers(row) >= input_count)
    skip = 1 if indexed else next(data_rows, 0)
    header = spreadsheet.header_in(rows[:skip])
    matches = [_columns_named(name, header) for name in names]
    positions = [columns[0] for columns in matches if len(columns) == 1]
    if len(set(positions)) == input_count:
        return _Columns(delimiter, skip, positions, width=len(header))
    if indexed and len(header) == input_count + 1:
        _check_order(header[1:], names)
        return _Columns(delimiter, skip, range(1, len(header)), width=len(header))
    return None


def _columns_named(name: str, header: list[str]) -> list[int]:
    """The columns whose heading holds the name as a word."""
    if header.count(name) == 1:  # one name can be part of another, as v is of v_dot
        return [header.index(name)]
    word = rf"(?<![^\W_]){re.escape(name)}(?![^\W_])"  # with no letter or digit on either side
    return [i for i, heading in enumerate(header) if re.search(word, heading, re.IGNORECASE)]


def _best_split(splits: dict[str, Rows], input_count: int) -> tuple[str, int]:
    """The delimiter that splits the data best, and the number of rows above the data."""
    merits = {}
    for delimiter, rows in splits.items():
        skip = spreadsheet.first_data_row(rows, delimiter)
        if skip is not None:
            merits[delimiter, skip] = _merit(rows[skip:], input_count)
    if not merits:
        raise InputError("there are no actions. Write one row of numbers for each.")
    return max(merits, key=lambda split: merits[split])


def _merit(rows: Rows, input_count: int) -> tuple[int, int]:
    """How well a delimiter splits the data: by rows that fit, then by cells that are numbers."""
    fitting = [row for row in rows if _count_numbers(row) == len(row) == input_count]
    return len(fitting), sum(map(_count_numbers, rows))


def _count_numbers(row: list[str]) -> int:
    return sum(map(spreadsheet.is_number, row))


def _has_one_heading(above: Rows) -> bool:
    header = spreadsheet.header_in(above)
    return bool(header) and "," not in "".join(header)


def _check_order(header: list[str], names: Sequence[str]) -> None:
    """Refuse a header which shows that the inputs are in another order than `names`."""
    if len(header) != len(names):
        return
    exact = [_name_in(heading, names, whole=True) for heading in header]
    found = [name or _name_in(heading, names) for name, heading in zip(exact, header, strict=True)]
    misplaced = any(name not in ("", wanted) for name, wanted in zip(exact, names, strict=True))
    permuted = found != list(names) and sorted(found) == sorted(names)
    if misplaced or permuted:
        columns = ", ".join(name or heading for name, heading in zip(found, header, strict=True))
        raise InputError(f"the columns are {columns}. Order them {', '.join(names)}.")


def _name_in(heading: str, names: Sequence[str], whole: bool = False) -> str:
    """The longest name in a heading, as "speed" is in "Speed (m/s)"; "" if there is none.

    With `whole`, the name must be all of the heading, but for case and punctuation.
    """
    if heading.strip() in names:
        return heading.strip()
    text = _plain_words(heading)

    def occurs(name: str) -> bool:
        if whole:
            return name == text
        if len(name) <= 3:  # so short a name must be a word of its own
            return f" {name} " in f" {text} "
        return name in text

    return max((name for name in names if occurs(_plain_words(name))), key=len, default="")


def _plain_words(text: str) -> str:
    """The text's words in lower case, with single spaces and no punctuation."""
    return " ".join(re.findall(r"[^\W_]+", text.casefold()))
