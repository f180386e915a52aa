"""Transitions with no stored matrix, for additive Gaussian noise with independent axes.

The expectation of a value depends on a state and an action only through their mean. So each
step smooths the values onto a lattice of means, and every pair reads the lattice at its own.
The weights are not negative and sum to at most 1: this is a finite model like any other.
"""

import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from jcc_dist.abstraction.choices import rounded
from jcc_dist.abstraction.costs import Pairs
from jcc_dist.abstraction.entering import OUTSIDE, Mixtures
from jcc_dist.abstraction.kernels.lattice import (
    REACH,
    Band,
    Lattice,
    make_band,
    make_lattice,
    place,
)
from jcc_dist.abstraction.layout import Layout
from jcc_dist.abstraction.space import Space
from jcc_dist.numeric import Array, frozen
from jcc_dist.problem.continuous.timing import max_kernels
from jcc_dist.threads import Threads

NAME = "Gaussian smoothing, with no stored matrix"
# This way is taken if a stored kernel would have so many entries. It is faster where some axis is
# smoothed. Otherwise it only saves memory, of which 3e8 entries take about 2 GiB.
FASTER_FROM = 2e7
SMALLER_FROM = 3e8


class Means(NamedTuple):
    """Where a tile's pairs lead, on the box of the lattice that they touch."""

    lattice: Lattice
    position: Array  # (cells, actions, axes), see `lattice.place`
    forbidden: int  # the position that marks a pair which is not allowed
    first: Array  # (axes,) the box's first node; on a quiet axis, its first cell
    stride: Array  # (axes,) the difference between the numbers of neighbouring nodes in the box
    terms: int  # the most nodes that one pair reads


class Window(NamedTuple):
    """The box of cells that the noise reaches from a tile's nodes, and what entering each does."""

    shape: tuple[int, ...]
    cell: Array  # for each place in the box; the nearest one, out of bounds
    kind: Array  # for each place in the box; OUTSIDE, out of bounds
    mixtures: Mixtures  # the outcomes of each kind
    leads: Array  # (statuses, outcomes), see Statuses
    kinds: Array  # of all the grid's cells
    outside: bool  # whether what leaves the bounds is kept

    def at(self, layout: Layout) -> "Window":
        """The same box for the move of another step."""
        kinds, mixtures = layout.entering
        kind = np.where(self.kind == OUTSIDE, OUTSIDE, kinds[self.cell])
        return self._replace(kind=frozen(kind, np.uint32), mixtures=mixtures, kinds=kinds)


class SeparableTransitions(NamedTuple):
    """A tile's transitions at one step. `model.Transitions` says what its methods return."""

    rows: range  # of the tile
    cell: Array  # the tile's cells in which any status acts; "cells" below means these
    acting: Array  # (statuses, cells)
    place: Array  # (cells,) the index of each among all cells of the tile
    means: Means
    bands: Sequence[Band | None]  # None on a quiet axis
    window: Window
    cost: Array  # (cells, actions), or (1, actions) if the cell does not matter
    cost_step: float
    cells: int  # the number in the whole grid
    least_shift: int = 0  # from which shifts are counted: see `above`

    @property
    def box(self) -> list[range]:
        """For each axis, the range of the lattice's nodes that the tile's pairs read."""
        box = []
        for axis, band in enumerate(self.bands):
            first = int(self.means.first[axis])
            count = band.nodes if band else self.window.shape[axis]
            box.append(range(first, first + count))
        return box

    @property
    def nodes(self) -> int:
        return math.prod(map(len, self.box))

    def reads(self, space: Space) -> Array:
        rows = np.zeros(space.rows, bool)
        cell_in_each_row = self.window.cell.reshape(self.window.shape[0], -1)[:, 0]
        rows[cell_in_each_row // space.row_cells] = True
        return rows

    def shifts(self) -> Array:
        shifts = rounded(self._costs_in_use(), self.cost_step)
        return np.r_[shifts.min(initial=0), shifts.max(initial=0), np.gcd.reduce(shifts)]

    def above(self, least: int) -> "SeparableTransitions":
        return self._replace(least_shift=least)

    def largest_cost(self) -> float:
        return float(np.abs(self._costs_in_use()).max(initial=0))

    def costs(self, states: slice, actions: int) -> Array:
        allowed = self._allowed()
        if len(self.cost) == 1 and allowed.all():
            return self.cost
        table = np.full((states.stop - states.start, actions), np.inf)
        table[self.place] = np.where(allowed, self.cost, np.inf)
        return table

    def charges(self, by_state: bool) -> tuple[Array, Array, Array]:
        shifts = (rounded(self.cost, self.cost_step) - self.least_shift).clip(0)
        if not by_state:
            row, action = np.nonzero(self._in_use())
            return row, action, shifts[row, action]
        status, cell, action = np.nonzero(self.acting[:, :, None] & self._allowed())
        state = status * self.cells + self.cell[cell]
        return state, action, shifts[cell % len(shifts), action]

    def _allowed(self) -> Array:
        """Whether each pair is allowed, as (cells, actions)."""
        return self.means.position[:, :, 0] != self.means.forbidden

    def _in_use(self) -> Array:
        """For each entry of `cost`, whether some state can pay it."""
        allowed = self._allowed()
        allowed &= np.reshape(self.acting.any(axis=0), (-1, 1))
        return allowed if len(self.cost) > 1 else np.atleast_2d(allowed.any(axis=0))

    def _costs_in_use(self) -> Array:
        return self.cost[self._in_use()]


def lattice_for(layout: Layout) -> Lattice | None:
    """The lattice of means, or None if the kernel is to be stored.

    The choice depends on nothing but the job, so every machine makes the same one.
    """
    problem = layout.problem
    grid = layout.grid
    settings = layout.settings
    if not problem.gaussian or settings.samples or problem.world.segments:
        return None
    covariance = np.atleast_2d(np.asarray(problem.covariance, float))
    correlated = np.triu(covariance, 1).any()
    if settings.matrix_free is False or correlated:
        return None
    deviations = np.sqrt(np.diag(covariance))
    lattice = make_lattice(
        grid,
        deviations,
        spread=settings.spread_on(len(deviations)),
        actions=len(layout.actions),
        budgeted=problem.spec.objective.budgeted,
    )
    stencil_length = np.minimum(2 * REACH * deviations / grid.size + 1, grid.shape).prod()
    entries = float(stencil_length) * grid.cells * len(layout.actions)  # of one stored kernel
    faster = lattice.smooth.any() and entries > FASTER_FROM
    smaller = entries * max_kernels(problem) * layout.statuses.running > SMALLER_FROM
    return lattice if faster or smaller or settings.matrix_free else None


def separable_parts(
    layout: Layout, lattice: Lattice, pairs: Pairs, threads: Threads
) -> tuple[Means, list[Band | None], Window]:
    """The means, the bands and the window of a tile's `SeparableTransitions`."""
    position: Array = np.empty((*pairs.allowed.shape, len(lattice.nodes)), lattice.dtype)
    place_block = partial(_place_block, layout, lattice, pairs, position)
    extremes = [each for each in threads.map(place_block, pairs.blocks()) if len(each)]
    corners = np.vstack(extremes or [np.zeros_like(lattice.nodes)]).astype(np.int64)
    lowest_node = corners.min(axis=0) >> lattice.bits
    highest_node = corners.max(axis=0) >> lattice.bits

    outside = layout.statuses.keeps_failed
    bands: list[Band | None] = []
    node_box = []
    cell_box = []
    for axis, smooth in enumerate(lattice.smooth):
        # Interpolation also reads the node after the highest.
        nodes = range(int(lowest_node[axis]), int(highest_node[axis]) + 2)
        if smooth:
            band, cells = make_band(lattice, axis, nodes, outside)
            bands.append(band)
            node_box.append(nodes)
        else:
            cells = _quiet_window(lattice, axis, nodes)
            bands.append(None)
            node_box.append(cells)
        cell_box.append(cells)

    first, stride = numbering(node_box)
    means = Means(
        lattice=lattice,
        position=frozen(position),
        forbidden=int(np.iinfo(position.dtype).max),
        first=first,
        stride=stride,
        terms=int(lattice.taps.prod()),
    )
    kinds, mixtures = layout.entering
    leads = frozen(layout.statuses.leads(layout.k + 1), np.int64)
    return means, bands, make_window(lattice, cell_box, kinds, mixtures, leads, outside)


def numbering(box: Sequence[range]) -> tuple[Array, Array]:
    """A box's `first` and `stride`, as in `Means`. Its last axis changes fastest."""
    stride = np.cumprod([1, *map(len, box[:0:-1])], dtype=np.int64)[::-1]
    return frozen([nodes.start for nodes in box], np.int64), frozen(stride)


def _place_block(
    layout: Layout, lattice: Lattice, pairs: Pairs, position: Array, block: slice
) -> Array:
    """Fill one block of `position`, and return its lowest and highest values as (2, axes).

    The result is empty if the block has no allowed pair.
    """
    x, u = pairs.rows(block)
    placed = np.empty(x.shape, position.dtype)
    if len(x):
        means = layout.problem.step(x, u, np.zeros_like(x))
        place(lattice, layout.grid, frozen(means), placed)
    if len(x) == pairs.allowed[block].size:
        position[block] = placed.reshape(position[block].shape)
    else:
        position[block] = np.iinfo(position.dtype).max
        position[block][pairs.allowed[block]] = placed
    by_axis = np.ascontiguousarray(placed.T)  # NumPy reduces contiguous rows much faster
    return np.array([by_axis.min(axis=1), by_axis.max(axis=1)] if len(x) else [])


def _quiet_window(lattice: Lattice, axis: int, nodes: range) -> range:
    """The cells that the noise reaches from these nodes of a quiet axis.

    Unless the axis is periodic, one cell on each side stands for all that is out of bounds.
    """
    origin = int(lattice.origin[axis])
    reach = math.ceil(lattice.reach[axis])
    low = origin + nodes.start - reach
    high = origin + nodes.stop + reach
    if lattice.periodic[axis]:
        return range(low, high)
    cells = int(lattice.cells[axis])
    return range(min(max(low, -1), cells), min(max(high, 0), cells + 1))


def make_window(
    lattice: Lattice,
    box: Sequence[range],
    kinds: Array,
    mixtures: Mixtures,
    leads: Array,
    outside: bool,
) -> Window:
    """The window on a box of cells, which may reach beyond the bounds or wrap round."""
    offsets: list[Array] = []  # for each axis, what its index adds to a cell's number
    beyond: list[Array] = []  # and whether that index is out of bounds
    for axis, cells in enumerate(box):
        count = lattice.cells[axis]
        periodic = lattice.periodic[axis]
        index = np.arange(cells.start, cells.stop, dtype=np.int32)
        inside = index % count if periodic else index.clip(0, count - 1)
        offsets.append((inside * lattice.cells[axis + 1 :].prod()).astype(np.int32))
        beyond.append((index != inside) & ~periodic)
    cell = reduce(np.add.outer, offsets).ravel()
    kind = np.where(reduce(np.logical_or.outer, beyond).ravel(), OUTSIDE, kinds[cell])
    return Window(
        shape=tuple(map(len, box)),
        cell=frozen(cell),
        kind=frozen(kind, np.uint32),
        mixtures=mixtures,
        leads=leads,
        kinds=kinds,
        outside=outside,
    )
