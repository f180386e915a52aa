"""A regular grid over a world's bounds.

A cell includes its lower edge. The last cell along an axis includes its upper edge too.
"""

import math
from typing import NamedTuple

import numpy as np

from jcc_dist.errors import InputError
from jcc_dist.jit import compiled, inlined
from jcc_dist.numeric import Array, frozen
from jcc_dist.problem.continuous.world import World

EDGE = 1e-9  # in cells: 0.6 / 0.2 must fall in cell 3, whatever the rounding
INSET = 1e-7  # in cells: a point so far inside an edge is in the cell, whatever the rounding
MAX_CELLS = 2**29  # so that a few copies of the grid can be numbered with 32-bit integers


class TooCoarseError(InputError):
    """A uniform grid cannot resolve the job. Refinement may still solve it."""


class Grid(NamedTuple):
    """Each array has one entry for each axis. Cells are numbered with the last axis fastest."""

    low: Array  # the bounds
    high: Array
    size: Array  # of a cell
    shape: Array  # the number of cells
    periodic: Array  # whether the axis wraps round

    @property
    def cells(self) -> int:
        return math.prod(self.shape.tolist())

    @property
    def strides(self) -> Array:
        """For each axis, the difference between the numbers of two neighbouring cells."""
        return np.r_[np.cumprod(self.shape[:0:-1])[::-1], 1]

    def boxes(self, cells: Array) -> tuple[Array, Array]:
        """The lower and upper corners of these cells, each (cells, axes), within the bounds."""
        low = np.empty((len(cells), len(self.shape)))
        high = np.empty_like(low)
        _fill_boxes(self, frozen(cells, np.int64), low, high)
        return low, high

    def locate(self, x: Array) -> Array:
        """For each row of x, the cell that holds it, or the nearest one."""
        cells = np.empty(len(x), np.int64)
        _locate_all(self, frozen(x, float), cells)
        return cells


@compiled
def _fill_boxes(grid: Grid, cells: Array, low: Array, high: Array) -> None:
    for n in range(len(cells)):
        rest = cells[n]
        for axis in range(len(grid.shape) - 1, -1, -1):
            rest, index = divmod(rest, grid.shape[axis])
            low[n, axis] = grid.low[axis] + index * grid.size[axis]
            high[n, axis] = min(low[n, axis] + grid.size[axis], grid.high[axis])


@inlined
def locate(grid: Grid, x: Array) -> int:
    """The flat index of the cell that holds x, or of the nearest one."""
    cell = 0
    for axis in range(len(x)):
        position = (x[axis] - grid.low[axis]) / grid.size[axis] + EDGE
        if grid.periodic[axis]:
            position %= grid.shape[axis]
        cell = cell * grid.shape[axis] + int(min(max(position, 0.0), grid.shape[axis] - 1.0))
    return cell


@compiled
def _locate_all(grid: Grid, x: Array, cells: Array) -> None:
    for n in range(len(x)):
        cells[n] = locate(grid, x[n])


def make_grid(world: World, cell: float | list[float] | None) -> Grid:
    """The grid with cells of this size. On a periodic axis they shrink to divide the period."""
    low, high = world.bounds.T
    assert cell is not None, "the defaults come first"
    counts = np.maximum(1, np.ceil((high - low) / cell - EDGE))
    if counts.prod() > MAX_CELLS:
        raise InputError(
            f"grid.cell = {cell} makes {counts.prod():.2g} cells, and the limit is "
            f"{MAX_CELLS:.1g}. Use larger cells, or `jcc train`, which needs no grid."
        )
    size = np.where(world.periodic, (high - low) / counts, cell)
    return Grid(
        low=frozen(low, float),
        high=frozen(high, float),
        size=frozen(size, float),
        shape=frozen(counts, np.int64),
        periodic=frozen(world.periodic, bool),
    )
