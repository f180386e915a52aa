"""Gaussian disturbances, for a system that declares a `covariance` and defines no `noise`."""

from dataclasses import dataclass

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.disturbances.disturbances import Disturbances
from jcc_dist.problem.continuous.system import gaussian


@dataclass(frozen=True)
class DeclaredGaussian(Disturbances):
    """w ~ N(0, covariance), at every step."""

    covariance: Array  # (noise dimensions, noise dimensions)

    def draw(self, rng: np.random.Generator, n: int, k: int) -> Array:
        return gaussian(rng, n, self.covariance)
