"""Reading measurements from CSV or Parquet, as spreadsheets, pandas, R and NumPy write them."""

import logging
import re
from pathlib import Path
from statistics import median_high
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jcc_dist.errors import InputError
from jcc_dist.job.files import MB, decode, read_bytes
from jcc_dist.messages import shown
from jcc_dist.numeric import Array
from jcc_dist.problem import spreadsheet
from jcc_dist.problem.continuous.measurements.table import EPISODE, STEP, Measurements
from jcc_dist.result_warnings import warn

MAX_BYTES = 500 * MB
MAX_ROWS = 10_000_000
DELIMITERS = ";\t|, "  # the comma may be a decimal mark, and spaces may only pad the cells
_INDEX = re.compile(r"|Unnamed: 0|__index_level_\d+__")  # the heading of pandas' row numbers

log = logging.getLogger(__name__)


class _Layout(NamedTuple):
    """Where the measurements are in a text."""

    delimiter: str
    skip: int  # the rows above the first one
    header: list[str]  # empty if there is none
    width: int  # the number of cells in a row
    has_numbers: bool  # whether any cell of the first rows is one


def read_measurements(path: Path) -> Measurements:
    """The file's rows. Its content tells its format. Errors leave it to the caller to name it."""
    data = read_bytes(path, MAX_BYTES)
    if data.startswith(b"PAR1"):
        return _from_parquet(data).checked()
    return _from_text(decode(data, path), path).checked()


def _roles(header: list[str]) -> tuple[dict[str, int], list[int]]:
    """The positions of the columns `step` and `episode`, where there are any, and those of w."""
    known: dict[str, int] = {}
    others = []
    for position, heading in enumerate(header):
        name = _role(heading)
        if name in known:
            raise InputError(f"it has two columns `{name}`. Remove one.")
        if name:
            known[name] = position
        elif not (_INDEX.fullmatch(heading) and (position == 0 or heading)):
            others.append(position)
    if not others:
        raise InputError("it has no column of measured values. Add one for each entry of w.")
    return known, others


def _role(heading: str) -> str | None:
    """STEP or EPISODE, if the heading is that word but for its case, a plural or punctuation."""
    name = re.sub(r"[\W_]", "", heading).casefold().removesuffix("s")
    return name if name in (STEP, EPISODE) else None


def _from_text(text: str, path: Path) -> Measurements:
    text = text.replace("\xa0", " ")
    delimiter, skip, header, width, _ = _layout_of(text)
    known, others = _roles(header) if header else ({}, list(range(width)))
    labels = {f"{header[i] if header else ''} (column {i + 1})".strip(): i for i in others}
    sheet = spreadsheet.read_sheet(
        text, delimiter, skip=skip, wanted=known | labels, width=width, max_rows=MAX_ROWS
    )
    if not known:
        spreadsheet.warn_of_skipped(path, spreadsheet.top_rows(text, delimiter)[:skip])
    gaps = np.flatnonzero(np.diff(sheet.rows) > 1)
    if width == 1 and 0 < len(gaps) < len(sheet.rows) - 1:  # and not just double spacing
        warn(log, "%s: row %d is empty. Such rows are left out.", path, sheet.rows[gaps[0]] + 1)
    try:
        w = np.column_stack(spreadsheet.numbers(sheet, list(labels)))
    except InputError as error:
        raise InputError(f"{error} Every column but `step` and `episode` is part of w.") from None
    return Measurements(
        w=w,
        names=[header[i] for i in others] if header else [],
        rows=sheet.rows,
        step=spreadsheet.numbers(sheet, [STEP])[0] if STEP in known else None,
        episode=_labels(sheet.columns[EPISODE]) if EPISODE in known else None,
    )


def _layout_of(text: str) -> _Layout:
    """The layout of the delimiter that shows the most known headings, and then numbers."""
    layouts = [layout for each in DELIMITERS if (layout := _layout_with(text, each))]
    if not layouts:
        raise InputError("there are no measurements. Write one row of numbers for each.")

    def merit(layout: _Layout) -> tuple[int, bool, bool]:
        return sum(map(bool, map(_role, layout.header))), layout.has_numbers, layout.width > 1

    best = max(layouts, key=merit)
    if best.width == 1 and "," not in text.split("\n", best.skip)[-1]:
        return best._replace(delimiter=",")  # or 1.250 would be taken for a thousand and more
    if best.header and len(best.header) < best.width:
        if any(map(_role, best.header)):
            return best._replace(width=len(best.header))  # so that its long rows are refused
        return best._replace(header=[])  # it is a title
    return best._replace(width=max(best.width, len(best.header)))


def _layout_with(text: str, delimiter: str) -> _Layout | None:
    """The layout if the cells have this delimiter, or None if they cannot have it."""
    rows = spreadsheet.top_rows(text, delimiter)
    skip = _below_known_headings(rows, delimiter) or spreadsheet.first_data_row(rows, delimiter)
    if skip is None:
        return None
    data = [row for row in rows[skip:] if row]
    header = spreadsheet.header_in(rows[:skip])
    if data and not header:
        spreadsheet.check_is_no_header(data, skip + 1, "a measurement")
    width = median_high(map(len, data)) if data else len(header)
    if delimiter == " ":
        header = _without_comment_mark(header)
        header = header if len(header) == width else []  # else it is a title, or has units
    is_one_number = all(spreadsheet.is_number(",".join(row)) for row in data)
    if delimiter == "," and len(header) == 1 < max(map(len, data), default=0) and is_one_number:
        return None  # below one heading, the comma of 1,5 is a decimal mark
    has_numbers = any(spreadsheet.is_number(cell) for row in data for cell in row)
    return _Layout(delimiter, skip, header, width, has_numbers)


def _below_known_headings(rows: list[list[str]], delimiter: str) -> int | None:
    """The row below the first that names `step` or `episode`, and is no title or setting."""
    last = spreadsheet.header_in(rows)
    for i, row in enumerate(rows):
        is_setting = len(row) == 2 and spreadsheet.is_number(row[1])  # such as "steps, 24"
        is_sentence = delimiter == " " and len(_without_comment_mark(row)) != len(last)
        if len(row) > 1 and any(map(_role, row)) and not (is_setting or is_sentence):
            return i + 1
    return None


def _without_comment_mark(row: list[str]) -> list[str]:
    """The row without a leading # or %, since NumPy writes the header as a comment."""
    return row[1:] if row[:1] in (["#"], ["%"]) else row


def _labels(cells: pa.Array) -> Array:
    """Numbers if all cells are, so that 1 and 1.0 are one episode, and otherwise the texts."""
    try:
        numbers = np.asarray(cells.cast(pa.float64()))
        if (np.abs(numbers) < 2**53).all():  # beyond that, two labels could become one
            return numbers
    except pa.ArrowException:
        pass
    return np.array(cells.cast(pa.string()).to_pylist())


def _from_parquet(data: bytes) -> Measurements:
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        if not 0 < file.metadata.num_rows <= MAX_ROWS:
            raise InputError(
                f"it has {file.metadata.num_rows:,} rows, and needs 1 to {MAX_ROWS:,}."
            )
        table = file.read()
        table.validate(full=True)
    except (InputError, MemoryError):
        raise
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError(f"this Parquet file is damaged ({error}). Write it again.") from error
    header = table.column_names
    known, others = _roles(header)
    for position in [*known.values(), *others]:
        gaps = pc.is_null(table.column(position), nan_is_null=True)
        if pc.any(gaps).as_py():
            row = pc.index(gaps, True).as_py() + 1
            raise InputError(f"row {row} has no {header[position]}. Fill it in, or remove the row.")
    return Measurements(
        w=np.column_stack([_numbers(header[i], table.column(i)) for i in others]),
        names=[header[i] for i in others],
        rows=np.arange(1, len(table) + 1),
        step=_numbers(STEP, table.column(known[STEP])) if STEP in known else None,
        episode=_labels(table.column(known[EPISODE])) if EPISODE in known else None,
    )


def _numbers(name: str, column: pa.ChunkedArray) -> Array:
    kinds = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean
    if not any(is_kind(column.type) for is_kind in kinds):
        raise InputError(
            f"the column {shown(name)} holds {column.type}. Every column but `episode` must hold "
            "numbers."
        )
    numbers = np.asarray(column.cast(pa.float64(), safe=False))
    if not np.isfinite(numbers).all():
        row = np.isfinite(numbers).argmin() + 1
        raise InputError(f"row {row}: {name} is infinite. Correct it, or remove the row.")
    return numbers
