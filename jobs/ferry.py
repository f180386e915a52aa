"""A small ferry on a river whose current is strongest in midstream."""

import numpy as np

from jcc_dist import System

PERIOD = 6.0  # seconds in a step
WIDTH, CURRENT = 80.0, 0.6  # of the river in m, and in midstream in m/s


class Ferry(System):
    """The state is the position in metres: downstream, and across."""

    inputs = ((0.0, 1.2), (0.0, np.pi))  # the speed through the water, and the heading
    state_names = ("downstream", "across")
    input_names = ("speed", "heading")
    covariance = (0.25, 0.25)  # eddies move it by half a metre in a step

    def step(self, x, u, w):
        across = x[:, 1] / WIDTH
        current = 4 * CURRENT * across * (1 - across)
        velocity = np.c_[u[:, 0] * np.cos(u[:, 1]) + current, u[:, 0] * np.sin(u[:, 1])]
        return x + PERIOD * velocity + w

    def cost(self, x, u, k):
        """Energy in kJ: drag takes power with the cube of the speed."""
        return PERIOD * (0.2 + 2 * u[:, 0] ** 3)
