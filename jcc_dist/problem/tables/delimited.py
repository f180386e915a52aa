"""Tables in text files with a header, whose cells are separated by a delimiter or by spaces."""

import re
from dataclasses import replace
from typing import NamedTuple

from jcc_dist.errors import InputError
from jcc_dist.problem import spreadsheet
from jcc_dist.problem.tables import columns
from jcc_dist.problem.tables.transitions import TransitionRows

_TOP = 1_000_000  # characters in which the header is looked for


class Header(NamedTuple):
    delimiter: str
    row: int  # counted from 1
    cells: list[str]

    @property
    def is_complete(self) -> bool:
        return columns.known_columns(self.cells) >= set(columns.REQUIRED_COLUMNS)


def find_header(text: str) -> Header:
    """The row, and the delimiter, that give the most of a table's headings."""

    def merit(header: Header) -> int:
        return len(columns.known_columns(header.cells))

    def candidates(top: str, delimiter: str) -> list[Header]:
        rows = spreadsheet.top_rows(top, delimiter)
        return [Header(delimiter, number, row) for number, row in enumerate(rows, 1)]

    delimited = [each for d in spreadsheet.DELIMITERS for each in candidates(text[:_TOP], d)]
    best = max(delimited, key=merit, default=Header(",", 1, []))
    if best.is_complete:  # spaces come last, as a title's words are separated by them too
        return best
    return max([best, *candidates(_with_plain_spaces(text[:_TOP]), " ")], key=merit)


def read_delimited(text: str, header: Header, max_rows: int) -> TransitionRows:
    """The transitions below the header."""
    if not text or text.isspace():
        raise InputError(
            f"the file is empty. It needs the header {','.join(columns.COLUMNS)} and rows."
        )
    positions = columns.find_columns(header.cells)
    if header.delimiter == " ":
        text = _with_plain_spaces(text)
    _refuse_rows_above(spreadsheet.top_rows(text, header.delimiter)[: header.row - 1], positions)
    wanted = positions
    if header.delimiter == " " and len(header.cells) - 1 not in positions.values():
        # Spaces cannot mark an empty cell, so the cells after one would slip into its column.
        wanted = positions | {f"cell under {header.cells[-1]}": len(header.cells) - 1}
    sheet = spreadsheet.read_sheet(
        text,
        header.delimiter,
        skip=header.row,
        wanted=wanted,
        width=len(header.cells),
        max_rows=max_rows,
    )
    numeric = [name for name in columns.NUMBER_COLUMNS if name in positions]
    numbers = dict(zip(numeric, spreadsheet.numbers(sheet, numeric), strict=True))
    transitions = columns.transitions_of(sheet.columns, numbers, sheet.rows)
    return replace(transitions, decimals=spreadsheet.decimals(sheet.columns["probability"]))


def _with_plain_spaces(text: str) -> str:
    """Prepare a table that is separated by spaces for the CSV reader. Lines keep their numbers."""
    text = text.replace("\t", " ").replace("\xa0", " ")
    top = re.sub(r"(?i)\bnext +state\b(?=.*probability)", "next_state", text[:_TOP])
    # NumPy writes the header as a comment. Any other comment is left out.
    top = re.sub(r"(?im)^ *[#%] +(?=.*next.?state)(?=.*probability)", "", top, count=1)
    return re.sub(r"(?m)^ *[#%]( .*)?$", "", top + text[_TOP:])


def _refuse_rows_above(titles: list[list[str]], positions: dict[str, int]) -> None:
    """Refuse a transition above the header, which sorting a sheet can move down."""
    numeric = [positions[name] for name in columns.NUMBER_COLUMNS if name in positions]
    for number, row in enumerate(titles, 1):
        filled = len(row) > max(positions.values()) and all(row[i] for i in positions.values())
        if filled and all(spreadsheet.is_number(row[i]) for i in numeric):
            raise InputError(
                f"row {number} is a transition, but the header is row {len(titles) + 1}. Move "
                "the header above it."
            )
