"""Tables in CSV and Parquet files."""

import json
import re
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jcc_dist.errors import InputError
from jcc_dist.job.files import MB, canonical, decode, read_bytes
from jcc_dist.messages import listed, naming_source, nearest, shown
from jcc_dist.numeric import Array
from jcc_dist.problem import spreadsheet
from jcc_dist.problem.tables.names import unified, warn_of_lookalikes
from jcc_dist.problem.tables.problem import Table
from jcc_dist.problem.tables.transitions import Transitions, assemble

MOST_BYTES = 1000 * MB
MOST_ROWS = 20_000_000
NAMES, NUMBERS = ["state", "action", "next_state"], ["probability", "cost"]
COLUMNS = NAMES + NUMBERS
_ORDER = b"jcc.names"  # Parquet metadata: the order of states and actions, which breaks ties


def read_table(path: Path) -> Table:
    """The checked table in a CSV or Parquet file; the content tells which."""
    with naming_source(path):
        data = read_bytes(path, MOST_BYTES)
        if data.startswith(b"PAR1"):
            return assemble(_from_parquet(data))
        return assemble(_from_csv(decode(data, path)))


def to_parquet(table: Table) -> bytes:
    """A file that `read_table` reads as exactly this table."""
    import pyarrow.parquet as pq

    pair = table.pair
    states, actions = pa.array(table.states), pa.array(table.actions)
    columns = [
        states.take(table.state[pair]),
        actions.take(table.action[pair]),
        states.take(table.next_state),
        table.probability,
        table.outcome_cost,
    ]
    order = {_ORDER: json.dumps([table.states, table.actions])}
    sink = pa.BufferOutputStream()
    pq.write_table(pa.table(columns, COLUMNS, metadata=order), sink, compression="zstd")
    return bytes(sink.getvalue())


def _from_csv(text: str) -> Transitions:
    if not text or text.isspace():
        raise InputError(f"the file is empty. It needs the header {','.join(COLUMNS)} and rows.")
    candidates = [
        (delimiter, number, row)
        for delimiter in spreadsheet.DELIMITERS
        for number, row in enumerate(spreadsheet.top_rows(text, delimiter), 1)
    ]
    delimiter, number, header = max(
        candidates, key=lambda c: len(_FOLDED.keys() & map(_folded, c[2])), default=(",", 1, [])
    )
    positions = _positions(header)
    _refuse_rows_above(spreadsheet.top_rows(text, delimiter)[: number - 1], positions)
    cells = spreadsheet.read_sheet(text, delimiter, number, positions, len(header), MOST_ROWS)
    probability, cost = spreadsheet.numbers(cells, NUMBERS)
    return Transitions(
        *_indexed(cells.columns, cells.rows, [], []),
        probability=probability,
        cost=cost,
        rows=cells.rows,
        decimals=spreadsheet.decimals(cells.columns["probability"]),
    )


def _refuse_rows_above(titles: list[list[str]], positions: dict[str, int]) -> None:
    """Sorting a sheet can move its header down."""
    for number, row in enumerate(titles, 1):
        filled = len(row) > max(positions.values()) and all(row[i] for i in positions.values())
        if filled and all(spreadsheet.is_number(row[positions[name]]) for name in NUMBERS):
            raise InputError(
                f"row {number} is a transition, but the header is row {len(titles) + 1}. Move "
                "the header above it."
            )


def _from_parquet(data: bytes) -> Transitions:
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        if file.metadata.num_rows > MOST_ROWS:
            raise InputError(f"the file has more than {MOST_ROWS:,} rows, which is the limit.")
        header = file.schema_arrow.names
        wanted = {name: header[i] for name, i in _positions(header).items()}
        content = file.read(list(wanted.values()))
        content.validate(full=True)
        columns = {name: _typed(name, content[written]) for name, written in wanted.items()}
        states, actions = json.loads((file.schema_arrow.metadata or {}).get(_ORDER, "[[], []]"))
    except (InputError, MemoryError):
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError) as error:
        raise InputError(f"this Parquet file is damaged ({error}). Write it again.") from error
    rows = np.arange(1, len(content) + 1)
    return Transitions(
        *_indexed(columns, rows, states, actions),
        probability=columns["probability"].to_numpy(),
        cost=columns["cost"].to_numpy(),
        rows=rows,
    )


def _typed(name: str, column: pa.ChunkedArray) -> pa.Array:
    if column.null_count:
        row = pc.index(column.is_null(), True).as_py() + 1
        raise InputError(f"row {row} has no {name}, or NaN. Fill it in, or remove the row.")
    try:
        if name in NAMES or column.type == pa.float32():
            column = column.cast(pa.string())  # by way of text, float32's 0.1 is 0.1
        if name in NUMBERS:
            if pa.types.is_boolean(column.type):
                raise pa.ArrowInvalid
            column = column.cast(pa.float64())
    except pa.ArrowException as error:
        kind = "text or whole numbers" if name in NAMES else "numbers"
        raise InputError(f"the column {name} holds {column.type}. It must hold {kind}.") from error
    return column.combine_chunks()


def _folded(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.casefold())


_FOLDED = {_folded(name): name for name in COLUMNS}


def _positions(header: list[str]) -> dict[str, int]:
    found = [_FOLDED.get(_folded(heading)) for heading in header]
    others = [heading for heading, name in zip(header, found, strict=True) if name is None]
    for name in COLUMNS:
        if found.count(name) > 1:
            raise InputError(f"two columns are called {name}. Remove or rename one.")
        if name in found:
            continue
        if name == "cost" and any("reward" in heading.casefold() for heading in others):
            hint = "Turn rewards into costs by changing their sign, and call the column cost."
        elif any(found) and (match := nearest(name, others)):
            hint = f"Rename {shown(match)} if that is the one."
        else:
            hint = f"Its first row should be {','.join(COLUMNS)}."
        raise InputError(
            f"there is no column {name}; a table needs {listed(COLUMNS, 'and')}. {hint}"
        )
    return {name: found.index(name) for name in COLUMNS}


def _indexed(
    columns: dict[str, pa.Array], rows: Array, states: list[str], actions: list[str]
) -> tuple[list[str], list[str], Array, Array, Array]:
    """The names of states and actions, and the three columns as indices into them."""
    states, (state, following) = _encoded([columns["state"], columns["next_state"]], rows, states)
    actions, (action,) = _encoded([columns["action"]], rows, actions)
    return states, actions, state, action, following


def _encoded(
    columns: list[pa.Array], rows: Array, known: list[str]
) -> tuple[list[str], list[Array]]:
    """Names in order of appearance after the known ones, and each cell's index among them."""
    encoded = [column.dictionary_encode() for column in columns]
    codes = [column.indices.to_numpy() for column in encoded]
    names = [list(map(canonical, column.dictionary.to_pylist())) for column in encoded]
    for column, cells in zip(names, codes, strict=True):
        for code, name in enumerate(column):
            if not name or "\n" in name:
                raise InputError(
                    f"row {rows[(cells == code).argmax()]} has the name {shown(name)}. A name is "
                    "one line of text: look for a quotation mark that is never closed."
                )
    index = {name: i for i, name in enumerate(known)}
    places = [
        np.array([index.setdefault(name, len(index)) for name in column], np.int64)
        for column in (names if known else unified(names))
    ]
    warn_of_lookalikes(index)
    return list(index), [place[cells] for place, cells in zip(places, codes, strict=True)]
