"""Disturbances from the system's own `noise` method."""

from dataclasses import dataclass

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.calls import CheckedSystem
from jcc_dist.problem.continuous.disturbances.disturbances import Disturbances


@dataclass(frozen=True)
class OwnNoise(Disturbances):
    """Calls the user's `noise`, and checks that it gives n finite rows."""

    system: CheckedSystem

    @property
    def timed(self) -> bool:
        return self.system.noise_is_timed

    def draw(self, rng: np.random.Generator, n: int, k: int) -> Array:
        return self.system.call("noise", rng, n, shape=(n, None), k=k)
