"""Disturbances that are drawn from measured values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.disturbances.disturbances import Disturbances


@dataclass(frozen=True)
class Measured(Disturbances):
    """Picks one of the step's rows for each episode, independently and with replacement."""

    pools: Sequence[Array]  # (rows, noise dimensions) for each step, or one for all steps

    @property
    def timed(self) -> bool:
        return len(self.pools) > 1

    def draw(self, rng: np.random.Generator, n: int, k: int) -> Array:
        rows = self.values(k)
        return rows.take(rng.integers(len(rows), size=n), axis=0)

    def values(self, k: int) -> Array:
        return self.pools[k if self.timed else 0]
