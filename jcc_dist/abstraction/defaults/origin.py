"""The axes on which a move from a cell's centre misleads.

The grid rounds each landing to a centre. That does no harm if the noise spreads the landings
evenly within a cell, or if they are centres already. On any other axis short moves are lost, or
grow to a whole cell, unless they start from all over the cell.
"""

import numpy as np

from jcc_dist.abstraction.defaults.moves import DRAWS, PAIRS, sample_moves
from jcc_dist.abstraction.grid import Grid
from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.problem import ContinuousProblem

# The length of the mean of exp(2πi · landing / cell), which is 0 for an even spread. This is its
# value for Gaussian noise of a third of a cell, whose moves are off by at most 4 % of a cell.
UNEVEN = 0.11


def choose_spread(problem: ContinuousProblem, grid: Grid, actions: Array, origin: str) -> Array:
    """For each axis, the width over which moves start. `origin` is the job's key."""
    if origin == "point":
        return np.zeros(len(grid.shape))
    if origin == "auto":
        return grid.size * misread_axes(problem, grid, actions)
    gaussian = problem.system.covariance is not None
    return grid.size * (_quiet(problem, grid, actions) if gaussian else 1.0)


def misread_axes(problem: ContinuousProblem, grid: Grid, actions: Array) -> Array:
    quiet = _quiet(problem, grid, actions)
    return quiet & ~on_centres(problem, grid, actions) if quiet.any() else quiet


def on_centres(problem: ContinuousProblem, grid: Grid, actions: Array) -> Array:
    """The axes on which moves lead from centres to centres, wherever the other axes are."""
    exact = np.ones(len(grid.shape), bool)
    while True:
        places = _landings(problem, grid, actions, anywhere=~exact)
        still = exact & (np.abs(places - np.rint(places)) < 1e-6).all(axis=(0, 1))
        if (still == exact).all():
            return exact
        exact = still


def _quiet(problem: ContinuousProblem, grid: Grid, actions: Array) -> Array:
    """The axes on which the noise does not hide the cell."""
    if (covariance := problem.system.covariance) is not None:
        variances = np.diag(np.atleast_2d(covariance))
        return np.exp(-2 * np.pi**2 * variances / grid.size**2) > UNEVEN
    places = _landings(problem, grid, actions, anywhere=np.zeros(len(grid.shape), bool))
    squares = np.abs(np.exp(2j * np.pi * places).mean(axis=1)) ** 2 - 1 / DRAWS  # less its bias
    return squares.sum(axis=0) > UNEVEN**2 * len(squares)


def _landings(problem: ContinuousProblem, grid: Grid, actions: Array, anywhere: Array) -> Array:
    """(pairs, draws, axes) in cells from the first centre, for moves from random cells' centres."""
    rng, size = np.random.default_rng(0), (64 * PAIRS, len(grid.shape))
    whole = np.maximum(np.floor((grid.high - grid.low) / grid.size + 1e-6), 1)
    index = np.r_[(problem.start[None] - grid.low) // grid.size, rng.integers(whole, size=size)]
    within = np.where(anywhere, rng.random(index.shape), 0.5)
    x = np.minimum(grid.low + (index.clip(0, whole - 1) + within) * grid.size, grid.high)
    return (sample_moves(problem, x, actions).ends - grid.low) / grid.size - 0.5
