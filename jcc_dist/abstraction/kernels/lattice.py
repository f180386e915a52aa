"""The lattice of means, on which Gaussian noise with independent axes is applied.

On a smooth axis, expectations are computed at nodes a fraction of σ apart and interpolated.
That adds a variance of spacing²/6, which the nodes' own noise leaves out. On a quiet axis, where
σ is well below a cell, the nodes are the cells and each mean takes their exact probabilities.
Lengths are in cells.
"""

import math
from typing import NamedTuple

import numpy as np

from jcc_dist.abstraction.grid import EDGE, Grid
from jcc_dist.abstraction.kernels.normal import normal_cdf, spread_cdf
from jcc_dist.abstraction.kernels.stencils import UNIT
from jcc_dist.jit import compiled, inlined
from jcc_dist.numeric import Array, frozen

REACH = 5.5  # standard deviations: the mass beyond rounds to no unit of probability
QUIET = 0.5  # cells: an axis with a smaller σ is never smoothed
NODES_IN_SIGMA = (4.0, 3.0, 2.5, 2.0)  # the first is taken whose lattice is small enough
SMALL_LATTICE = 2**17


class Lattice(NamedTuple):
    """Each array has one entry for each axis."""

    smooth: Array
    sigma: Array
    spread: Array
    reach: Array  # of the noise and the spread together
    extent: Array  # of the bounds
    cells: Array
    periodic: Array
    origin: Array  # of node 0
    spacing: Array
    nodes: Array
    bits: int  # of a mean's position that lie between two nodes

    @property
    def dtype(self) -> type:
        """Of positions. Its largest number marks a forbidden action."""
        return np.uint16 if int(self.nodes.max() + 1) << self.bits <= 2**16 else np.uint32

    @property
    def size(self) -> float:
        """About how many nodes lie within the bounds."""
        return float(np.prod(self.extent / self.spacing + 2 * self.smooth))

    @property
    def taps(self) -> Array:
        """The most nodes that one mean reads."""
        return np.where(self.smooth, 2, np.where(self.reach, 2 * self.reach + 3, 1)).astype(int)


class Band(NamedTuple):
    """The probabilities of cells from nodes, four nodes at a time."""

    first: Array  # (groups,) the first cell that any of the four reaches, within the window
    taps: Array  # (groups,)
    weight: Array  # (groups, most taps, 4)
    nodes: int


def make_lattice(
    grid: Grid, deviations: Array, spread: Array, actions: int, budgeted: bool
) -> Lattice:
    sigma, extent = deviations / grid.size, (grid.high - grid.low) / grid.size
    extent = np.where(np.abs(extent - grid.shape) < 2 * EDGE, grid.shape, extent)
    smooth, wanted = sigma >= QUIET, max(grid.cells * max(actions / 4, 1), SMALL_LATTICE)

    def size(ratio: float) -> float:
        return float(np.prod(np.where(smooth, extent * ratio / sigma.clip(QUIET) + 2, grid.shape)))

    while size(NODES_IN_SIGMA[-1]) > 16 * wanted and smooth.any():
        smooth[np.where(smooth, sigma, np.inf).argmin()] = False
    if budgeted:  # evaluation then smooths hundreds of columns, to read one action's
        wanted = max(2 * grid.cells, SMALL_LATTICE // 16)
    ratio = next((r for r in NODES_IN_SIGMA if size(r) <= wanted), NODES_IN_SIGMA[-1])
    spacing = np.where(smooth, sigma / ratio, 1.0)
    spacing = np.where(grid.periodic, extent / np.ceil(extent / spacing), spacing)
    sigma, spread = np.sqrt(sigma**2 - smooth * spacing**2 / 6), spread / grid.size
    reach = REACH * sigma + spread / 2
    margin = np.where(grid.periodic, 0, np.ceil(reach / spacing) + 1)
    nodes = (np.ceil(extent / spacing - EDGE) + 2 * margin + 1).astype(np.int64)
    bits = 32 - int(nodes.max()).bit_length()
    if smooth.all() and bits >= 25:
        bits -= 16
    noise = smooth, sigma, spread, reach, extent, grid.shape, grid.periodic
    return Lattice._make([*map(frozen, (*noise, -margin * spacing, spacing, nodes)), bits])


@compiled
def place(lattice: Lattice, grid: Grid, means: Array, positions: Array) -> None:
    """Each mean in fixed point, counted in nodes. One far out of bounds moves to the last node."""
    for axis in range(means.shape[1]):
        low, size, extent = grid.low[axis], grid.size[axis], lattice.extent[axis]
        origin, scale = lattice.origin[axis], (1 << lattice.bits) / lattice.spacing[axis]
        last = float((lattice.nodes[axis] - 1) << lattice.bits)
        for n in range(len(means)):
            x = (means[n, axis] - low) / size
            if not lattice.reach[axis]:  # with no noise, the cell itself
                beyond = means[n, axis] > grid.high[axis]
                x = np.floor(x + EDGE) + 0.5 if x >= 0 or lattice.periodic[axis] else -0.5
                if not lattice.periodic[axis]:
                    x = lattice.cells[axis] + 0.5 if beyond else min(x, lattice.cells[axis] - 0.5)
            if lattice.periodic[axis]:
                x %= extent
            positions[n, axis] = min(max(np.rint((x - origin) * scale), 0.0), last)


@inlined
def cell_masses(lattice: Lattice, axis: int, x: float, masses: Array) -> tuple[int, int]:
    """The first cell that noise round x reaches, and how many. −1 and `cells` are out of bounds.

    The running total is rounded to whole units, so that the masses sum to exactly 1.
    """
    reach, cells, extent = lattice.reach[axis], lattice.cells[axis], lattice.extent[axis]
    sigma, spread, periodic = lattice.sigma[axis], lattice.spread[axis], lattice.periodic[axis]
    first, last = math.floor(x - reach), math.floor(x + reach)
    if not periodic:
        last = cells if reach > 0 and x + reach > extent else min(max(last, -1), cells)
        first = min(max(first, -1), cells)
    below = 0.0
    for cell in range(first, last):
        edge = (cell + 1.0 if periodic else min(cell + 1.0, extent)) - x
        total = spread_cdf(edge, sigma, spread) if spread else normal_cdf(edge / sigma)
        total = min(max(np.rint(total * UNIT) / UNIT, below), 1.0)
        masses[cell - first], below = total - below, total
    masses[last - first] = 1 - below
    return first, last - first + 1


def make_band(lattice: Lattice, axis: int, nodes: range, outside: bool) -> tuple[Band, range]:
    """The band of these nodes, and the window of cells that it reads.

    Unless `outside`, the mass out of bounds is dropped.
    """
    groups, cells = -(-len(nodes) // 4), int(lattice.cells[axis])
    x = lattice.origin[axis] + lattice.spacing[axis] * np.arange(nodes.start, nodes.stop)
    most = int(2 * lattice.reach[axis] + 3 * lattice.spacing[axis]) + 5
    most = most if lattice.periodic[axis] else min(most, cells + 2)
    first, taps = np.zeros((2, groups), np.int64)
    weight = np.zeros((groups, most, 4))
    low, high = (-(2**62), 2**62) if outside or lattice.periodic[axis] else (0, cells)
    _fill_band(lattice, axis, x, low, high, first, taps, weight)
    used = taps > 0
    window = range(first[used].min(), (first + taps)[used].max()) if used.any() else range(1)
    return Band(np.where(used, first - window.start, 0), taps, weight, len(nodes)), window


@compiled
def _fill_band(
    lattice: Lattice,
    axis: int,
    x: Array,
    low: int,
    high: int,
    first: Array,
    taps: Array,
    weight: Array,
) -> None:
    masses = np.empty(weight.shape[1])
    for node in range(len(x)):
        group, (cell, count) = node // 4, cell_masses(lattice, axis, x[node], masses)
        if node % 4 == 0:
            first[group] = max(cell, low)
        for i in range(max(cell, low), min(cell + count, high)):
            weight[group, i - first[group], node % 4] = masses[i - cell]
            taps[group] = max(taps[group], i - first[group] + 1)
