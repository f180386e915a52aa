"""Rows or columns as a Parquet file."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from jcc_dist.numeric import Array

Table = Sequence[Mapping[str, Any]] | Mapping[str, Array]


def parquet_of(table: Table) -> bytes:
    if isinstance(table, Mapping):
        columns = {key: _column(np.asarray(values)) for key, values in table.items()}
    else:
        keys = dict.fromkeys(key for row in table for key in row)
        columns = {key: _column_with_gaps([row.get(key) for row in table]) for key in keys}
    buffer = io.BytesIO()
    pq.write_table(pa.table(columns), buffer)
    return buffer.getvalue()


def _column_with_gaps(values: list[Any]) -> Any:
    given = [value for value in values if value is not None]
    if not given:
        return pa.nulls(len(values))
    if not all(map(np.isscalar, given)):
        return pa.array(values)
    filled = np.array([given[0] if value is None else value for value in values])
    return _column(filled, valid=_bits([value is not None for value in values]))


def _column(values: Array, valid: Any = None) -> Any:
    """From buffers, as pa.array first imports pandas: a tenth of a small job's time."""
    if values.dtype.kind == "U":
        texts = [text.encode() for text in values.tolist()]
        data = [np.cumsum([0, *map(len, texts)], dtype=np.int32), b"".join(texts)]
    elif values.dtype.kind in "biuf" and values.ndim == 1:
        data = [_bits(values) if values.dtype == bool else np.ascontiguousarray(values)]
    else:
        return pa.array(values)
    buffers = [valid and pa.py_buffer(valid), *map(pa.py_buffer, data)]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def _bits(flags: Any) -> bytes:
    return np.packbits(flags, bitorder="little").tobytes()
