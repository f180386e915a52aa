"""Read CSV files as spreadsheets save them. Rows are numbered as a spreadsheet shows them."""

import csv
import io
import logging
import re
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import chain, islice, zip_longest

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jcc_dist.errors import InputError
from jcc_dist.messages import shown
from jcc_dist.numeric import Array
from jcc_dist.result_warnings import warn

DELIMITERS = ",;\t|"
MAX_TITLE_ROWS = 100
_CHUNK = 250  # rows: so few are freed before the garbage collector has to scan them
_NUMBER = r"^[+-]?((\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|\d+ ?/ ?[1-9]\d*)$"
# A cell that is, or was meant to be, a number. A row with one is data: never a header to skip.
_NUMERIC = re.compile(r"[-+−]?([\d.,][\d.,eE%+\-/ ]*|nan|inf|infinity|n/?a)|#[A-Z/0]+[!?]?", re.I)
_MAYBE_THOUSANDS = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Sheet:
    """Columns of trimmed text, without the empty rows."""

    columns: dict[str, pa.Array]
    rows: Array  # each entry's row number
    delimiter: str


def top_rows(text: str, delimiter: str) -> list[list[str]]:
    """The first rows, where a header may be. Cells are trimmed, and empty last ones dropped."""
    try:
        rows = list(islice(_reader(text[:1_000_000], delimiter), MAX_TITLE_ROWS + 1))
    except csv.Error:
        return []
    for row in rows:
        row[:] = [cell.strip() for cell in row]
        while row and not row[-1]:
            row.pop()
    return rows


def first_data_row(rows: list[list[str]], delimiter: str) -> int | None:
    """The first row that begins with a number, or that has one and is as wide as the last."""
    for i, row in enumerate(rows):
        numeric = [bool(_NUMERIC.fullmatch(cell)) for cell in row]
        if not row or (row[0].startswith("#") and not numeric[0]):
            continue
        if numeric[0] or (any(numeric) and delimiter != " " and len(row) == len(rows[-1] or row)):
            return i
    return None


def header_in(above: list[list[str]]) -> list[str]:
    """The last row above the data that is not empty; no cells if there is none."""
    return next((row for row in reversed(above) if row), [])


def check_is_no_header(rows: list[list[str]], number: int, noun: str) -> None:
    """Refuse a first row 0, 1, ... that could be either data or a header.

    pandas heads unnamed columns so, and gives every float below them a decimal point. `number` is
    that row's number in the file, and `noun` says what a row of data is, such as "an action".
    """
    first, *below = rows
    has_index = first[:1] == [""]
    cells = [cell for row in below for cell in row[has_index:]]
    counts = first[has_index:] == [str(i) for i in range(len(first) - has_index)]
    if counts and cells and not any(cell.lstrip("-").isdigit() for cell in cells):
        raise InputError(
            f"row {number} may be {noun}, or a header that numbers the columns. Put a header of "
            "names above it or in its place."
        )


def warn_of_skipped(path: object, above: list[list[str]]) -> None:
    """Warn if the header holds a number, as a mistyped first row like "about 0.5" does."""
    last = " ".join(above[-1]) if above else ""
    words = unicodedata.normalize("NFKC", last).split()  # full-width digits become plain ones
    if any(is_number(word.strip("$€£~")) for word in words) and not last.startswith("#"):
        warn(log, "%s: row %d, %s, was taken as the header.", path, len(above), shown(last))


def read_sheet(
    text: str, delimiter: str, *, skip: int, wanted: Mapping[str, int], width: int, max_rows: int
) -> Sheet:
    """Read the `wanted` columns, by name and position, below the first `skip` rows.

    Each row must fill all of them or none, and its cells past `width` must be empty.
    """
    parts: dict[str, list[pa.Array]] = {name: [] for name in wanted}
    if text.count("\n") > max_rows + skip:
        raise InputError(f"the file has more than {max_rows:,} rows, which is the limit.")
    if '"' in text:
        _refuse_swallowed_rows(text, delimiter, len(wanted))
    for first, chunk in _chunks(text, delimiter, skip):
        if max(map(len, chunk)) > width:
            _refuse_long_rows(chunk, first, width, delimiter)
        cells = list(islice(zip_longest(*chunk, fillvalue=""), width))
        for name, i in wanted.items():
            column = cells[i] if i < len(cells) else [""] * len(chunk)
            parts[name].append(pa.array(column, pa.string()))
    columns = {
        name: pc.utf8_trim_whitespace(pa.chunked_array(part, pa.string()).combine_chunks())
        for name, part in parts.items()
    }
    filled = np.array([_mask(pc.not_equal(column, "")) for column in columns.values()])
    kept = np.flatnonzero(filled.any(axis=0))
    if not len(kept):
        raise InputError("there are no rows below the header. Add some.")
    if not filled[:, kept].all():
        row, column = np.argwhere(~filled[:, kept].T)[0]
        raise InputError(
            f"row {kept[row] + skip + 1} has no {list(wanted)[column]}. Fill it in, or remove the "
            f"row; cells are separated by {shown(delimiter)}."
        )
    columns = {name: column.take(kept) for name, column in columns.items()}
    return Sheet(columns, kept + skip + 1, delimiter)


def numbers(sheet: Sheet, names: list[str]) -> list[Array]:
    """The named columns as finite floats. They are read together, to share a decimal mark."""
    cells = pa.concat_arrays([sheet.columns[name] for name in names])

    def refuse(faulty: Array, fault: str) -> None:
        if faulty.any():
            row, column = np.argwhere(faulty.reshape(len(names), -1).T)[0]
            cell = shown(sheet.columns[names[column]][row].as_py())
            raise InputError(f"row {sheet.rows[row]}: {names[column]} {cell} {fault}")

    percent = _mask(pc.ends_with(cells, "%"))
    cells = pc.replace_substring(pc.utf8_rtrim(cells, "% \xa0\u202f"), "−", "-")
    plain = pc.replace_substring(cells, ",", ".")
    refuse(
        ~_mask(pc.match_substring_regex(plain, _NUMBER)),
        "is not a finite number. Write one like 1250.5, with no unit or thousands separator.",
    )
    refuse(
        _ambiguous(cells, sheet.delimiter),
        "may have a decimal mark or a thousands separator. Use one decimal mark throughout, and "
        "no thousands separator; or write four decimals, like 1.2500.",
    )
    values = _floats(plain) / np.where(percent, 100, 1)
    refuse(~np.isfinite(values), "is too large. Use a smaller unit.")
    return list(values.reshape(len(names), -1))


def decimals(cells: pa.Array) -> Array:
    """How many decimal places each plain number is written with; 0 for other spellings."""
    places = pc.extract_regex(cells, r"^\d*[.,](?P<places>\d+)$")
    return pc.binary_length(pc.struct_field(places, 0)).fill_null(0).to_numpy()


def is_number(cell: str) -> bool:
    return bool(re.match(_NUMBER, cell.rstrip("% ").replace(",", ".").replace("−", "-")))


def _floats(cells: pa.Array) -> Array:
    """The values of cells that hold decimals with a point, or fractions."""
    if not pc.any(pc.match_substring(cells, "/")).as_py():
        return cells.cast(pa.float64()).to_numpy()
    numerator = pc.replace_substring_regex(cells, " ?/.*", "")
    denominator = pc.struct_field(pc.extract_regex(cells, r"/ ?(?P<after>.*)"), 0).fill_null("1")
    with np.errstate(invalid="ignore"):
        return _floats(numerator) / _floats(denominator)


def _ambiguous(cells: pa.Array, delimiter: str) -> Array:
    """Cells like 1,250 whose mark is not the one that the rest of the file uses for decimals."""
    doubtful = _mask(pc.match_substring_regex(cells, _MAYBE_THOUSANDS))
    has = {mark: _mask(pc.match_substring(cells, mark)) for mark in ".,"}
    marks = [mark for mark in has if (has[mark] & ~doubtful).any()]
    marks = marks or ["," if delimiter == ";" else "."]
    return doubtful & ~has[marks[0]] if len(marks) == 1 else doubtful


def _reader(text: str, delimiter: str) -> Iterator[list[str]]:
    # Through bytes, because StringIO would hold four for each character.
    lines = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8", newline="")
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _chunks(text: str, delimiter: str, skip: int) -> Iterator[tuple[int, list[list[str]]]]:
    """The rows below the first `skip`, a few at a time, with the number of the first of them."""
    rows = islice(_reader(text, delimiter), skip, None)
    first = skip + 1
    while True:
        chunk: list[list[str]] = []
        try:
            chunk.extend(islice(rows, _CHUNK))
        except csv.Error as error:
            raise InputError(
                f"row {first + len(chunk)} has a cell of more than {csv.field_size_limit():,} "
                "characters. Look for a quotation mark that is never closed."
            ) from error
        if not chunk:
            return
        yield first, chunk
        first += len(chunk)


def _refuse_swallowed_rows(text: str, delimiter: str, width: int) -> None:
    """Refuse a quoted cell with a line like a row of `width` cells: its quote is unclosed."""
    for first, chunk in _chunks(text, delimiter, 0):
        if "\n" not in "".join(chain.from_iterable(chunk)):
            continue
        for number, row in enumerate(chunk, first):
            lines = (line for cell in row if "\n" in cell for line in cell.split("\n"))
            for cells in (line.split(delimiter) for line in lines):
                if len(cells) >= width and any(is_number(cell.strip(' "')) for cell in cells):
                    raise InputError(
                        f"row {number} opens a quotation mark that takes in the row "
                        f"{shown(delimiter.join(cells))}. Close or remove it; if that line is "
                        "part of a note, put the note on one line."
                    )


def _refuse_long_rows(chunk: list[list[str]], first: int, width: int, delimiter: str) -> None:
    for number, row in enumerate(chunk, first):
        if "".join(row[width:]).strip():
            advice = {
                ",": "Write decimals with a point, and put",
                " ": "Give every column a heading, also one of row numbers, and put",
            }.get(delimiter, "Put")
            raise InputError(
                f"row {number} has {len(row):,} cells, and should have {width}. "
                f"{advice} quotes round a cell that holds {shown(delimiter)}."
            )


def _mask(flags: pa.Array) -> Array:
    return flags.to_numpy(zero_copy_only=False)
