"""The named columns of a table in a CSV or Parquet file: find them, and index their names."""

import difflib
import logging
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa

from jcc_dist.errors import InputError
from jcc_dist.job.files import canonical
from jcc_dist.messages import listed, nearest, shown
from jcc_dist.numeric import Array
from jcc_dist.problem.tables.names import unify_spellings, warn_of_lookalikes
from jcc_dist.problem.tables.transitions import TransitionRows
from jcc_dist.result_warnings import warn

NAME_COLUMNS = ["state", "action", "next_state"]
NUMBER_COLUMNS = ["probability", "cost"]
COLUMNS = NAME_COLUMNS + NUMBER_COLUMNS
REQUIRED_COLUMNS = [name for name in COLUMNS if name != "cost"]
_SIMILAR = 0.7  # difflib's ratio for one wrong letter in four is 0.75

log = logging.getLogger(__name__)


def _folded(heading: str) -> str:
    """A heading without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", heading.casefold())


_COLUMN_OF = {_folded(name): name for name in COLUMNS}


def known_columns(header: Iterable[str]) -> set[str]:
    """Those of a table's columns that these headings name."""
    return {_COLUMN_OF[folded] for folded in map(_folded, header) if folded in _COLUMN_OF}


def find_columns(header: Sequence[str]) -> dict[str, int]:
    """The position of each column in the header. Only the cost may be absent."""
    names = [_COLUMN_OF.get(_folded(heading)) for heading in header]
    others = [heading for heading in header if heading and _folded(heading) not in _COLUMN_OF]
    for name in COLUMNS:
        if names.count(name) > 1:
            raise InputError(f"two columns are called {name}. Remove or rename one.")
    for name in REQUIRED_COLUMNS:
        if name in names:
            continue
        advice = f"Its first row should be {','.join(COLUMNS)}."
        if any(names) and (match := nearest(name, others)):
            advice = f"Rename {shown(match)} if that is the one."
        raise InputError(
            f"there is no column {name}; a table needs {listed(REQUIRED_COLUMNS, 'and')}. {advice}"
        )
    if "cost" not in names:
        _check_costs_are_left_out(others)
    return {name: names.index(name) for name in COLUMNS if name in names}


def _check_costs_are_left_out(other_headings: Sequence[str]) -> None:
    """Refuse a heading that looks like the costs, which would otherwise silently become 0."""
    for heading in other_headings:
        if _resembles(heading, "reward"):
            raise InputError(
                f"there is no column cost, but there is {shown(heading)}. Turn rewards into costs "
                "by changing their sign, and call the column cost."
            )
        if _resembles(heading, "cost"):
            raise InputError(
                f"there is no column cost. Rename {shown(heading)} if that is the one, or else "
                "remove it, and every cost is 0."
            )
    if other_headings:
        warn(
            log,
            "The table has no column cost, so every cost is 0. If %s holds the costs, rename it.",
            listed(map(shown, other_headings[:6])),
        )


def _resembles(heading: str, word: str) -> bool:
    folded = _folded(heading)
    return word in folded or difflib.SequenceMatcher(None, folded, word).ratio() >= _SIMILAR


def transitions_of(
    names: dict[str, pa.Array],
    numbers: dict[str, Array],
    rows: Array,
    known_states: Sequence[str] = (),
    known_actions: Sequence[str] = (),
) -> TransitionRows:
    """The transitions in a file's columns, with states and actions numbered.

    `names` and `numbers` hold the columns of text and of numbers, by their headings. `rows` has
    each entry's row in the file, for messages. The known states and actions are numbered first.
    """
    state_columns = [names["state"], names["next_state"]]
    states, (state, next_state) = _index_names(state_columns, rows, known_states)
    actions, (action,) = _index_names([names["action"]], rows, known_actions)
    return TransitionRows(
        states=states,
        actions=actions,
        state=state,
        action=action,
        next_state=next_state,
        probability=numbers["probability"],
        cost=numbers.get("cost", np.zeros(len(rows))),
        rows=rows,
    )


def _index_names(
    columns: list[pa.Array], rows: Array, known: Sequence[str]
) -> tuple[list[str], list[Array]]:
    """The names in order of appearance after the known ones, and each entry's index among them."""
    encoded = [column.dictionary_encode() for column in columns]
    codes = [column.indices.to_numpy() for column in encoded]
    distinct = [list(map(canonical, column.dictionary.to_pylist())) for column in encoded]
    for names, entries in zip(distinct, codes, strict=True):
        _check_names(names, entries, rows)
    if not known:  # a spreadsheet may have saved the state 1 as 1.0 in one of the columns
        distinct = unify_spellings(distinct)
    index = {name: i for i, name in enumerate(known)}
    indices = [
        np.array([index.setdefault(name, len(index)) for name in names], np.int64)
        for names in distinct
    ]
    warn_of_lookalikes(index)
    return list(index), [table[entries] for table, entries in zip(indices, codes, strict=True)]


def _check_names(names: list[str], entries: Array, rows: Array) -> None:
    """Refuse an empty or broken name. `entries` has each row's index among the distinct names."""
    for code, name in enumerate(names):
        if name and "\n" not in name:
            continue
        row = rows[(entries == code).argmax()]
        if not name:
            raise InputError(f"row {row} has an empty name. Fill it in, or remove the row.")
        raise InputError(
            f"row {row}: the name {shown(name)} has a line break in it. Write it on one line."
        )
