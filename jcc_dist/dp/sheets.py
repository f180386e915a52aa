"""Smoothing and its transpose within each sheet of the lattice: along all axes but the first.

A sheet is smoothed along the second axis, then each of the resulting slices along the third, and so
on, depth first. So a slice is still in the cache when it is next read, and one with no node in the
footprint is skipped with all that would come of it.

A *block* of an axis is the lines that agree on all axes before it. The blocks of the second axis
are the sheets, and those of the last are single lines.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jcc_dist.abstraction.kernels.bands import Bands
from jcc_dist.abstraction.kernels.footprint import Footprint
from jcc_dist.dp.band_product import Rows, multiply
from jcc_dist.dp.following import Following
from jcc_dist.dp.strips import VALUES_PER_THREAD, thread_buffer
from jcc_dist.jit import compiled_without_allocating, inlined
from jcc_dist.numeric import Array, frozen
from jcc_dist.threads import Threads


class Sheets(NamedTuple):
    """Some consecutive sheets of a footprint, in the two forms between which they are turned."""

    footprint: Footprint
    first: int  # the first of them
    stop: int
    columns: int
    cells: Array  # (axes,) the window's shape
    by_cell: Array  # (sheets, the places in a row of the window, columns), flattened
    by_node: Array  # flat: node n has its columns from origin + n · pitch on
    origin: int
    pitch: int


class _Slices(NamedTuple):
    """One thread's results along the axes between the first and the last, for a block of each."""

    array: Array
    start: Array  # (axes,) of each axis's results in the array
    pitch: Array  # (axes,) the values for one index on an axis: later axes' cells times columns


def smooth_sheets(bands: Bands, sheets: Sheets, scratch: Following, threads: Threads) -> None:
    """Compute `by_node` from `by_cell`."""
    _share(partial(_smooth, bands), sheets, scratch, threads)


def spread_sheets(bands: Bands, sheets: Sheets, scratch: Following, threads: Threads) -> None:
    """With the transposed bands, compute `by_cell` from `by_node`, which is left as 0."""
    _share(partial(_spread, bands), sheets, scratch, threads)


def _share(kernel: partial[None], sheets: Sheets, scratch: Following, threads: Threads) -> None:
    pitch = np.cumprod([sheets.columns, *sheets.cells[:0:-1]])[::-1]
    start = np.cumsum([0, 0, *(sheets.footprint.shape * pitch)[1:-1]])

    def work(low: int, high: int) -> None:
        array = thread_buffer(scratch, "slices", int(start[-1]))
        slices = _Slices(array, frozen(start), frozen(pitch))
        kernel(sheets, slices, sheets.first + low, sheets.first + high)

    threads.share(work, sheets.stop - sheets.first, 1 + VALUES_PER_THREAD // int(pitch[0]))


@compiled_without_allocating
def _smooth(bands: Bands, sheets: Sheets, slices: _Slices, start: int, stop: int) -> None:
    """Smooth the sheets [start, stop). A block's turn comes with its first line that has nodes."""
    footprint = sheets.footprint
    previous = -1
    for line in range(start * footprint.stride[0], stop * footprint.stride[0]):
        if _is_empty(footprint, line, 1):
            continue
        for axis in range(1, len(footprint.shape)):
            lines = footprint.stride[axis - 1]
            block = line // lines
            if previous < block * lines:
                cells = _cells_of(sheets, slices, axis, block)
                nodes = _nodes_of(sheets, slices, axis, block)
                multiply(bands, axis, cells, nodes, slices.pitch[axis])
        previous = line


@compiled_without_allocating
def _spread(bands: Bands, sheets: Sheets, slices: _Slices, start: int, stop: int) -> None:
    """Spread the sheets [start, stop). A block's turn comes after its last line.

    The slices are cleared once read, so that a block which is skipped leaves 0 in them.
    """
    footprint = sheets.footprint
    for line in range(start * footprint.stride[0], stop * footprint.stride[0]):
        for axis in range(len(footprint.shape) - 1, 0, -1):
            lines = footprint.stride[axis - 1]
            if (line + 1) % lines:
                break
            if not _is_empty(footprint, line + 1 - lines, lines):
                nodes = _nodes_of(sheets, slices, axis, line // lines)
                cells = _cells_of(sheets, slices, axis, line // lines)
                multiply(bands, axis, nodes, cells, slices.pitch[axis])
                _clear(nodes, slices.pitch[axis])
            elif axis == 1:
                _clear(_cells_of(sheets, slices, axis, line // lines), slices.pitch[axis])


@inlined
def _cells_of(sheets: Sheets, slices: _Slices, axis: int, block: int) -> Rows:
    """A block's values by the cells of its axis: one row of the results along the axis before."""
    if axis == 1:
        array = sheets.by_cell
        origin = (block - sheets.first) * slices.pitch[0]
    else:
        array = slices.array
        node = block % sheets.footprint.shape[axis - 1]
        origin = slices.start[axis - 1] + node * slices.pitch[axis - 1]
    return Rows(array, origin, slices.pitch[axis], 0, sheets.cells[axis])


@inlined
def _nodes_of(sheets: Sheets, slices: _Slices, axis: int, block: int) -> Rows:
    """A block's values by the nodes of its axis, from the first to the last that is not empty."""
    footprint = sheets.footprint
    if axis == len(footprint.shape) - 1:
        origin = sheets.origin + footprint.origin[block] * sheets.pitch
        first: Any = np.int64(footprint.low[block])
        stop = first + footprint.start[block + 1] - footprint.start[block]
        return Rows(sheets.by_node, origin, sheets.pitch, first, stop)
    line = block * footprint.stride[axis - 1]
    lines = footprint.stride[axis]
    first = 0
    stop = footprint.shape[axis]
    while _is_empty(footprint, line + first * lines, lines):
        first += 1
    while _is_empty(footprint, line + (stop - 1) * lines, lines):
        stop -= 1
    return Rows(slices.array, slices.start[axis], slices.pitch[axis], first, stop)


@inlined
def _is_empty(footprint: Footprint, line: int, lines: int) -> bool:
    """Whether so many lines, from this one on, have no node."""
    return bool(footprint.start[line] == footprint.start[line + lines])


@inlined
def _clear(rows: Rows, width: int) -> None:
    for i in range(rows.first, rows.stop):
        row = rows.array[rows.origin + i * rows.pitch :]
        for j in range(width):
            row[j] = 0
