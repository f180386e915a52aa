"""The *window*: the box of cells that the noise reaches from some nodes of the lattice.

It may reach beyond the bounds, or wrap round a periodic axis. So it has *places*, numbered with the
last axis fastest, of which several may stand for one cell.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from jcc_dist.abstraction.entering import OUTSIDE, Mixtures
from jcc_dist.abstraction.grid import Grid
from jcc_dist.abstraction.layout import Layout
from jcc_dist.jit import inlined
from jcc_dist.numeric import Array, frozen


class Stretches(NamedTuple):
    """A window's places, in *stretches* of consecutive cells that are all of one kind."""

    start: Array  # (stretches + 1,) the first place
    cell: Array  # (stretches,) the first cell, or the nearest one if it is out of bounds
    kind: Array  # (stretches,) as in `entering`; OUTSIDE if it is out of bounds
    mixtures: Mixtures  # the outcomes of entering each kind


class Window(NamedTuple):
    """A box of cells, and what entering each of them does."""

    grid: Grid
    box: list[range]
    stretches: Stretches
    kinds: Array  # of all the grid's cells
    leads: Array  # (statuses, outcomes), see Statuses
    outside: bool  # whether what leaves the bounds is kept

    @classmethod
    def of(cls, layout: Layout, box: list[range]) -> "Window":
        """The window for the move from the layout's step."""
        kinds, mixtures = layout.entering
        return cls(
            grid=layout.grid,
            box=box,
            stretches=_stretches(layout.grid, box, kinds, mixtures),
            kinds=kinds,
            leads=frozen(layout.statuses.leads(layout.k + 1), np.int64),
            outside=layout.statuses.keeps_failed,
        )

    def at(self, layout: Layout) -> "Window":
        """The same box for the move of another step."""
        return Window.of(layout, self.box)

    def on(self, box: list[range]) -> "Window":
        """Another box for the same move."""
        stretches = _stretches(self.grid, box, self.kinds, self.stretches.mixtures)
        return self._replace(box=box, stretches=stretches)

    @property
    def shape(self) -> Array:
        return frozen([len(cells) for cells in self.box], np.int64)

    @property
    def row_places(self) -> int:
        """The number of places with one index on the first axis."""
        return math.prod(map(len, self.box[1:]))

    @property
    def rows(self) -> Array:
        """The grid's row for each index on the first axis."""
        return cells_along(self.grid, 0, self.box[0])

    @property
    def repeats_in_rows(self) -> bool:
        """Whether two places of one row stand for the same cell."""
        along = [cells_along(self.grid, i, self.box[i]) for i in range(1, len(self.grid.shape))]
        return any(len(np.unique(cells)) < len(cells) for cells in along)


@inlined
def stretch_of(stretches: Stretches, place: int) -> int:
    """The stretch that holds a place, found by bisection."""
    low = 0
    high = len(stretches.cell)
    while high - low > 1:
        middle = (low + high) // 2
        if stretches.start[middle] <= place:
            low = middle
        else:
            high = middle
    return low


def cells_along(grid: Grid, axis: int, indices: range) -> Array:
    """The grid's index for each of these on an axis: wrapped round, or else the nearest."""
    index = np.arange(indices.start, indices.stop)
    count = int(grid.shape[axis])
    return index % count if grid.periodic[axis] else index.clip(0, count - 1)


def _stretches(grid: Grid, box: Sequence[range], kinds: Array, mixtures: Mixtures) -> Stretches:
    offsets: list[Array] = []  # for each axis, what its index adds to a cell's number
    beyond: list[Array] = []  # and whether that index is out of bounds
    for axis, stride in enumerate(grid.strides):
        inside = cells_along(grid, axis, box[axis])
        offsets.append((inside * stride).astype(np.int32))
        beyond.append((inside != np.array(box[axis])) & ~grid.periodic[axis])
    cell = reduce(np.add.outer, offsets).ravel()
    kind = kinds[cell]
    kind[reduce(np.logical_or.outer, beyond).ravel()] = OUTSIDE

    begins = np.ones(len(cell) + 1, bool)
    begins[1:-1] = (np.diff(cell) != 1) | (kind[1:] != kind[:-1])
    start = np.flatnonzero(begins)
    return Stretches(frozen(start), frozen(cell[start[:-1]]), frozen(kind[start[:-1]]), mixtures)
