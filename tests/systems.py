"""Small systems with known behaviour."""

import numpy as np

import jcc_dist as jcc


class Walk(jcc.System):
    """x + u + noise in any number of dimensions, at a cost of the inputs' sizes."""

    def __init__(self, axes=1, sigma=0.3, **attributes):
        self.inputs, self.sigma = [(-1.0, 1.0)] * axes, sigma
        vars(self).update(attributes)

    def noise(self, rng, n):
        return rng.normal(0, self.sigma, (n, len(self.inputs)))

    def step(self, x, u, w):
        return x + u + w

    def cost(self, x, u, k):
        return np.abs(u).sum(axis=1)


class Hop(Walk):
    """Lands on whole numbers, so a grid of unit cells round them is exact."""

    def noise(self, rng, n):
        return np.resize([-1.0, 0.0, 0.0, 1.0], (n, 1))


def walk_job(system, world, grid=None, **problem):
    axes = len(world["bounds"])
    defaults = {"goal": "reach-avoid", "alpha": 0.7, "horizon": 6, "start": [0.0] * axes}
    grid = {"cell": 0.25, "actions": {"count": [3] * axes}} | (grid or {})
    return jcc.Job(
        problem=defaults | problem,
        system={"model": system},
        world=world,
        grid=grid,
        simulation={"episodes": 20_000},
    )


def linear_quadratic_job(a, b, q, r, variance, start, horizon, edges, most, **grid):
    """Within ±edges, with an input within ±most."""
    weights = {"state_weight": q, "input_weight": r}
    parameters = {"A": a, "B": b, "covariance": variance, "inputs": [[-most, most]], **weights}
    return jcc.Job(
        problem={"goal": "stay-safe", "alpha": 0.99, "horizon": horizon, "start": start},
        system={"model": "linear", "parameters": parameters},
        world={"bounds": np.c_[-edges, edges]},
        grid=grid,
        simulation={"episodes": 20_000},
    )
