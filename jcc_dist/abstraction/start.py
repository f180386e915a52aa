"""The states of a grid in which episodes begin."""

import math
from collections.abc import Iterator

import numpy as np

from jcc_dist.abstraction.cells import probes_of
from jcc_dist.abstraction.grid import EDGE, Grid
from jcc_dist.abstraction.layout import Layout
from jcc_dist.abstraction.space import Start
from jcc_dist.numeric import Array
from jcc_dist.problem.monitor import WON

BLOCK = 2**13  # parts of the box at a time


def grid_start(layout: Layout) -> Start:
    problem, statuses = layout.problem, layout.statuses
    states, weights, won = [], [], 0.0
    for x, mass in _weighted_points(layout):
        status = statuses.leads(0)[0, statuses.outcomes(0, x, problem.event_at(x))]
        going, won = status >= 0, won + mass[status == WON].sum()
        met = status[going] * layout.grid.cells + layout.grid.locate(x[going])
        distinct, which = np.unique(met, return_inverse=True)
        states.append(distinct)
        weights.append(np.bincount(which, mass[going]))
    return Start.of(np.concatenate(states), np.concatenate(weights), float(won))


def _weighted_points(layout: Layout) -> Iterator[tuple[Array, Array]]:
    """The box's part in each cell, by its centre or, near a boundary, by probes all over it."""
    problem, grid = layout.problem, layout.grid
    if problem.start_box is None:
        yield problem.start[None], np.ones(1)
        return
    cuts = [_cuts(grid, axis, *ends) for axis, ends in enumerate(problem.start_box)]
    shape, probes = [len(each) - 1 for each in cuts], probes_of(len(cuts))
    whole, (corner, opposite) = layout.cells_at(0).whole, problem.start_box.T
    for first in range(0, math.prod(shape), BLOCK):
        index = np.unravel_index(np.arange(first, min(first + BLOCK, math.prod(shape))), shape)
        low, high = (
            np.stack([each[i + side] for each, i in zip(cuts, index, strict=True)], axis=1)
            for side in (0, 1)
        )
        mass, size = (high - low).prod(axis=1), (high - low) * (opposite - corner)
        low = corner + low * (opposite - corner)
        plain = whole[grid.locate(low + size / 2)]
        yield problem.world.wrap((low + size / 2)[plain]), mass[plain]
        x = (low[~plain, None] + probes * size[~plain, None]).reshape(-1, len(cuts))
        yield problem.world.wrap(x), mass[~plain].repeat(len(probes)) / len(probes)


def _cuts(grid: Grid, axis: int, low: float, high: float) -> Array:
    """Where the cells' edges cut a range, as fractions of it from 0 to 1."""
    origin, size = grid.low[axis], grid.size[axis]
    if grid.periodic[axis]:
        edges = origin + size * np.arange((low - origin) // size, (high - origin) // size + 1)
    else:
        edges = np.r_[origin + size * np.arange(grid.shape[axis]), grid.high[axis]]
    inner = edges[(low + EDGE * size < edges) & (edges < high - EDGE * size)]
    return np.r_[0, (inner - low) / (high - low), 1]
