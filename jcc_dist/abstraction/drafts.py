"""A stored kernel, built by all workers together before it is cut into tiles.

Each worker builds the stencils of short runs of cells from all over the grid, so all take equally
long. The stencils then tell how much work each row will be in a sweep.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jcc_dist.abstraction.kernels.builder import KernelPart
from jcc_dist.abstraction.kernels.stencils import Pool, selected
from jcc_dist.abstraction.space import Space
from jcc_dist.numeric import Array

RUN_CELLS = 16  # the consecutive cells that go to one worker
# The work of a sweep, in units of one entry's. benchmarks/tiles.py shows how even the tiles become.
PAIR_WORK = 100  # to plan a pair and to draw its chords, however short its stencil is
DISTINCT_ENTRY_WORK = 2  # an entry that no other cell shares comes from further than the caches


class Stencils(NamedTuple):
    """The stencils of some ascending cells, for each step at which they were built."""

    cells: Array
    by_step: Mapping[int, KernelPart]


@dataclass(frozen=True)
class KernelDraft:
    """A `model.Draft` of a stored kernel."""

    space: Space
    actions: int
    stencils: Stencils
    statuses: Array  # for each of the cells, how many statuses act in it

    @property
    def row_work(self) -> Array:
        cells, by_step = self.stencils
        work = sum(_work_of_cells(part, self.actions) for part in by_step.values())
        return np.bincount(self.space.row_of(cells), work * self.statuses, self.space.rows)

    def part(self, rows: range) -> Stencils:
        cells, by_step = self.stencils
        in_rows = self.space.cells_of(rows)
        first, end = np.searchsorted(cells, [in_rows.start, in_rows.stop])
        pairs = slice(first * self.actions, end * self.actions)
        parts = {}
        for k, (kernel, stencil) in by_step.items():
            used, numbers = np.unique(stencil[pairs], return_inverse=True)
            parts[k] = KernelPart(selected(kernel, used), numbers.astype(np.int32))
        return Stencils(cells[first:end], parts)


def dealt_cells(cells: Array, number: int, workers: int) -> Array:
    """The cells that worker `number` builds.

    Runs of cells are dealt out in turn, and each round begins with another worker.
    """
    turn, place = np.divmod(np.arange(len(cells)) // RUN_CELLS, workers)
    return cells[(place + turn) % workers == number]


def joined_kernel(parts: Sequence[Stencils], k: int, cells: Array, actions: int) -> KernelPart:
    """The stencils of a tile's `cells` at step k, from parts that together hold them all."""
    pool = Pool(sum(len(part.by_step[k].kernel.win) for part in parts))
    stencil = np.empty((len(cells), actions), np.int32)
    for part in parts:
        kernel, own = part.by_step[k]
        stencil[np.searchsorted(cells, part.cells)] = pool.add(kernel)[own].reshape(-1, actions)
    return KernelPart(pool.finish(), stencil.ravel())


def _work_of_cells(part: KernelPart, actions: int) -> Array:
    """A sweep's work in each cell. Actions that share a stencil count once, as one is kept."""
    stencil = np.sort(part.stencil.reshape(-1, actions), axis=1)
    is_kept = np.diff(stencil, axis=1, prepend=-1) != 0
    entries = np.diff(part.kernel.first)
    uses = np.bincount(stencil[is_kept], minlength=len(entries)).clip(1)
    work_of_stencil = PAIR_WORK + entries * (1 + DISTINCT_ENTRY_WORK / uses)
    return np.asarray((work_of_stencil[stencil] * is_kept).sum(axis=1))
