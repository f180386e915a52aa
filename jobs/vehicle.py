import numpy as np

from jcc_dist import System


class Vehicle(System):
    """A bicycle with a position and a heading, driven for 0.1 s at one speed and steering angle."""

    inputs = ((-1.0, 4.0), (-0.4, 0.4))
    state_names = ("x", "y", "heading")
    input_names = ("speed", "steering")
    covariance = np.eye(3) / 1.5

    def step(self, x, u, w):
        slip, turn = np.arctan(np.tan(u[:, 1]) / 2), 0.1 * u[:, 0] * np.tan(u[:, 1])
        chord = 0.1 * u[:, 0] / np.cos(slip) * np.sinc(turn / (2 * np.pi))
        course = x[:, 2] + slip + turn / 2
        return x + np.c_[chord * np.cos(course), chord * np.sin(course), turn] + w

    def cost(self, x, u, k):
        return np.abs(u[:, 0])
