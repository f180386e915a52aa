"""A few weighted points that stand for the noise of one step."""

from typing import NamedTuple

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.refine.mesh import Mesh, times


class _Shell(NamedTuple):
    """A copy of the points, further from their mean."""

    scale: float
    weight: float  # about that of a normal distribution's tail so far out
    below: float  # it is used if fewer of the points than this would fail at the allowed risk


MIDDLE = np.linspace(0.3, 0.7, 32)  # the places in a stratum from which its point may come
FAR = 2.5  # in deviations: about the largest of a few dozen normal draws
SHELLS = (_Shell(1.0, 1.0, np.inf), _Shell(1.7, 1e-2, 0.3), _Shell(2.5, 2e-4, 0.03))


class Quadrature(NamedTuple):
    """The rule E[g(aim + noise)] ≈ Σ weights[p] · g(aim + offsets[p])."""

    offsets: Array  # (points, axes), from a move's aim to its end
    weights: Array  # (points,), which add up to 1


def quadrature_of(scatter: Array, mesh: Mesh, count: int, risk: float) -> Quadrature:
    """About `count` points with the mean and covariance of the rows of `scatter`.

    The rows are sorted along the mesh's first axis, where the value bends most, and cut into
    strata. Each stratum gives one point. Those in the tails are thin, as failures happen there.
    If the points are too few to show a probability of `risk`, copies further out are added.
    """
    z = times(scatter, mesh.rotation)
    z = z[np.argsort(z[:, 0], kind="stable")]
    standard = (z[:, 0] - z[:, 0].mean()) / (z[:, 0].std() or 1.0)
    # With these weights, the last of 16 strata lies near 3 deviations. The cap is at about 4.
    importance = np.cumsum(1 + standard**2 + np.minimum(standard**4, 250) / 3)
    cuts = np.unique(np.searchsorted(importance, np.linspace(0, importance[-1], count + 1)[:-1]))
    sizes = np.diff(cuts, append=len(z))
    weights = sizes / len(z)
    points = _most_typical(z, cuts + (MIDDLE[:, None] * sizes).astype(int), weights)

    wanted_mean, wanted_root = _moments(z, np.full(len(z), 1 / len(z)))
    mean, root = _moments(points, weights)
    centred = times(points - mean, wanted_root @ np.linalg.inv(root))

    shells = [shell for shell in SHELLS if risk * count < shell.below]
    matched = wanted_mean + np.concatenate([shell.scale * centred for shell in shells])
    weights = np.concatenate([shell.weight * weights for shell in shells])
    return Quadrature(times(matched, np.linalg.inv(mesh.rotation)), weights / weights.sum())


def _most_typical(z: Array, sets: Array, weights: Array) -> Array:
    """Of several sets of rows of z, (sets, points), the one whose moments are nearest to z's.

    A poor set would have to be stretched so far that it showed risks which are not there.
    """
    spread = z.std(axis=0)
    standard = (z - z.mean(axis=0)) / np.where(spread > 0, spread, 1)
    points = standard[sets]
    covariance = np.einsum("ni,nj->ij", standard, standard) / len(z)
    mean_errors = np.einsum("p,spi->si", weights, points)
    covariance_errors = np.einsum("spi,spj->sij", weights[:, None] * points, points) - covariance
    errors = (mean_errors**2).sum(axis=1) + (covariance_errors**2).sum(axis=(1, 2))
    # Only along the first axis are the strata thin enough for a point to lie far out.
    errors += ((abs(points[..., 1:]) - FAR).clip(0) ** 2).sum(axis=(1, 2))
    return z[sets[errors.argmin()]]


def _moments(z: Array, weights: Array) -> tuple[Array, Array]:
    """The mean, and the Cholesky factor of the covariance. The noise may lack some directions."""
    mean = np.einsum("n,ni->i", weights, z)
    covariance = np.einsum("ni,nj->ij", weights[:, None] * (z - mean), z - mean)
    ridge = 1e-6 * np.trace(covariance) + 1e-12
    return mean, np.linalg.cholesky(covariance + ridge * np.eye(len(mean)))
