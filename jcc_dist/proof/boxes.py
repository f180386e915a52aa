"""The cells of a grid as boxes, a little smaller or larger so that rounding cannot matter."""

from collections.abc import Sequence

import numpy as np

from jcc_dist.abstraction.grid import EDGE, Grid
from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.world import SEAM
from jcc_dist.proof.intervals import EPS, Interval

Ranges = list[Interval]  # for each axis, the ends of its cells


def _edges(grid: Grid, axis: int) -> tuple[Array, float]:
    """The cells' edges, and a length well above the rounding of any position on the axis."""
    low, high, size = grid.low[axis], grid.high[axis], grid.size[axis]
    edges = np.r_[low + size * np.arange(grid.shape[axis]), high]
    return edges, 0.1 * EDGE * size + 16 * EPS * max(abs(low), abs(high))


def cores(grid: Grid) -> Ranges:
    """Each cell without its rim: the controller surely takes these points for that cell's."""
    found = []
    for axis, size in enumerate(grid.size):
        edges, rounding = _edges(grid, axis)
        low, high = edges[:-1] + 2 * rounding, edges[1:] - EDGE * size - 2 * rounding
        if grid.periodic[axis]:
            high[-1] -= SEAM * (edges[-1] - edges[0])
        found.append(Interval(low, np.maximum(low, high)))
    return found


def interiors(grid: Grid) -> Ranges:
    """Larger than the cores, but clear of a shape that ends on a cell's edge."""
    ranges = (_edges(grid, axis) for axis in range(len(grid.shape)))
    return [Interval(edges[:-1] + rounding, edges[1:] - rounding) for edges, rounding in ranges]


def covers(grid: Grid) -> Ranges:
    """Every point within the bounds that the controller may take for that cell's."""
    found = []
    for axis, size in enumerate(grid.size):
        edges, rounding = _edges(grid, axis)
        low, high = edges[:-1] - EDGE * size - rounding, edges[1:] + rounding
        if not grid.periodic[axis]:
            low, high = np.maximum(low, edges[0]), np.minimum(high, edges[-1])
        found.append(Interval(low, high))
    return found


def of_rows(ranges: Ranges, rows: range) -> Ranges:
    first, taken = ranges[0], slice(rows.start, rows.stop)
    return [Interval(first.low[taken], first.high[taken]), *ranges[1:]]


def product(ranges: Ranges) -> list[Interval]:
    """All their boxes, by broadcasting: what depends on few axes then stays small."""
    lows, highs = np.ix_(*(r.low for r in ranges)), np.ix_(*(r.high for r in ranges))
    return [Interval(low, high) for low, high in zip(lows, highs, strict=True)]


def corners(box: Sequence[Interval]) -> tuple[Array, Array]:
    """The lowest and the highest corner of each box, (boxes, axes)."""
    low = np.stack(np.broadcast_arrays(*(side.low for side in box)), axis=-1)
    high = np.stack(np.broadcast_arrays(*(side.high for side in box)), axis=-1)
    return low.reshape(-1, len(box)), high.reshape(-1, len(box))


def shape_of(box: Sequence[Interval]) -> tuple[int, ...]:
    return np.broadcast_shapes(*(side.low.shape for side in box))
