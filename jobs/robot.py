import numpy as np

from jcc_dist import System


class Robot(System):
    inputs = ((-1.0, 1.0), (-1.0, 1.0))
    state_names = ("x", "y")
    covariance = 0.75 * np.eye(2)

    def step(self, x, u, w):
        return x + 2 * u[:, :1] * np.c_[np.cos(u[:, 1]), np.sin(u[:, 1])] + w

    def cost(self, x, u, k):
        return np.abs(u[:, 0])
