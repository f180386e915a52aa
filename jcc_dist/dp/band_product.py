"""The product of one axis's band with a matrix, of which smoothing and its transpose consist.

Each sum runs over ascending columns of the band, and a zero weight adds exactly nothing. So no
result depends on which other rows are computed with it, nor on the width of a vector.
"""

from typing import Any, NamedTuple

from jcc_dist.abstraction.kernels.bands import GROUP, Bands
from jcc_dist.dp.vectors import fma, lanes_of, load, splat, store, store_first
from jcc_dist.jit import inlined
from jcc_dist.numeric import Array


class Rows(NamedTuple):
    """The rows [first, stop) of a matrix, whose entry (i, j) is array[origin + i · pitch + j]."""

    array: Array  # flat, with a vector's room after its end
    origin: int
    pitch: int
    first: int
    stop: int


@inlined
def multiply(bands: Bands, axis: int, source: Rows, out: Rows, width: int) -> None:
    """Write out = band @ source, in `width` columns. Rows that the source lacks count as 0.

    It takes a strip one vector wide, and in that a group of rows at a time, so that each loaded
    vector feeds four sums in registers.
    """
    zero = splat(0.0, load(out.array, 0))
    for column in range(0, width, lanes_of(out.array)):
        for row in range(out.first // GROUP * GROUP, out.stop, GROUP):
            group = bands.first_group[axis] + row // GROUP
            to_entry = bands.start[group] - bands.first_column[group]
            first = max(source.first, bands.first_column[group])
            stop = min(source.stop, bands.start[group + 1] - to_entry)
            weight = bands.weight[first + to_entry :]
            at = source.origin + first * source.pitch + column
            a = b = c = d = zero
            for tap in range(stop - first):
                vector = load(source.array, at)
                a = fma(weight[tap, 0], vector, a)
                b = fma(weight[tap, 1], vector, b)
                c = fma(weight[tap, 2], vector, c)
                d = fma(weight[tap, 3], vector, d)
                at += source.pitch
            _write(out, row, column, width, a)
            _write(out, row + 1, column, width, b)
            _write(out, row + 2, column, width, c)
            _write(out, row + 3, column, width, d)


@inlined
def _write(out: Rows, row: int, column: int, width: int, vector: Any) -> None:
    """Write as much of a vector as lies within the rows and the width."""
    if not out.first <= row < out.stop:
        return
    at = out.origin + row * out.pitch + column
    if width - column >= lanes_of(out.array):
        store(out.array, at, vector)
    else:
        store_first(out.array, at, vector, width - column)
