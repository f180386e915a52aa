"""Which steps of a system that takes the step number are alike, and so can share a kernel."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from jcc_dist.abstraction.costs import Pairs
from jcc_dist.abstraction.kernels.noise import sample_noise
from jcc_dist.abstraction.layout import Layout
from jcc_dist.numeric import Array, alike_in, digest, first_equal
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.continuous.timing import by_scenery
from jcc_dist.threads import Threads

DRAWS, FEWEST_MOVES = 8, 2**18  # of noise for each pair, and in all, on which two steps must agree
SAMPLED_STEPS = 32  # for an estimate


def by_dynamics(
    layout: Layout, pairs: Pairs, threads: Threads, steps: Sequence[int] | None = None
) -> Array:
    """For each step, or each of `steps`, the first of them that moves the pairs in the same way."""
    problem = layout.problem
    steps = range(problem.spec.horizon) if steps is None else steps
    if not problem.timed:
        return np.zeros(len(steps), np.int64)
    noise = np.zeros((1, len(problem.start)))  # additive noise is the same at every step
    if problem.system.covariance is None:
        noise = sample_noise(problem, layout.settings)[0]
    fewest = FEWEST_MOVES // max(1, problem.spec.horizon // 256)  # long horizons get fewer
    draws = min(len(noise), max(DRAWS, fewest // max(pairs.allowed.size, 1)))
    moves = (partial(_moves, problem.at(k), pairs, noise, draws) for k in steps)
    return first_equal(np.array([digest(threads.map(each, pairs.blocks())) for each in moves]))


def _moves(problem: ContinuousProblem, pairs: Pairs, noise: Array, draws: int, block: slice) -> str:
    x, u = pairs.rows(block)
    if not len(x):
        return ""
    first = np.random.default_rng(block.start).integers(len(noise), size=len(x))
    w = noise[(first[:, None] + np.arange(draws) * len(noise) // draws).ravel() % len(noise)]
    return digest([problem.step(x.repeat(draws, axis=0), u.repeat(draws, axis=0), w)])


def count_alike(layout: Layout, pairs: Pairs) -> tuple[int, int, int]:
    """About how many distinct steps there are: in dynamics, in those and scenery, and in all."""
    horizon = layout.problem.spec.horizon
    steps = np.unique(np.linspace(0, horizon - 1, SAMPLED_STEPS).round().astype(int))
    with Threads(1) as threads:
        sampled = by_dynamics(layout, pairs, threads, steps.tolist())
    dynamics = sampled[np.searchsorted(steps, np.arange(horizon))]
    if 2 * len(np.unique(sampled)) > len(steps) < horizon:  # so those between will differ too
        dynamics = np.arange(horizon)
    moves = alike_in(dynamics, by_scenery(layout.problem))
    everything = alike_in(moves, layout.statuses.schedule)
    return len(np.unique(dynamics)), len(np.unique(moves)), len(np.unique(everything))
