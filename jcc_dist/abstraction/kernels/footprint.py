"""The *footprint*: the nodes of the lattice that some pair reads. No others are computed or held.

A coupled system maps the grid to a thin, slanted part of the box round its means. The more axes
there are, the smaller that part is.

A *sheet* is the nodes with one index on the first axis, and a *line* those that differ only on the
last. The footprint has one range of nodes in each line, and numbers them line after line. A grid
of one axis gets a second of length 1, so that it has both.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jcc_dist.abstraction.kernels.lattice import Lattice
from jcc_dist.jit import compiled
from jcc_dist.numeric import Array, frozen

NOWHERE = np.iinfo(np.int32).max  # the lowest node of a line that has none


class Lines(NamedTuple):
    """The lines of a footprint that are not empty: a short form, to send to other tiles."""

    box: list[range]
    line: Array  # their numbers in the box
    low: Array  # the first node in each, within the box
    length: Array


class Footprint(NamedTuple):
    """Some nodes of a *box*, which is a range of nodes on each axis. Indices count within it."""

    first: Array  # (axes,) the box's first node; on a quiet axis, its first cell
    shape: Array  # (axes,) of the box
    stride: Array  # (axes,) between the numbers of neighbouring lines; 1 on the last axis
    low: Array  # (lines,) the index on the last axis of the line's first node
    start: Array  # (lines + 1,) how many nodes come before the line
    origin: Array  # (lines,) add an index on the last axis to get that node's number

    @classmethod
    def of(cls, box: Sequence[range], low: Array, high: Array) -> "Footprint":
        """The nodes from `low` to below `high` in each line of a box."""
        shape = [len(nodes) for nodes in box]
        if shape[-1] == 1:  # so that a grid of one axis can read all its nodes as a single line
            low = np.zeros_like(low)
            high = np.ones_like(high)
        start = np.r_[0, np.cumsum((high - low).clip(0), dtype=np.int64)]
        return cls(
            first=frozen([nodes.start for nodes in box], np.int64),
            shape=frozen(shape, np.int64),
            stride=frozen(np.cumprod([1, 1, *shape[-2:0:-1]])[::-1], np.int64),
            low=frozen(low.ravel()),
            start=frozen(start),
            origin=frozen(start[:-1] - low.ravel()),
        )

    @property
    def box(self) -> list[range]:
        return [range(first, first + n) for first, n in zip(self.first, self.shape, strict=True)]

    @property
    def nodes(self) -> int:
        return int(self.start[-1])

    @property
    def sheet_start(self) -> Array:
        """How many nodes come before each sheet, and after them the total."""
        return self.start[:: self.stride[0]]

    def nodes_in(self, sheets: range) -> range:
        """The numbers of the nodes in some sheets."""
        return range(self.sheet_start[sheets.start], self.sheet_start[sheets.stop])

    def lines(self) -> Lines:
        length = np.diff(self.start).astype(np.int32)
        line = np.flatnonzero(length)
        return Lines(self.box, line, self.low[line], length[line])


def footprint_of(lattice: Lattice, position: Array, extremes: Array) -> Footprint:
    """The nodes that pairs read from their `position`, (cells, actions, axes).

    `extremes` is (2, axes): the lowest and the highest position of any allowed pair.
    """
    offset, width = lattice.neighbourhood
    bounded = ~lattice.smooth & ~lattice.periodic  # one cell on each side stands for all beyond
    lowest = np.where(bounded, -1, -NOWHERE)
    highest = np.where(bounded, lattice.cells, NOWHERE)
    first, last = ((extremes >> lattice.bits) + offset).clip(lowest, highest)
    last = np.minimum(last + width - 1, highest)
    box = [range(low, high + 1) for low, high in zip(first, last, strict=True)]
    if len(box) == 1:
        nowhere = np.zeros(len(box[0]), np.int32)
        return Footprint.of([*box, range(1)], nowhere, nowhere)

    # Mark each pair's lowest corner, and then widen the marks along each axis in turn.
    low, high = _no_nodes(box)
    _mark_corners(
        position=position.reshape(-1, len(box)),
        forbidden=lattice.forbidden,
        bits=lattice.bits,
        offset=offset - first,
        shape=last + 1 - first,
        low=low.reshape(-1),
        high=high.reshape(-1),
    )
    high[:] = np.minimum(high + width[-1] - 1, len(box[-1]))
    for axis in range(len(box) - 1):
        for ends, widest in ((low, np.minimum), (high, np.maximum)):
            along = np.moveaxis(ends, axis, 0)
            for _ in range(width[axis] - 1):
                along[1:] = widest(along[1:], along[:-1])
    return Footprint.of(box, low, high)


def union(parts: Sequence[Lines]) -> Footprint:
    """The smallest footprint that holds all of these."""
    axes = zip(*(part.box for part in parts), strict=True)
    box = [range(min(r.start for r in axis), max(r.stop for r in axis)) for axis in axes]
    low, high = _no_nodes(box)
    for part in parts:
        *shifts, along = (own.start - whole.start for own, whole in zip(part.box, box, strict=True))
        indices = np.unravel_index(part.line, [len(nodes) for nodes in part.box[:-1]])
        lines = tuple(index + shift for index, shift in zip(indices, shifts, strict=True))
        low[lines] = np.minimum(low[lines], part.low + along)
        high[lines] = np.maximum(high[lines], part.low + part.length + along)
    return Footprint.of(box, low, high)


def _no_nodes(box: Sequence[range]) -> tuple[Array, Array]:
    """The `low` and `high` of a footprint in which every line is empty."""
    lines = [len(nodes) for nodes in box[:-1]]
    return np.full(lines, NOWHERE, np.int32), np.zeros(lines, np.int32)


@compiled
def _mark_corners(
    position: Array, forbidden: int, bits: int, offset: Array, shape: Array, low: Array, high: Array
) -> None:
    """Extend the lines to the first node that each pair reads. `position` is (pairs, axes)."""
    for pair in range(len(position)):
        if position[pair, 0] == forbidden:
            continue
        line = 0
        index = 0
        for axis in range(len(shape)):
            line = line * shape[axis - 1] + index
            index = min(max((int(position[pair, axis]) >> bits) + offset[axis], 0), shape[axis] - 1)
        low[line] = min(low[line], index)
        high[line] = max(high[line], index + 1)
