"""CSV files that a spreadsheet opens safely."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any


def csv_file(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> bytes:
    """The file's content. None is an empty cell. Users' text must have been `escaped`."""
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(header)
    writer.writerows(rows)
    text = buffer.getvalue()
    # Spreadsheets read UTF-8 only if it is marked.
    return text.encode("ascii" if text.isascii() else "utf-8-sig", errors="replace")


def csv_of_records(records: Sequence[Mapping[str, Any]]) -> bytes:
    """A row for each record, and a column for each key that any has. Text is `escaped`."""
    keys = list(dict.fromkeys(key for record in records for key in record))
    rows = [[record.get(key) for key in keys] for record in records]
    cells = [[escaped(cell) if isinstance(cell, str) else cell for cell in row] for row in rows]
    return csv_file([escaped(key) for key in keys], cells)


def escaped(name: str) -> str:
    """The name, after an apostrophe if a spreadsheet would run it as a formula."""
    risky = re.match(r"\s*[=+@'-]", name) and not re.fullmatch(r"[+-][\d.]+", name)
    return "'" + name if risky else name
