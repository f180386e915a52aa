"""A sample of a system's moves: all that the defaults know of its dynamics."""

from typing import NamedTuple

import numpy as np

from jcc_dist.abstraction.grid import Grid
from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.continuous.world import World
from jcc_dist.problem.specification import FREE

PAIRS, DRAWS = 48, 256


class Moves(NamedTuple):
    x: Array  # (pairs, axes)
    ends: Array  # (pairs, draws, axes)

    def noise(self) -> Array:
        """A typical deviation on each axis."""
        return _quantile(self.ends.std(axis=1), 0.5)

    def length(self, quantile: float, world: World) -> Array:
        """Of the mean moves, on each axis."""
        width, move = np.ptp(world.bounds, axis=1), self.ends - self.x[:, None]
        move = np.where(world.periodic, (move + width / 2) % width - width / 2, move)
        return _quantile(np.abs(move.mean(axis=1)), quantile)


def _quantile(values: Array, quantile: float) -> Array:
    return np.quantile(values, quantile, axis=0) if len(values) else np.zeros(values.shape[1])


def random_points(
    problem: ContinuousProblem,
    grid: Grid,
    count: int,
    rng: np.random.Generator,
    anywhere: Array | bool = False,
) -> Array:
    """The centres of the start's cell and of random whole ones; on some axes `anywhere` in them."""
    whole = np.maximum(np.floor((grid.high - grid.low) / grid.size + 1e-6), 1)
    home = (problem.start[None] - grid.low) // grid.size
    index = np.r_[home, rng.integers(whole, size=(count, len(whole)))].clip(0, whole - 1)
    within = np.where(anywhere, rng.random(index.shape), 0.5)
    return np.minimum(grid.low + (index + within) * grid.size, grid.high)


def allowed_pairs(
    problem: ContinuousProblem, x: Array, actions: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Those of x at which an episode can act, each with a random action that is allowed there."""
    x = x[problem.event_at(x) == FREE]
    u = actions[rng.integers(len(actions), size=len(x))]
    allowed = problem.allowed(x, u) if len(x) else np.zeros(0, bool)
    return x[allowed], u[allowed]


def sample_moves(problem: ContinuousProblem, x: Array, actions: Array) -> Moves:
    """From up to PAIRS of the points x."""
    rng = np.random.default_rng(0)
    x, u = (rows[:PAIRS] for rows in allowed_pairs(problem, x, actions, rng))
    if not len(x):
        return Moves(x, np.empty((0, DRAWS, x.shape[1])))
    rows = x.repeat(DRAWS, axis=0), u.repeat(DRAWS, axis=0), problem.noise(rng, len(x) * DRAWS)
    steps = rng.integers(problem.spec.horizon if problem.timed else 1, size=len(x)).repeat(DRAWS)
    ends = np.empty_like(rows[0])
    for k in np.unique(steps).tolist():
        ends[steps == k] = problem.at(k).step(*(part[steps == k] for part in rows))
    return Moves(x, ends.reshape(len(x), DRAWS, -1))
