"""A sample of a system's moves: all that the defaults know of its dynamics."""

from typing import NamedTuple

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.specification import FREE

PAIRS, DRAWS = 48, 256


class Moves(NamedTuple):
    x: Array  # (pairs, axes)
    ends: Array  # (pairs, draws, axes)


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
    w = problem.noise(rng, len(x) * DRAWS)
    ends = problem.step(x.repeat(DRAWS, axis=0), u.repeat(DRAWS, axis=0), w)
    return Moves(x, ends.reshape(len(x), DRAWS, -1))
