"""A reservoir that a river fills and a pump empties."""

import numpy as np

from jcc_dist import System

PRICES = [1] * 7 + [3] * 4 + [2] * 6 + [4] * 4 + [1] * 3  # for each hour of the day


class Reservoir(System):
    inputs = ((0.0, 2.0),)  # how much is pumped in an hour
    state_names = ("level",)
    input_names = ("pumping",)
    shift_invariant = True  # the level changes alike at every level

    def __init__(self, inflow, deviation):
        self.inflow, self.deviation = inflow, deviation

    def noise(self, rng, n):
        """The river's inflow, which is skewed: floods are rare but large."""
        shape = (self.inflow / self.deviation) ** 2
        return rng.gamma(shape, self.inflow / shape, (n, 1))

    def step(self, x, u, w):
        return x + w - u

    def cost(self, x, u, k):
        return PRICES[k % 24] * u[:, 0]

    def terminal_cost(self, x):
        """Water that is left over must be pumped tomorrow."""
        return np.maximum(x[:, 0] - 4, 0)
