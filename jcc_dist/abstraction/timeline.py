"""Which steps of a system that changes with the step are alike, and so can share a kernel."""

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

# Two steps are alike if they agree for every pair on so many draws of the noise, and on so many
# moves in all. Beyond a long horizon the second number shrinks, which bounds the total work.
MIN_DRAWS = 8
MIN_MOVES = 2**18
LONG_HORIZON = 256
SAMPLED_STEPS = 32  # that are compared for a quick estimate


def by_dynamics(
    layout: Layout, pairs: Pairs, threads: Threads, steps: Sequence[int] | None = None
) -> Array:
    """For each of `steps` (by default, all), the index of the first that moves the pairs alike."""
    problem = layout.problem
    if steps is None:
        steps = range(problem.spec.horizon)
    if not problem.timed:
        return np.zeros(len(steps), np.int64)
    min_moves = MIN_MOVES // max(1, problem.spec.horizon // LONG_HORIZON)
    # Additive Gaussian noise is the same at every step, so only the means are compared.
    noise = np.zeros((1, len(problem.start)))
    digests: list[str] = []
    for k in steps:
        if not problem.gaussian and (problem.model_noise.timed or not digests):
            noise, _ = sample_noise(problem.at(k), layout.settings)
        draws = min(len(noise), max(MIN_DRAWS, min_moves // max(pairs.allowed.size, 1)))
        digest_block = partial(_digest_of_moves, problem.at(k), pairs, noise, draws)
        digests.append(digest([noise, *threads.map(digest_block, pairs.blocks())]))
    return first_equal(np.array(digests))


def _digest_of_moves(
    problem: ContinuousProblem, pairs: Pairs, noise: Array, draws: int, block: slice
) -> str:
    """A digest of where a block's pairs move, each under `draws` evenly spaced noise samples."""
    x, u = pairs.rows(block)
    if not len(x):
        return ""
    first = np.random.default_rng(block.start).integers(len(noise), size=len(x))
    samples = first[:, None] + np.arange(draws) * len(noise) // draws
    w = noise[samples.ravel() % len(noise)]
    return digest([problem.step(x.repeat(draws, axis=0), u.repeat(draws, axis=0), w)])


def count_alike(layout: Layout, pairs: Pairs) -> tuple[int, int, int]:
    """Estimate the number of distinct steps, from a sample of them.

    The three counts compare the dynamics, then also the shapes, and then also the task's table.
    """
    horizon = layout.problem.spec.horizon
    steps = layout.problem.spec.spaced_steps(SAMPLED_STEPS)
    with Threads(1) as threads:
        sampled = by_dynamics(layout, pairs, threads, steps)
    mostly_distinct = 2 * len(np.unique(sampled)) > len(steps)
    if mostly_distinct and len(steps) < horizon:  # the steps between will differ too
        dynamics = np.arange(horizon)
    else:
        dynamics = sampled[np.searchsorted(steps, np.arange(horizon))]
    moves = alike_in(dynamics, by_scenery(layout.problem))
    everything = alike_in(moves, layout.statuses.schedule)
    return len(np.unique(dynamics)), len(np.unique(moves)), len(np.unique(everything))
