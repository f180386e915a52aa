"""A regular grid over a world's bounds. A cell holds its lower edge, the last its upper too."""

import math
from typing import NamedTuple

import numpy as np

from jcc_dist.errors import InputError
from jcc_dist.jit import compiled, inlined
from jcc_dist.numeric import Array, frozen
from jcc_dist.problem.continuous.world import World

EDGE = 1e-9  # in cells: 0.6 / 0.2 must fall in cell 3, whatever the rounding
MOST_CELLS = 2**29


class Grid(NamedTuple):
    low: Array
    high: Array
    size: Array
    shape: Array
    periodic: Array

    @property
    def cells(self) -> int:
        return math.prod(self.shape.tolist())

    def boxes(self, cells: Array) -> tuple[Array, Array]:
        """Each cell's corners. The last along an axis ends at the bounds."""
        index = np.stack(np.unravel_index(cells, self.shape), axis=-1)
        low = self.low + index * self.size
        return low, np.minimum(low + self.size, self.high)

    def locate(self, x: Array) -> Array:
        cells = np.empty(len(x), np.int64)
        _locate_all(self, frozen(x, float), cells)
        return cells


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
    low, high = world.bounds.T
    assert cell is not None, "the defaults come first"
    counts = np.maximum(1, np.ceil((high - low) / cell - EDGE))
    if counts.prod() > MOST_CELLS:
        raise InputError(
            f"grid.cell = {cell} makes {counts.prod():.2g} cells, and the limit is "
            f"{MOST_CELLS:.1g}. Use larger cells, or `jcc train`, which needs no grid."
        )
    size = np.where(world.periodic, (high - low) / counts, cell)
    return Grid(
        frozen(low, float),
        frozen(high, float),
        frozen(size, float),
        frozen(counts, np.int64),
        frozen(world.periodic, bool),
    )
