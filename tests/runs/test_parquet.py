import io

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from jcc_dist.runs.parquet import parquet_of


def test_columns_are_those_that_arrow_would_make():
    rng = np.random.default_rng(0)
    columns = {kind: rng.integers(0, 2, (11, 2)).astype(kind)[:, 1] for kind in "?Blfd"}
    columns["text"] = np.array(["", "λ", "a b", *"12345678"])
    assert pq.read_table(io.BytesIO(parquet_of(columns))) == pa.table(columns)


def test_rows_may_have_gaps():
    rows = [
        {"whole": 1, "mixed": 1, "none": None, "flag": None, "text": None, "list": [1, 2]},
        {"whole": None, "mixed": 2.5, "none": None, "flag": True, "text": "λ", "list": None},
    ]
    assert pq.read_table(io.BytesIO(parquet_of(rows))) == pa.Table.from_pylist(rows)
    assert pq.read_table(io.BytesIO(parquet_of([]))).num_rows == 0
