"""Weighted samples of a system's noise, stratified, with more of them in the tails if needed.

The noise is a black box, so both are done by choosing from a large pool of its draws.
"""

import math

import numpy as np

from jcc_dist.abstraction.settings import GridSettings
from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.problem import ContinuousProblem

TAILS_FROM = 0.95  # the α from which rare noise decides the answer
STRATUM = 16  # pool draws that each sample stands for


def sample_count(settings: GridSettings) -> int:
    """The job's number of samples, or one fine enough to see its risk."""
    risk = settings.risk
    return settings.samples or (500 if risk > 0.15 else 2000 if risk > 0.005 else 5000)


def sample_noise(
    problem: ContinuousProblem, settings: GridSettings, tails: bool | None = None
) -> tuple[Array, Array]:
    """Samples (n, noise dimensions), and weights (n,) that sum to 1."""
    count, rng = sample_count(settings), np.random.default_rng([settings.seed, 1])
    if tails is None:
        tails = settings.risk <= 1 - TAILS_FROM
    # Each shell lies outside the one before, with a quarter of its mass and half of its samples.
    shells = min(8, max(1, int(math.log2(count / 8)))) if tails else 1
    share = 0.5 ** np.minimum(np.arange(1, shells + 1), shells - 1)
    counts = np.diff(np.rint(np.r_[0, np.cumsum(share)] * count).astype(int))
    pool = problem.noise(rng, max(STRATUM * count, min(2**21, 4 * count * 2 ** (shells - 1))))
    scaled = (pool - pool.mean(0)) / np.where(pool.std(0) > 0, pool.std(0), 1)
    outward = np.argsort((scaled**2).sum(1), kind="stable")
    edges = np.r_[np.rint(len(pool) * (1 - 0.25 ** np.arange(shells))).astype(int), len(pool)]
    chosen, weights = [], []
    for inner, outer, n in zip(edges, edges[1:], counts, strict=False):
        members = rng.permutation(outward[inner:outer])[: STRATUM * n]
        picks, masses = _stratified(scaled[members], min(n, len(members)), rng)
        chosen.append(members[picks])
        weights.append(masses * (outer - inner) / len(pool))
    return pool[np.concatenate(chosen)], np.concatenate(weights)


def _stratified(points: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Halve the points along each axis in turn into `count` strata, and draw one from each."""
    index, cuts, level = np.arange(len(points)), np.array([0, count]), 0
    while len(cuts) <= count:
        stratum = np.repeat(np.arange(len(cuts) - 1), np.diff(cuts * len(points) // count))
        if points.shape[1]:
            index = index[np.lexsort((points[index, level % points.shape[1]], stratum))]
        cuts, level = np.union1d(cuts, (cuts[:-1] + cuts[1:]) // 2), level + 1
    ends = cuts * len(points) // count
    return index[rng.integers(ends[:-1], ends[1:])], np.diff(ends) / len(points)
