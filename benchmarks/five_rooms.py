"""The rooms example as a ring of five, for benchmarks/gaussian.py."""

import numpy as np

from jcc_dist import System


class FiveRooms(System):
    """The first and the third room are heated. It is −1 °C outside."""

    inputs = ((0.0, 1.0), (0.0, 1.0))
    covariance = 0.02 * np.eye(5)

    def step(self, x, u, w):
        neighbours = np.roll(x, 1, axis=1) + np.roll(x, -1, axis=1)
        heaters = np.zeros_like(x)
        heaters[:, [0, 2]] = u
        return 0.578 * x + 0.2 * neighbours + 0.05 * heaters * (50 - x) - 0.022 + w

    def cost(self, x, u, k):
        return u.sum(axis=1)
