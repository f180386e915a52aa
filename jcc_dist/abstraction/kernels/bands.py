"""The band matrices P(cell | node), one for each axis, and their packing for compiled code."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jcc_dist.abstraction.kernels.lattice import Lattice, cell_masses
from jcc_dist.jit import compiled
from jcc_dist.numeric import Array, frozen

GROUP = 4  # the rows of a band that the compiled product computes together


class Band(NamedTuple):
    """A sparse matrix as a list of its entries. Its rows and columns need not count from 0."""

    rows: range
    columns: range
    row: Array  # (entries,)
    column: Array
    weight: Array

    @classmethod
    def identity(cls, indices: range) -> "Band":
        diagonal = np.arange(indices.start, indices.stop)
        return cls(indices, indices, diagonal, diagonal, np.ones(len(indices)))

    def transposed(self) -> "Band":
        return Band(self.columns, self.rows, self.column, self.row, self.weight)

    def in_rows(self, rows: range) -> "Band":
        """Only these rows, and the span of the columns in which they have entries."""
        kept = (rows.start <= self.row) & (self.row < rows.stop)
        column = self.column[kept]
        columns = span(column) or self.columns[:0]
        return Band(rows, columns, self.row[kept], column, self.weight[kept])


class Bands(NamedTuple):
    """A band for each axis, in groups of `GROUP` rows. Rows and columns count from 0.

    Group g of an axis has the number i = first_group[axis] + g. Then weight[start[i] + t, r] is the
    entry in the row GROUP · g + r and the column first_column[i] + t.
    """

    first_group: Array  # (axes + 1,)
    first_column: Array  # (groups,)
    start: Array  # (groups + 1,)
    weight: Array  # (the columns of all groups, GROUP)

    @classmethod
    def of(cls, bands: Sequence[Band]) -> "Bands":
        first_group = np.cumsum([0, *(math.ceil(len(band.rows) / GROUP) for band in bands)])
        rows = [band.row - band.rows.start + GROUP * first_group[i] for i, band in enumerate(bands)]
        group, row_in_group = np.divmod(np.concatenate(rows), GROUP)
        column = np.concatenate([band.column - band.columns.start for band in bands])

        first_column = np.full(first_group[-1], column.max(initial=0))
        end_column = np.zeros_like(first_column)
        np.minimum.at(first_column, group, column)
        np.maximum.at(end_column, group, column + 1)
        start = np.r_[0, np.cumsum((end_column - first_column).clip(0))]

        weight = np.zeros((start[-1], GROUP))
        entry = start[group] + column - first_column[group]
        weight[entry, row_in_group] = np.concatenate([band.weight for band in bands])
        return cls(frozen(first_group), frozen(first_column), frozen(start), frozen(weight))

    def columns_read(self, rows: range) -> range:
        """The columns that some rows of the first axis's band read."""
        groups = np.arange(rows.start // GROUP, math.ceil(rows.stop / GROUP))
        first = self.first_column[groups]
        last = first + self.start[groups + 1] - self.start[groups] - 1
        return span(np.r_[first[first <= last], last[first <= last]])


def span(indices: Array) -> range:
    """The smallest range that holds all these indices."""
    return range(indices.min(), indices.max() + 1) if len(indices) else range(0)


def noise_bands(lattice: Lattice, box: Sequence[range], outside: bool) -> list[Band]:
    """For each axis of a box of nodes, the band whose rows are the nodes and columns the cells.

    On a quiet axis the nodes are the cells. On a smooth one, the mass out of bounds is dropped
    unless `outside`.
    """
    return [
        _smoothing(lattice, axis, nodes, outside)
        if axis < len(lattice.smooth) and lattice.smooth[axis]
        else Band.identity(nodes)
        for axis, nodes in enumerate(box)
    ]


def _smoothing(lattice: Lattice, axis: int, nodes: range, outside: bool) -> Band:
    cells = int(lattice.cells[axis])
    periodic = lattice.periodic[axis]
    taps = int(2 * lattice.reach[axis]) + 3
    x = lattice.origin[axis] + lattice.spacing[axis] * np.arange(nodes.start, nodes.stop)
    first = np.empty(len(nodes), np.int64)
    masses = np.zeros((len(nodes), taps if periodic else min(taps, cells + 2)))
    _fill_masses(lattice, axis, x, first, masses)

    node, tap = np.nonzero(masses)
    cell = first[node] + tap
    kept = ((cell >= 0) & (cell < cells)) | outside | periodic
    reached = span(cell[kept]) or range(1)
    return Band(nodes, reached, nodes.start + node[kept], cell[kept], masses[node, tap][kept])


@compiled
def _fill_masses(lattice: Lattice, axis: int, x: Array, first: Array, masses: Array) -> None:
    """For a node at each x, write the first cell that it reaches, and the masses from there on."""
    for node in range(len(x)):
        first[node], _ = cell_masses(lattice, axis, x[node], masses[node])
