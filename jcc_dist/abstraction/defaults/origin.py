"""Chooses the axes on which moves start all over their cell, and not only at its centre.

The grid rounds each landing to a centre. That does no harm if the noise spreads the landings
evenly within a cell, or if they are centres already. On any other axis short moves are lost, or
grow to a whole cell, unless they start from all over the cell.
"""

import numpy as np

from jcc_dist.abstraction.defaults.advice import Resolution
from jcc_dist.abstraction.defaults.moves import (
    DRAWS,
    PAIRS,
    SampledMoves,
    random_points,
    sample_moves,
)
from jcc_dist.abstraction.grid import Grid
from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.problem import ContinuousProblem

# The unevenness of the landings is c = |E[exp(2πi · landing / cell)]|, which is 0 for an even
# spread. Rounding changes a mean move by up to c/π cells, and a very short one by the share 2c.
MAX_UNEVENNESS = 0.2  # that of Gaussian noise with σ = 0.29 cells
MAX_UNEVENNESS_IF_SLOW = 0.05  # and with σ = 0.39 cells
SLOW = 0.3  # cells: an axis is slow if its median move is shorter
CANDIDATE_POINTS = 64 * PAIRS  # so that enough of them are free, even in a crowded world


def choose_spread(problem: ContinuousProblem, grid: Grid, actions: Array, origin: str) -> Array:
    """For each axis, the width over which moves start: 0 or the cell's size.

    `origin` is the job's grid.origin, which is "point", "auto" or "cell".
    """
    if origin == "point":
        spread = np.zeros(len(grid.shape), bool)
    elif origin == "auto":
        spread = _biased_axes(problem, grid, actions)
    elif problem.gaussian:
        spread = _quiet_axes(problem, grid, actions)
    else:
        spread = np.ones(len(grid.shape), bool)
    return np.where(spread, grid.size, 0.0)


def spread_with_margin(problem: ContinuousProblem, grid: Grid, actions: Array, cells: int) -> Array:
    """A width of so many cells, on each axis along which the real state can be off a centre."""
    return np.where(_exact_axes(problem, grid, actions), 0.0, cells * grid.size)


def resolution_of(
    problem: ContinuousProblem, grid: Grid, actions: Array, spread: Array
) -> Resolution:
    """Compare the grid's cells with the system's noise and moves."""
    x = random_points(problem, grid, CANDIDATE_POINTS, np.random.default_rng(0))
    moves = sample_moves(problem, x, actions)
    return Resolution(
        cell=grid.size,
        noise=moves.noise(),
        move=np.hypot(moves.length(0.9, problem.world), moves.noise()),
        biased=_biased_axes(problem, grid, actions),
        spread=spread > 0,
        exact=not spread.any() and bool(_exact_axes(problem, grid, actions).all()),
        state_names=tuple(problem.system.state_names),
        input_names=tuple(problem.system.input_names),
    )


def _biased_axes(problem: ContinuousProblem, grid: Grid, actions: Array) -> Array:
    """Whether moves from a centre are rounded with a bias, for each axis."""
    quiet = _quiet_axes(problem, grid, actions)
    if not quiet.any():
        return quiet
    return quiet & ~_exact_axes(problem, grid, actions)


def _exact_axes(problem: ContinuousProblem, grid: Grid, actions: Array) -> Array:
    """Whether moves lead from centres to centres on each axis, wherever the other axes are."""
    exact = np.ones(len(grid.shape), bool)
    while True:  # an axis that leaves the centres can take others with it
        ends = _moves_in_cells(problem, grid, actions, anywhere=~exact).ends
        still_exact = exact & (np.abs(ends - np.rint(ends)) < 1e-6).all(axis=(0, 1))
        if (still_exact == exact).all():
            return exact
        exact = still_exact


def _quiet_axes(problem: ContinuousProblem, grid: Grid, actions: Array) -> Array:
    """Whether the noise is too small to spread the landings evenly in a cell, for each axis."""
    starts, ends = _moves_in_cells(problem, grid, actions, anywhere=False)
    if not len(starts):
        return np.zeros(len(grid.shape), bool)
    if problem.gaussian:
        squared_unevenness = np.exp(-4 * np.pi**2 * np.diag(problem.covariance) / grid.size**2)
    else:
        by_pair = np.abs(np.exp(2j * np.pi * ends).mean(axis=1)) ** 2
        squared_unevenness = by_pair.mean(axis=0) - 1 / DRAWS  # less the estimate's bias
    slow = np.median(np.abs(ends.mean(axis=1) - starts), axis=0) < SLOW
    return squared_unevenness > np.where(slow, MAX_UNEVENNESS_IF_SLOW, MAX_UNEVENNESS) ** 2


def _moves_in_cells(
    problem: ContinuousProblem, grid: Grid, actions: Array, anywhere: Array | bool
) -> SampledMoves:
    """Moves from random cells, in coordinates in which the centres are the whole numbers.

    They start at a centre, except on the axes marked in `anywhere`.
    """
    x = random_points(problem, grid, CANDIDATE_POINTS, np.random.default_rng(0), anywhere)
    moves = sample_moves(problem, x, actions)
    return SampledMoves(
        x=(moves.x - grid.low) / grid.size - 0.5,
        ends=(moves.ends - grid.low) / grid.size - 0.5,
    )
