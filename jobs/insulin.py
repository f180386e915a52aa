"""An insulin pump through a meal, by Bergman's minimal model. Synthetic, and not for treatment."""

import numpy as np

from jcc_dist import System

MEAL_TIME = 30.0  # minutes


class Pump(System):
    inputs = ((0.0, 100.0),)  # mU/min
    state_names = ("glucose", "action", "insulin")  # mg/dl, 1/min, and mU/l above the basal level
    input_names = ("infusion",)
    period = 10.0  # minutes

    def __init__(self, sensitivity=1.3e-5):
        self.sensitivity = sensitivity

    def noise(self, rng, n, k):
        """The error in the glucose that enters the blood. It is largest just after the meal."""
        deviation = np.hypot(0.2, 0.3 * meal(k * self.period))
        return rng.normal(0.0, deviation, (n, 1))

    def derivative(self, x, u, w, t):
        glucose, action, insulin = x.T
        return np.c_[
            -0.005 * (glucose - 110) - action * glucose + meal(t) + w[:, 0],
            -0.025 * action + self.sensitivity * insulin,
            -5 / 54 * (insulin + 15) + u[:, 0] / 12,
        ]

    def cost(self, x, u, k):
        return u[:, 0] * self.period / 1000  # units of insulin


def meal(t):
    """The glucose that the meal is expected to add at the time t, in mg/dl/min."""
    return 2.65 * np.exp(-(t - MEAL_TIME) / 40) if t >= MEAL_TIME else 0.0
