"""The lattice of means, on which Gaussian noise with independent axes is applied.

The expected value E[V(m + noise)] is a smooth function of the mean m. So on a *smooth* axis it is
computed at nodes a fraction of σ apart, and interpolated linearly. That adds a variance of
spacing²/6, which the nodes' own noise leaves out. On a *quiet* axis, where σ is well below a cell,
the nodes are the cells and each mean takes their exact probabilities. Lengths are in cells.
"""

import math
from typing import NamedTuple

import numpy as np

from jcc_dist.abstraction.grid import EDGE, Grid
from jcc_dist.abstraction.kernels.normal import noise_cdf
from jcc_dist.abstraction.kernels.stencils import UNIT
from jcc_dist.jit import compiled, inlined
from jcc_dist.numeric import Array, frozen

REACH = 5.5  # standard deviations: the mass beyond rounds to no unit of probability
QUIET = 0.5  # cells: an axis with a smaller σ is never smoothed
NODES_IN_SIGMA = (4.0, 3.0, 2.5, 2.0)  # the first is taken whose lattice is small enough
SMALL_LATTICE = 2**17  # nodes: one column of so many values fits in the processor's cache


class Lattice(NamedTuple):
    """Each array has one entry for each axis."""

    smooth: Array  # whether the axis is smooth, or else quiet
    sigma: Array  # the noise's deviation, less what interpolation adds
    spread: Array  # the width of the uniform offset that is added to the noise
    reach: Array  # of the noise and the spread together
    extent: Array  # the length of the bounds
    cells: Array  # the grid's shape
    periodic: Array
    origin: Array  # the place of node 0, from the lower bound
    spacing: Array  # between nodes
    nodes: Array  # their number
    bits: int  # in the fractional part of a mean's position: see `place`

    @property
    def dtype(self) -> type:
        """The type of positions."""
        return np.uint16 if int(self.nodes.max() + 1) << self.bits <= 2**16 else np.uint32

    @property
    def forbidden(self) -> int:
        """The position that marks a pair which is not allowed. It is above all others."""
        return int(np.iinfo(self.dtype).max)

    @property
    def size(self) -> float:
        """About how many nodes lie within the bounds."""
        return float(np.prod(self.extent / self.spacing + np.where(self.smooth, 2, 0)))

    @property
    def taps(self) -> Array:
        """For each axis, the most nodes that one mean reads."""
        if_quiet = np.where(self.reach, 2 * self.reach + 3, 1)
        return np.where(self.smooth, 2, if_quiet).astype(int)

    @property
    def neighbourhood(self) -> tuple[Array, Array]:
        """For each axis, an offset and a width that bound what a mean reads.

        If the mean lies between the nodes n and n + 1, it reads within so many nodes from
        n + offset on. On a quiet axis those are numbered as cells.
        """
        reach = np.ceil(self.reach)
        offset = np.where(self.smooth, 0, self.origin - reach)
        width = np.where(self.smooth, 2, 2 * reach + 2)
        return offset.astype(np.int64), width.astype(np.int64)


def make_lattice(
    grid: Grid, deviations: Array, spread: Array, actions: int, budgeted: bool
) -> Lattice:
    """The lattice for this noise. `deviations` and `spread` are in the units of the state."""
    sigma = deviations / grid.size
    spread = spread / grid.size
    extent = (grid.high - grid.low) / grid.size
    extent = np.where(np.abs(extent - grid.shape) < 2 * EDGE, grid.shape, extent)
    smooth, nodes_in_sigma = _choose_smoothing(grid, sigma, extent, actions, budgeted)

    spacing = np.where(smooth, sigma / nodes_in_sigma, 1.0)
    spacing = np.where(grid.periodic, extent / np.ceil(extent / spacing), spacing)
    sigma = np.sqrt(sigma**2 - np.where(smooth, spacing**2 / 6, 0))
    reach = REACH * sigma + spread / 2
    margin = np.where(grid.periodic, 0, np.ceil(reach / spacing) + 1)  # nodes beyond each bound
    nodes = (np.ceil(extent / spacing - EDGE) + 2 * margin + 1).astype(np.int64)
    bits = 32 - int(nodes.max()).bit_length()
    if smooth.all() and bits - 16 >= 9:  # 9 bits are enough to interpolate, so use 16-bit positions
        bits -= 16
    return Lattice(
        smooth=frozen(smooth),
        sigma=frozen(sigma),
        spread=frozen(spread),
        reach=frozen(reach),
        extent=frozen(extent),
        cells=frozen(grid.shape),
        periodic=frozen(grid.periodic),
        origin=frozen(-margin * spacing),
        spacing=frozen(spacing),
        nodes=frozen(nodes),
        bits=bits,
    )


def _choose_smoothing(
    grid: Grid, sigma: Array, extent: Array, actions: int, budgeted: bool
) -> tuple[Array, float]:
    """Which axes are smooth, and how many nodes they have in one σ.

    The aim is a lattice that is small, or has no more than one node for every four pairs.
    """
    smooth = sigma >= QUIET
    wanted = max(grid.cells * max(actions / 4, 1), SMALL_LATTICE)

    def size(nodes_in_sigma: float) -> float:
        if_smooth = extent * nodes_in_sigma / sigma.clip(QUIET) + 2
        return float(np.prod(np.where(smooth, if_smooth, grid.shape)))

    # While even the coarsest lattice is far too large, the axis with the least noise is made quiet.
    while size(NODES_IN_SIGMA[-1]) > 16 * wanted and smooth.any():
        smooth[np.where(smooth, sigma, np.inf).argmin()] = False
    if budgeted:  # evaluation then smooths hundreds of columns, to read one action's
        wanted = max(2 * grid.cells, SMALL_LATTICE // 16)
    for nodes_in_sigma in NODES_IN_SIGMA:
        if size(nodes_in_sigma) <= wanted:
            return smooth, nodes_in_sigma
    return smooth, NODES_IN_SIGMA[-1]


@compiled
def place(lattice: Lattice, grid: Grid, means: Array, positions: Array) -> None:
    """Write the `positions` of `means` on the lattice. Both are (pairs, axes).

    A position counts nodes in fixed point: round((mean − origin) / spacing · 2^bits). A mean that
    is far out of bounds moves to the outermost node.
    """
    for axis in range(means.shape[1]):
        low = grid.low[axis]
        size = grid.size[axis]
        extent = lattice.extent[axis]
        origin = lattice.origin[axis]
        scale = (1 << lattice.bits) / lattice.spacing[axis]
        last = float((lattice.nodes[axis] - 1) << lattice.bits)
        for n in range(len(means)):
            x = (means[n, axis] - low) / size
            if not lattice.reach[axis]:  # with no noise, the centre of the mean's cell
                beyond = means[n, axis] > grid.high[axis]
                x = np.floor(x + EDGE) + 0.5 if x >= 0 or lattice.periodic[axis] else -0.5
                if not lattice.periodic[axis]:
                    x = lattice.cells[axis] + 0.5 if beyond else min(x, lattice.cells[axis] - 0.5)
            if lattice.periodic[axis]:
                x %= extent
            positions[n, axis] = min(max(np.rint((x - origin) * scale), 0.0), last)


@inlined
def cell_masses(lattice: Lattice, axis: int, x: float, masses: Array) -> tuple[int, int]:
    """Write the probabilities of the cells that the noise round x reaches into `masses`.

    Returns the first of those cells, and their number. The cells −1 and `lattice.cells[axis]` stand
    for all that is out of bounds. The running total is rounded to whole units, so that the masses
    sum to exactly 1.
    """
    reach = lattice.reach[axis]
    cells = lattice.cells[axis]
    extent = lattice.extent[axis]
    sigma = lattice.sigma[axis]
    spread = lattice.spread[axis]
    periodic = lattice.periodic[axis]
    first = math.floor(x - reach)
    last = math.floor(x + reach)
    if not periodic:
        last = cells if reach > 0 and x + reach > extent else min(max(last, -1), cells)
        first = min(max(first, -1), cells)
    below = 0.0
    for cell in range(first, last):
        upper_edge = cell + 1.0 if periodic else min(cell + 1.0, extent)
        total = noise_cdf(upper_edge - x, sigma, spread)
        total = min(max(np.rint(total * UNIT) / UNIT, below), 1.0)
        masses[cell - first] = total - below
        below = total
    masses[last - first] = 1 - below
    return first, last - first + 1
