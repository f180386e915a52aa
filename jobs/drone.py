"""A drone in the plane, as a point mass. Its figures are made up."""

import numpy as np

from jcc_dist import System


class Drone(System):
    inputs = ((-2.0, 2.0), (-2.0, 2.0))  # the accelerations that are asked for, in m/s²
    state_names = ("x", "y", "vx", "vy")
    input_names = ("ax", "ay")
    covariance = (0.02**2, 0.02**2, 0.05**2, 0.05**2)

    def __init__(self, gain=1.0, period=0.25):
        self.gain = gain  # the share of that acceleration which the motors deliver
        self.period = period

    def step(self, x, u, w):
        position, velocity = x[:, :2], x[:, 2:]
        change = self.period * self.gain * u
        return np.c_[position + self.period * (velocity + change / 2), velocity + change] + w

    def cost(self, x, u, k):
        return self.period * (u**2).sum(axis=1)
