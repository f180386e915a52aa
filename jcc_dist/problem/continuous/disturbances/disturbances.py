"""The question that a continuous problem asks of its disturbances.

To add a kind, write a class with these members, and give it to `ContinuousProblem`.
"""

from typing import Protocol

import numpy as np

from jcc_dist.numeric import Array


class Disturbances(Protocol):
    """The source of w in x′ = step(x, u, w)."""

    @property
    def timed(self) -> bool:
        """Whether the distribution may change with the step."""
        return False

    def draw(self, rng: np.random.Generator, n: int, k: int) -> Array:
        """The disturbances of n episodes at step k, (n, noise dimensions).

        A certificate counts episodes as independent trials, so the rows must be independent. All
        randomness should come from `rng`, or a run cannot be repeated.
        """

    def values(self, k: int) -> Array | None:
        """If w is one of some equally likely rows at step k, those rows. A kernel can use all."""
        return None
