"""Transitions with no stored matrix, for additive Gaussian noise with independent axes.

The expectation of a value depends on a state and an action only through their mean. So each
step smooths the values onto a lattice of means, and every pair reads the lattice at its own.
The weights are not negative and sum to at most 1: this is a finite model like any other.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from jcc_dist.abstraction.choices import rounded
from jcc_dist.abstraction.costs import Pairs
from jcc_dist.abstraction.kernels.bands import Bands, noise_bands
from jcc_dist.abstraction.kernels.footprint import Footprint, footprint_of
from jcc_dist.abstraction.kernels.lattice import REACH, Lattice, make_lattice, place
from jcc_dist.abstraction.kernels.window import Window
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
CELLS_IN_BLOCK = 2**12  # that are searched at a time for the actions in use


class Means(NamedTuple):
    """Where a tile's pairs lead on the lattice."""

    lattice: Lattice
    position: Array  # (cells, actions, axes), see `lattice.place`
    forbidden: int  # the position that marks a pair which is not allowed
    footprint: Footprint
    terms: int  # the most nodes that one pair reads


class SeparableTransitions(NamedTuple):
    """A tile's transitions at one step. `model.Transitions` says what its methods return."""

    rows: range  # of the tile
    cell: Array  # the tile's cells in which any status acts; "cells" below means these
    acting: Array  # (statuses, cells)
    place: Array  # (cells,) the index of each among all cells of the tile
    means: Means
    bands: Bands  # from the window to the footprint's box
    window: Window
    cost: Array  # (cells, actions), or (1, actions) if the cell does not matter
    cost_step: float
    cells: int  # the number in the whole grid
    least_shift: int = 0  # from which shifts are counted: see `above`

    @property
    def nodes(self) -> int:
        return self.means.footprint.nodes

    def reads(self, space: Space) -> Array:
        rows = np.zeros(space.rows, bool)
        rows[self.window.rows] = True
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

    def _allowed(self, cells: slice = slice(None)) -> Array:
        """Whether each pair of these cells is allowed, as (cells, actions)."""
        return self.means.position[cells, :, 0] != self.means.forbidden

    def _in_use(self) -> Array:
        """For each entry of `cost`, whether some state can pay it."""
        acts = np.ravel(self.acting.any(axis=0))
        if len(self.cost) > 1:
            return self._allowed() & acts[:, None]
        in_use = np.zeros(self.cost.shape, bool)
        for first in range(0, len(acts), CELLS_IN_BLOCK):  # the first block usually settles it
            block = slice(first, first + CELLS_IN_BLOCK)
            in_use |= self._allowed(block)[acts[block]].any(axis=0)
            if in_use.all():
                break
        return in_use

    def _costs_in_use(self) -> Array:
        return self.cost[self._in_use()]


def lattice_for(layout: Layout) -> Lattice | None:
    """The lattice of means, or None if the kernel is to be stored.

    The choice depends on nothing but the job, so every machine makes the same one.
    """
    problem = layout.problem
    grid = layout.grid
    settings = layout.settings
    if not layout.can_integrate_noise:
        return None
    correlated = np.triu(problem.covariance, 1).any()
    if settings.matrix_free is False or correlated:
        return None
    deviations = np.sqrt(np.diag(problem.covariance))
    lattice = make_lattice(
        grid,
        deviations,
        spread=layout.spread,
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
) -> tuple[Means, Bands, Window]:
    """The means, the bands and the window of a tile's `SeparableTransitions`."""
    position: Array = np.empty((*pairs.allowed.shape, len(lattice.nodes)), lattice.dtype)
    place_block = partial(_place_block, layout, lattice, pairs, position)
    of_blocks = [each for each in threads.map(place_block, pairs.blocks()) if len(each)]
    corners = np.vstack(of_blocks or [np.zeros_like(lattice.nodes)]).astype(np.int64)
    extremes = np.array([corners.min(axis=0), corners.max(axis=0)])

    means = Means(
        lattice=lattice,
        position=frozen(position),
        forbidden=lattice.forbidden,
        footprint=footprint_of(lattice, position, extremes),
        terms=int(lattice.taps.prod()),
    )
    bands = noise_bands(lattice, means.footprint.box, outside=layout.statuses.keeps_failed)
    return means, Bands.of(bands), Window.of(layout, [band.columns for band in bands])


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
        position[block] = lattice.forbidden
        position[block][pairs.allowed[block]] = placed
    by_axis = np.ascontiguousarray(placed.T)  # NumPy reduces contiguous rows much faster
    return np.array([by_axis.min(axis=1), by_axis.max(axis=1)] if len(x) else [])
