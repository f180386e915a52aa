import numpy as np

from jcc_dist import System


class Dial(System):
    inputs = ((-0.3, -0.2),)
    periodic_states = (0,)

    def noise(self, rng, n):
        return rng.normal(0, 0.05, (n, 1))

    def step(self, x, u, w):
        return x + u + w

    def cost(self, x, u, k):
        return u[:, 0]


class Drain(System):
    """Its step has no meaning where the input is forbidden."""

    inputs = ((0.0, 2.0),)

    def noise(self, rng, n):
        return rng.uniform(0.5, 1.0, (n, 1))

    def allowed(self, x, u):
        return u[:, 0] <= x[:, 0]

    def step(self, x, u, w):
        return np.sqrt(x - u) + w

    def cost(self, x, u, k):
        return u[:, 0]


class Adrift(System):
    """No input, and a covariance given as its diagonal."""

    covariance = (0.25, 0.25)

    def step(self, x, u, w):
        return x + w

    def cost(self, x, u, k):
        return np.ones(len(x))
