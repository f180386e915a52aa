"""What each cell holds, and the point that represents it."""

import itertools
from typing import NamedTuple

import numpy as np

from jcc_dist.abstraction.grid import Grid
from jcc_dist.errors import InputError
from jcc_dist.numeric import Array, frozen
from jcc_dist.problem.continuous import geometry
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.specification import FREE, TARGET, UNSAFE

BLOCK = 2**16  # cells classified at a time
PROBES = {1: 64, 2: 8, 3: 4}  # along each axis of a partly covered cell; 2 in more dimensions


class Cells(NamedTuple):
    moved: Array  # the cells that are not represented by their centre, ascending
    moved_to: Array  # (moved, axes) a free point near it
    centred: Array  # whether a cell's point is the centre of a whole cell
    cut: Array  # whether an obstacle's boundary may pass through the cell
    whole: Array  # whether no boundary at all does, a target's included
    unsafe: Array  # the share of the cell that is unsafe
    target: Array  # the share that is in the target
    live: Array  # whether an episode can go on in the cell


def classify_grid(problem: ContinuousProblem, grid: Grid, spread: Array) -> Cells:
    blocks = (np.arange(i, min(i + BLOCK, grid.cells)) for i in range(0, grid.cells, BLOCK))
    parts = [classify_cells(problem, grid, spread, block) for block in blocks]
    return Cells(*(frozen(np.concatenate(field)) for field in zip(*parts, strict=True)))


def points_of(grid: Grid, cells: Cells, index: Array) -> Array:
    low, high = grid.boxes(index)
    points = (low + high) / 2
    if len(cells.moved):
        at = np.searchsorted(cells.moved, index).clip(max=len(cells.moved) - 1)
        moved = cells.moved[at] == index
        points[moved] = cells.moved_to[at[moved]]
    return points


def classify_cells(problem: ContinuousProblem, grid: Grid, spread: Array, index: Array) -> Cells:
    """Of the cells in `index`, which ascends."""
    world = problem.world
    low, high = grid.boxes(index)
    point = (low + high) / 2
    centred = np.isclose(high - low, grid.size, rtol=1e-7, atol=0).all(axis=1)
    inner = frozen(low + 1e-7 * (high - low)), frozen(high - 1e-7 * (high - low))
    cut, mixed = np.empty(len(index), bool), np.empty(len(index), bool)
    geometry.near_boundaries(world.final_geometry, *inner, False, cut)
    geometry.near_boundaries(world.final_geometry, *inner, True, mixed)
    if world.is_safe is not None:
        cut[:] = mixed[:] = True

    events = world.event_at(point, final=True)
    unsafe, target = (events == UNSAFE) * 1.0, (events == TARGET) * 1.0
    live = world.event_at(point) == FREE
    probes = _probes(len(grid.shape))
    doubtful = np.flatnonzero(mixed)
    for batch in np.array_split(doubtful, 1 + len(doubtful) * len(probes) // 2**20):
        x = low[batch, None] + probes * (high - low)[batch, None]
        seen = world.event_at(x.reshape(-1, x.shape[-1]), final=True).reshape(x.shape[:2])
        unsafe[batch], target[batch] = (seen == UNSAFE).mean(1), (seen == TARGET).mean(1)
        free = seen == FREE if world.ends_at_target else seen != UNSAFE
        moved = np.flatnonzero(~live[batch] & free.any(1))
        point[batch[moved]] = x[moved, free[moved].argmax(1)]
        live[batch[moved]], centred[batch[moved]] = True, False

    # The first step is the one whose state is known, so the start represents its own cell.
    homes = np.flatnonzero(index == grid.locate(problem.start[None]))
    for home in homes if problem.event_at(problem.start[None])[0] == FREE else ():
        # Not on an axis where moves start all over the cell: every return there would drift.
        own = np.where(spread > 0, point[home], problem.start)
        if world.travel(problem.start[None], own[None])[1][0] != FREE:
            own = problem.start
        centred[home] &= np.allclose(point[home], own, rtol=0, atol=1e-12)
        point[home], live[home] = own, True
    moved = np.flatnonzero((point != (low + high) / 2).any(axis=1))
    shares = unsafe.astype(np.float32), target.astype(np.float32)  # exactly, being n / 2ᵐ
    return Cells(index[moved], point[moved], centred, cut, ~mixed, *shares, live)


def check_target_is_seen(problem: ContinuousProblem, cells: Cells) -> None:
    """For a kernel that knows the target only by its share of each cell."""
    if problem.world.target and not cells.target.any():
        raise InputError(
            "No cell holds a measurable part of world.target: it is much smaller than a cell, or "
            "lies in the unsafe set or out of bounds. Enlarge it, or make grid.cell smaller."
        )


def _probes(axes: int) -> Array:
    """Points spread over the unit cell, the nearest to its centre first."""
    count = PROBES.get(axes, 2)
    probes = np.array(list(itertools.product((np.arange(count) + 0.5) / count, repeat=axes)))
    return probes[np.argsort(((probes - 0.5) ** 2).sum(1), kind="stable")]
