"""A `LookupPolicy` without loss: each state's row of actions as runs, with equal rows shared."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from jcc_dist.embedded.laws.situations import COLUMN, LAYER, PLACE, Situations
from jcc_dist.embedded.program import Part
from jcc_dist.embedded.text import integers
from jcc_dist.numeric import Array

ENTRIES_AT_ONCE = 2**22  # of a table of actions, which may be far larger than the memory
# A run of columns that have one decision. Its `end` is the last of them.
_RUN = np.dtype([("end", np.int32), ("decision", np.int64)])


def row_parts(situations: Situations, room: int, function: str = "decide") -> list[Part] | None:
    """The parts that give the policy's own actions, or None if they clearly do not fit."""
    row_numbers: dict[bytes, int] = {}
    slice_numbers: dict[bytes, int] = {}
    step_slice = np.zeros(situations.shape[:LAYER], np.int64)
    least_bytes = 0
    for k, table in np.ndindex(step_slice.T.shape):
        entries = []
        for row in _rows(situations, table, k):
            if row not in row_numbers:
                row_numbers[row] = len(row_numbers)
                least_bytes += 2 * (len(row) // _RUN.itemsize - 1)
            entries.append(row_numbers[row])
        key = np.array(entries, np.int32).tobytes()
        if key not in slice_numbers:
            slice_numbers[key] = len(slice_numbers)
            least_bytes += len(entries)
        step_slice[table, k] = slice_numbers[key]
        if least_bytes > room:
            return None

    slices = np.frombuffer(b"".join(slice_numbers), np.int32).reshape(len(slice_numbers), -1)
    runs = np.frombuffer(b"".join(row_numbers), _RUN)
    decisions, run_decision = np.unique(runs["decision"], return_inverse=True)
    tables: dict[str, Array] = {"step_slice": step_slice, "slice_entry": run_decision[slices]}
    if len(runs) > len(row_numbers):  # some action depends on the column
        tables |= {
            "slice_entry": slices,
            "first_run": np.cumsum([0, *map(len, row_numbers)]) // _RUN.itemsize,
            "run_end": runs["end"],
            "run_decision": run_decision,
        }
    tables = {name: integers(table) for name, table in tables.items()}
    return [
        situations.part(sees_failure=True),
        Part("rows.c", code_bytes=256, tables=tables, values={}),
        situations.decisions_part(decisions, function),
        *situations.surcharge_parts(),
    ]


def _rows(situations: Situations, table: int, k: int) -> Iterator[bytes]:
    """The runs of each layer and place in turn, in one table at step k."""
    shape = situations.shape
    all_rows = situations.rows_of(np.arange(shape[LAYER] * math.prod(shape[PLACE:])))
    columns = _possible_columns(situations, table, k)
    ends = np.r_[columns[:-1], shape[COLUMN] - 1]  # the same last one lets steps share their rows
    at_once = max(ENTRIES_AT_ONCE // len(columns), 1)
    for rows in np.split(all_rows, range(at_once, len(all_rows), at_once)):
        actions = situations.policy.read(table, k)[rows[:, None], columns]
        is_end = np.ones(actions.shape, bool)
        is_end[:, :-1] = actions[:, :-1] != actions[:, 1:]
        owner, position = np.nonzero(is_end)
        runs = np.empty(len(owner), _RUN)
        runs["end"] = ends[position]
        runs["decision"] = situations.decisions(k, rows[owner], actions[owner, position])
        content = runs.tobytes()
        offsets = np.r_[0, np.cumsum(is_end.sum(axis=1))] * _RUN.itemsize
        yield from (content[first:end] for first, end in pairwise(offsets.tolist()))


def _possible_columns(situations: Situations, table: int, k: int) -> Array:
    """The columns of a table in which a member can be at step k, in rising order."""
    arrays = situations.policy.arrays
    dearest = arrays["charges"].max(axis=1).astype(np.int64) + np.max(arrays.get("surcharges", 0))
    most_spent = dearest[arrays["charge_row"][:k]].sum()
    columns = [np.zeros(1, np.int64)] if table not in arrays["members"][:, 0] else []
    for own_table, column, stride in arrays["members"]:
        if own_table == table:
            lowest = max(column - most_spent // stride, 0) if stride else column
            columns.append(np.arange(lowest, column + 1))
    return np.unique(np.concatenate(columns))
