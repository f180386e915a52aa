"""Weighted samples of a system's noise, stratified, with more of them in the tails if needed.

The noise is a black box, so both are done by choosing from a large pool of its draws. Measured
values are all used as they are, unless there are too many.
"""

import math

import numpy as np

from jcc_dist.abstraction.settings import GridSettings
from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.problem import ContinuousProblem

TAILS_FROM = 0.95  # the α from which rare noise decides the answer
DRAWS_PER_STRATUM = 16  # of the pool, from which one becomes a sample
MAX_SHELLS = 8  # the outermost then has the probability 4⁻⁷, or 6e-5
MAX_POOL = 2**21  # draws, unless the strata alone need more


def sample_count(settings: GridSettings) -> int:
    """The job's number of samples, or else one that is large enough to show its risk."""
    if settings.samples:
        return settings.samples
    if settings.risk > 0.15:
        return 500
    return 2000 if settings.risk > 0.005 else 5000


def all_values(problem: ContinuousProblem, settings: GridSettings) -> Array | None:
    """The values that w can take at this step, if they are no more than the samples would be."""
    values = problem.model_noise.values(problem.k)
    if values is None or len(values) > sample_count(settings):
        return None
    return values[np.lexsort(values.T)]


def sample_noise(
    problem: ContinuousProblem, settings: GridSettings, tails: bool | None = None
) -> tuple[Array, Array]:
    """Samples (n, noise dimensions), and weights (n,) that sum to 1.

    With `tails`, which is the default for a high α, the pool is cut into shells by the distance
    from its mean. Each shell has a quarter of the mass of the one inside it, but half as many
    samples. Without, there is one shell.
    """
    count = sample_count(settings)
    values = all_values(problem, settings)
    if values is not None:
        # A move that starts all over its cell takes each value from several places in it.
        noise = values.repeat(count // len(values) if any(settings.spread) else 1, axis=0)
        return noise, np.full(len(noise), 1 / len(noise))
    rng = np.random.default_rng([settings.seed, 1])
    if tails is None:
        tails = settings.risk <= 1 - TAILS_FROM
    shells = min(MAX_SHELLS, max(1, int(math.log2(count / 8)))) if tails else 1
    shares = 0.5 ** np.minimum(np.arange(1, shells + 1), shells - 1)
    counts = np.diff(np.rint(np.r_[0, np.cumsum(shares)] * count).astype(int))

    draws_for_tails = min(MAX_POOL, 4 * count * 2 ** (shells - 1))  # 4 for each outermost sample
    pool = problem.noise(rng, max(DRAWS_PER_STRATUM * count, draws_for_tails))
    deviation = pool.std(axis=0)
    scaled = (pool - pool.mean(axis=0)) / np.where(deviation > 0, deviation, 1)
    outward = np.argsort((scaled**2).sum(axis=1), kind="stable")
    inner_edges = np.rint(len(pool) * (1 - 0.25 ** np.arange(shells))).astype(int)
    outer_edges = np.r_[inner_edges[1:], len(pool)]

    chosen = []
    weights = []
    for inner, outer, wanted in zip(inner_edges, outer_edges, counts, strict=True):
        members = rng.permutation(outward[inner:outer])[: DRAWS_PER_STRATUM * wanted]
        picks, masses = _stratified(scaled[members], min(wanted, len(members)), rng)
        chosen.append(members[picks])
        weights.append(masses * (outer - inner) / len(pool))
    return pool[np.concatenate(chosen)], np.concatenate(weights)


def _stratified(points: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Halve the points along each axis in turn into `count` strata, and draw one from each.

    Returns the indices of the drawn points, and the share of all points in each one's stratum.
    """
    total, axes = points.shape
    order = np.arange(total)
    cuts = np.array([0, count])  # between the groups of strata that are not yet divided
    level = 0
    while len(cuts) <= count:
        group = np.repeat(np.arange(len(cuts) - 1), np.diff(cuts * total // count))
        if axes:
            order = order[np.lexsort((points[order, level % axes], group))]
        cuts = np.union1d(cuts, (cuts[:-1] + cuts[1:]) // 2)
        level += 1
    ends = cuts * total // count
    return order[rng.integers(ends[:-1], ends[1:])], np.diff(ends) / total
