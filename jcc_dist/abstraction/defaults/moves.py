"""A sample of a system's moves, which is all that the defaults know of its dynamics."""

from typing import NamedTuple

import numpy as np

from jcc_dist.abstraction.grid import Grid
from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.continuous.world import World
from jcc_dist.problem.specification import FREE

# So many pairs of a state and an action are sampled, each with so many draws of the noise. That
# tells a deviation to about 5 %, which is enough to choose a grid.
PAIRS = 48
DRAWS = 256


class SampledMoves(NamedTuple):
    """Where some pairs of a state and an action lead, under many draws of the noise."""

    x: Array  # (pairs, axes)
    ends: Array  # (pairs, draws, axes)

    def noise(self) -> Array:
        """For each axis, the standard deviation of the next state: its median over the pairs."""
        return _quantile(self.ends.std(axis=1), 0.5)

    def length(self, quantile: float, world: World) -> Array:
        """For each axis, a quantile over the pairs of the mean move's length."""
        move = world.difference(self.ends, self.x[:, None])
        return _quantile(np.abs(move.mean(axis=1)), quantile)


def _quantile(values: Array, quantile: float) -> Array:
    """The quantile of each column, or zeros if there are no rows."""
    return np.quantile(values, quantile, axis=0) if len(values) else np.zeros(values.shape[1])


def random_points(
    problem: ContinuousProblem,
    grid: Grid,
    count: int,
    rng: np.random.Generator,
    anywhere: Array | bool = False,
) -> Array:
    """Points in the start's cell and in `count` random cells of full size, as (1 + count, axes).

    Each is its cell's centre, except on the axes marked in `anywhere`, where it is uniform.
    """
    full_cells = np.maximum(np.floor((grid.high - grid.low) / grid.size + 1e-6), 1)
    start_cell = (problem.start[None] - grid.low) // grid.size
    random_cells = rng.integers(full_cells, size=(count, len(full_cells)))
    index = np.r_[start_cell, random_cells].clip(0, full_cells - 1)
    within = np.where(anywhere, rng.random(index.shape), 0.5)
    return np.minimum(grid.low + (index + within) * grid.size, grid.high)


def allowed_pairs(
    problem: ContinuousProblem, x: Array, actions: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Pair each free point of x with a random action, and return the allowed pairs as (x, u)."""
    x = x[problem.event_at(x) == FREE]
    u = actions[rng.integers(len(actions), size=len(x))]
    allowed = problem.allowed(x, u) if len(x) else np.zeros(0, bool)
    return x[allowed], u[allowed]


def sample_moves(problem: ContinuousProblem, x: Array, actions: Array) -> SampledMoves:
    """The moves from up to `PAIRS` of the points x, each with a random action at a random step."""
    rng = np.random.default_rng(0)
    x, u = allowed_pairs(problem, x, actions, rng)
    x = x[:PAIRS]
    u = u[:PAIRS]
    if not len(x):
        return SampledMoves(x, np.empty((0, DRAWS, x.shape[1])))
    states = x.repeat(DRAWS, axis=0)
    inputs = u.repeat(DRAWS, axis=0)
    noise = problem.noise(rng, len(states)).copy()
    steps = rng.integers(problem.spec.horizon if problem.timed else 1, size=len(x)).repeat(DRAWS)
    ends = np.empty_like(states)
    for k in np.unique(steps).tolist():
        rows = steps == k
        if problem.model_noise.timed:
            noise[rows] = problem.at(k).noise(rng, rows.sum())
        ends[rows] = problem.at(k).step(states[rows], inputs[rows], noise[rows])
    return SampledMoves(x, ends.reshape(len(x), DRAWS, -1))
