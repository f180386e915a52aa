import numpy as np

from jcc_dist import System


class Rooms(System):
    """Three rooms in a ring, two of them heated. It is −1 °C outside."""

    inputs = ((0.0, 1.0), (0.0, 1.0))
    state_names = ("room 1", "room 2", "room 3")
    covariance = 0.02 * np.eye(3)

    def step(self, x, u, w):
        neighbours = np.roll(x, 1, axis=1) + np.roll(x, -1, axis=1)
        heaters = np.c_[u[:, 0], np.zeros(len(u)), u[:, 1]]
        return 0.578 * x + 0.2 * neighbours + 0.05 * heaters * (50 - x) - 0.022 + w

    def cost(self, x, u, k):
        return u.sum(axis=1)
