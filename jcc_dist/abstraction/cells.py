"""How much of each cell is unsafe, target or region, and which point represents the cell.

A cell that no boundary passes through is judged by its centre. Any other is judged by *probes*,
a small regular grid of points inside it.
"""

import itertools
from typing import NamedTuple

import numpy as np

from jcc_dist.abstraction.grid import INSET, Grid
from jcc_dist.numeric import Array, frozen
from jcc_dist.problem.automaton import MAX_LETTERS
from jcc_dist.problem.continuous import geometry
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.continuous.world import World
from jcc_dist.problem.specification import FREE, TARGET, UNSAFE
from jcc_dist.problem.task import Task

# These two only limit the memory of temporary arrays.
CELLS_PER_BLOCK = 2**16
PROBES_PER_BATCH = 2**20
# By the number of axes, so that a cell has 64 probes. With more axes there are 2 along each.
PROBES_PER_AXIS = {1: 64, 2: 8, 3: 4}


class Cells(NamedTuple):
    """The classified cells. An array has one entry for each cell unless its shape is given."""

    moved: Array  # (moved,) the cells that are not represented by their centre, ascending
    moved_to: Array  # (moved, axes) the points that represent them instead
    centred: Array  # whether the cell has the full size and is represented by its centre
    cut: Array  # whether an obstacle's boundary may pass through the cell
    whole: Array  # whether no boundary at all does, a target's or region's included
    unsafe: Array  # the share of the cell that is unsafe
    target: Array  # the share that is in the target
    live: Array  # whether an episode can go on in the cell
    lettered: Array  # (parts,) the cells that hold a part of a region, ascending, once per letter
    letter: Array  # (parts,) the set of regions, as a column of the automaton's table
    letter_share: Array  # (parts,) the share of the cell that has this letter and is not unsafe


class Scenery(NamedTuple):
    """The shapes by which cells are classified."""

    problem: ContinuousProblem
    world: World
    task: Task | None
    k: int

    @classmethod
    def lasting(cls, problem: ContinuousProblem) -> "Scenery":
        """The scenery with only the shapes that are the same at every step."""
        task = None if problem.world.regions_change else problem.task
        return cls(problem, problem.world.still, task, k=0)

    @classmethod
    def at(cls, problem: ContinuousProblem, k: int) -> "Scenery":
        """The scenery with all shapes, as they are at step k."""
        return cls(problem, problem.world.at(k).snapshot, problem.task, k)

    def goes_on(self, x: Array, events: Array) -> Array:
        """Whether an episode can go on at each of the points x, where it meets these events."""
        free = events == FREE if self.world.ends_at_target else events != UNSAFE
        if self.task is None or self.world.regions_change:
            return free
        return free & ~self.task.automaton.settles[self.task.monitor.columns(self.k, x)]


class _Representatives(NamedTuple):
    """The points that represent some cells. The arrays are changed in place as they are chosen."""

    point: Array  # (cells, axes)
    live: Array  # (cells,) as in Cells
    centred: Array  # (cells,) as in Cells


def classify_grid(scenery: Scenery, grid: Grid, spread: Array) -> Cells:
    """Classify all cells of the grid, a block at a time."""
    parts = []
    for first in range(0, grid.cells, CELLS_PER_BLOCK):
        index = np.arange(first, min(first + CELLS_PER_BLOCK, grid.cells))
        parts.append(classify_cells(scenery, grid, spread, index))
    return Cells._make(frozen(np.concatenate(field)) for field in zip(*parts, strict=True))


def points_of(grid: Grid, cells: Cells, index: Array) -> Array:
    """The points that represent the cells in `index`, as (cells, axes)."""
    low, high = grid.boxes(index)
    points = (low + high) / 2
    if len(cells.moved):
        position = np.searchsorted(cells.moved, index).clip(max=len(cells.moved) - 1)
        is_moved = cells.moved[position] == index
        points[is_moved] = cells.moved_to[position[is_moved]]
    return points


def classify_cells(scenery: Scenery, grid: Grid, spread: Array, index: Array) -> Cells:
    """Classify the cells in `index`, which ascends.

    `spread` is, for each axis, the width over which moves start.
    """
    world = scenery.world
    low, high = grid.boxes(index)
    size = high - low
    centre = (low + high) / 2
    cut, mixed = _find_boundaries(scenery, low, high)

    events = world.event_at(centre, final=True)
    # float32 holds the shares exactly, since the number of probes is a power of 2.
    unsafe = (events == UNSAFE).astype(np.float32)
    target = (events == TARGET).astype(np.float32)
    chosen = _Representatives(
        point=centre.copy(),
        live=scenery.goes_on(centre, events),
        centred=np.isclose(size, grid.size, rtol=1e-7, atol=0).all(axis=1),
    )
    letter_tables = [_letter_shares(scenery, index[~mixed], centre[~mixed], events[~mixed])]

    probes = probes_of(len(grid.shape))
    probed = np.flatnonzero(mixed)
    for batch in np.array_split(probed, 1 + len(probed) * len(probes) // PROBES_PER_BATCH):
        x = low[batch, None] + probes * size[batch, None]  # (cells, probes, axes)
        rows = x.reshape(-1, x.shape[-1])
        events = world.event_at(rows, final=True)
        letter_tables.append(_letter_shares(scenery, index[batch], rows, events))
        unsafe[batch] = (events == UNSAFE).reshape(x.shape[:2]).mean(axis=1)
        target[batch] = (events == TARGET).reshape(x.shape[:2]).mean(axis=1)

        # Where the centre is not free, the free probe that is nearest to it represents the cell.
        free = scenery.goes_on(rows, events).reshape(x.shape[:2])
        off_centre = np.flatnonzero(~chosen.live[batch] & free.any(axis=1))
        chosen.point[batch[off_centre]] = x[off_centre, free[off_centre].argmax(axis=1)]
        chosen.live[batch[off_centre]] = True
        chosen.centred[batch[off_centre]] = False

    _represent_by_start(scenery, grid, spread, index, chosen)
    _admit_flat_start(scenery, grid, index, chosen)
    moved = np.flatnonzero((chosen.point != centre).any(axis=1))
    letters = np.hstack(letter_tables)
    lettered, letter, letter_share = letters[:, np.argsort(letters[0], kind="stable")]
    return Cells(
        moved=index[moved],
        moved_to=chosen.point[moved],
        centred=chosen.centred,
        cut=cut,
        whole=~mixed,
        unsafe=unsafe,
        target=target,
        live=chosen.live,
        lettered=lettered.astype(np.int64),
        letter=letter.astype(np.int16),
        letter_share=letter_share.astype(np.float32),
    )


def probes_of(axes: int) -> Array:
    """Points spread over the unit cell, as (probes, axes), the nearest to its centre first."""
    count = PROBES_PER_AXIS.get(axes, 2)
    probes = np.array(list(itertools.product((np.arange(count) + 0.5) / count, repeat=axes)))
    return probes[np.argsort(((probes - 0.5) ** 2).sum(axis=1), kind="stable")]


def _find_boundaries(scenery: Scenery, low: Array, high: Array) -> tuple[Array, Array]:
    """For each box, whether an obstacle's boundary may pass through it, and whether any may."""
    world = scenery.world
    if world.is_safe is not None:  # the user's function can have a boundary anywhere
        return np.ones(len(low), bool), np.ones(len(low), bool)

    # A boundary that lies along a cell's edge does not pass through the cell.
    inner_low = frozen(low + INSET * (high - low))
    inner_high = frozen(high - INSET * (high - low))

    def crossed_by(shapes: geometry.Geometry, with_targets: bool) -> Array:
        crossed = np.zeros(len(low), bool)
        geometry.near_boundaries(shapes, inner_low, inner_high, with_targets, crossed)
        return crossed

    cut = crossed_by(world.final_geometry, with_targets=False)
    mixed = crossed_by(world.final_geometry, with_targets=True)
    if scenery.task:
        regions = world.region_geometry(scenery.task.automaton.regions, scenery.k)
        mixed |= crossed_by(regions, with_targets=True)
    return cut, mixed


def _represent_by_start(
    scenery: Scenery, grid: Grid, spread: Array, index: Array, chosen: _Representatives
) -> None:
    """Let the start represent its own cell, since the first step's state is known exactly."""
    problem = scenery.problem
    matches = np.flatnonzero(index == _start_cell(problem, grid))
    if not len(matches):
        return
    row = matches[0]
    point = problem.start
    events = scenery.world.event_at(point[None])
    if scenery.goes_on(point[None], events)[0]:
        # On an axis where moves start all over the cell, the cell keeps its own point. Otherwise
        # every episode that returns to the cell would drift toward the start.
        recentred = np.where(spread > 0, chosen.point[row], point)
        _, on_the_way = scenery.world.travel(point[None], recentred[None])
        if on_the_way[0] == FREE:
            point = recentred
        chosen.live[row] = True
    elif events[0] == UNSAFE or problem.start_box is not None:
        return
    chosen.centred[row] &= np.allclose(chosen.point[row], point, rtol=0, atol=1e-12)
    chosen.point[row] = point


def _admit_flat_start(scenery: Scenery, grid: Grid, index: Array, chosen: _Representatives) -> None:
    """Let a cell act if its only free states are starts, and represent it by one of them.

    A start box with no width on some axis can lie along the very edge of the safe set, in cells
    that are unsafe everywhere else.
    """
    problem = scenery.problem
    if problem.start_box is None or np.diff(problem.start_box).all():
        return
    idle = np.flatnonzero(~chosen.live)
    x = np.where(np.diff(problem.start_box).ravel() == 0, problem.start, chosen.point[idle])
    admitted = (grid.locate(x) == index[idle]) & scenery.goes_on(x, scenery.world.event_at(x))
    chosen.point[idle[admitted]] = x[admitted]
    chosen.live[idle[admitted]] = True
    chosen.centred[idle[admitted]] = False


def _letter_shares(scenery: Scenery, cells: Array, x: Array, events: Array) -> Array:
    """The parts of cells that lie in regions, as (3, parts): the cell, its letter and its share.

    The points x are grouped by cell, and each cell has equally many.
    """
    if scenery.task is None:
        return np.empty((3, 0))
    letters = scenery.task.monitor.columns(scenery.k, x)
    points_per_cell = len(x) // max(len(cells), 1)
    in_a_region = (letters > 0) & (events != UNSAFE)
    keys = cells.repeat(points_per_cell) * MAX_LETTERS + letters
    keys, counts = np.unique(keys[in_a_region], return_counts=True)
    cell, letter = np.divmod(keys, MAX_LETTERS)
    return np.array([cell, letter, counts / max(points_per_cell, 1)])


def _start_cell(problem: ContinuousProblem, grid: Grid) -> int:
    """The cell that holds the start or the whole start box, or −1 if no single cell does."""
    box = np.c_[problem.start, problem.start] if problem.start_box is None else problem.start_box
    low, high = grid.locate(box.T)
    return int(low) if low == high and (np.diff(box).ravel() < grid.size).all() else -1
