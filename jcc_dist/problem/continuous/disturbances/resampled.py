"""Independent disturbances from a source whose rows depend on each other, such as quantiles."""

from dataclasses import dataclass, field

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.disturbances.disturbances import Disturbances

POOL_ROWS = 720_720  # a multiple of 1 to 16, so that a short cycle of values ends evenly


@dataclass(frozen=True)
class Resampled(Disturbances):
    """Picks rows, with replacement, from one long draw of `source`."""

    source: Disturbances
    _latest: dict[int, Array] = field(default_factory=dict)  # the last step's long draw

    @property
    def timed(self) -> bool:
        return self.source.timed

    def draw(self, rng: np.random.Generator, n: int, k: int) -> Array:
        k = k if self.timed else 0
        pool = self._latest.get(k)
        if pool is None:  # the seed is fixed, so that every worker has the same rows
            pool = self.source.draw(np.random.default_rng(0), POOL_ROWS, k)
            self._latest.clear()
            self._latest[k] = pool
        return rng.choice(pool, n)
