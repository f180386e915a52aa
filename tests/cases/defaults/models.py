"""Small systems of the kinds that people try first."""

import numpy as np

from jcc_dist import System


class Tank(System):
    """The inflow is bounded, and the valve can always outdo it."""

    inputs = ((0.0, 0.5),)

    def noise(self, rng, n):
        return rng.uniform(0.1, 0.16, (n, 1))

    def step(self, x, u, w):
        return x + w - u

    def cost(self, x, u, k):
        return u[:, 0]


class Car(System):
    """Moves less than a cell in each step."""

    inputs = ((0.0, 1.0), (-1.0, 1.0))
    periodic_states = (2,)

    def noise(self, rng, n):
        return rng.normal(0, 0.01, (n, 3))

    def step(self, x, u, w):
        return (
            x + 0.1 * np.c_[u[:, 0] * np.cos(x[:, 2]), u[:, 0] * np.sin(x[:, 2]), 2 * u[:, 1]] + w
        )

    def cost(self, x, u, k):
        return np.full(len(x), 0.1)


class Stock(System):
    """Whole units, on a grid with one cell for each."""

    inputs = ((0.0, 4.0),)

    def noise(self, rng, n):
        return rng.binomial(4, 0.5, (n, 1)).astype(float)

    def step(self, x, u, w):
        return x + u - w

    def cost(self, x, u, k):
        return (u[:, 0] > 0) * 2 + u[:, 0] + 0.5 * x[:, 0]
