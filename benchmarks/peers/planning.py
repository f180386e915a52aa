"""The path of least cost that keeps given margins, found by IPOPT."""

from contextlib import suppress
from typing import NamedTuple

import casadi as ca
import numpy as np

from jcc_dist import UnreachableError

# The first guess passes through these values of the first axes, evenly spaced in time.
ROUTES = {
    "drone4": [(1, 1), (1.5, 4), (3, 6), (5, 5), (7, 4), (8.5, 5.5), (9, 8)],
    "drone6": [(1, 1, 1), (1.5, 4, 2), (3, 6, 3), (6, 7, 3.5), (8, 7.5, 3.5), (9, 8, 1.5)],
    "crane": [(0,), (10,)],
    "slit": [(0.5, 1), (7.5, 1.5), (7.5, 8.5), (1.1, 8.5)],
    "ship": [
        (20, 30, 0),
        (85, 40, 0.2),
        (150, 60, 0.6),
        (185, 95, 1.7),
        (150, 130, 2.6),
        (100, 150, 2.8),
    ],
}
RESTARTS = 40
OPTIONS = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 300}}


class Plan(NamedTuple):
    """A path without noise. `prices` are the Lagrange multipliers of its gaps."""

    x: np.ndarray
    u: np.ndarray
    cost: float
    prices: np.ndarray


class Planner:
    """Plans by multiple shooting, with the states scaled to the world's bounds."""

    def __init__(self, model):
        self.model = model
        scaled = ca.SX.sym("x", len(model.width), model.horizon)
        u = ca.SX.sym("u", len(model.low), model.horizon)
        x = ca.horzcat(model.problem.start, ca.diag(model.width) @ scaled)
        defects = ca.diag(1 / model.width) @ model.step(x[:, :-1], u) - scaled
        program = {
            "x": ca.veccat(scaled, u),
            "f": ca.sum2(model.cost(x[:, :-1], u)),
            "g": ca.veccat(defects, model.gaps(x)),
        }
        self.solver = ca.nlpsol("planner", "ipopt", program, OPTIONS)

    def first(self, name):
        """The plan along the job's route, with margins of a hundredth of the world."""
        model = self.model
        x = np.tile(model.problem.start, (model.horizon + 1, 1))
        for axis, values in enumerate(np.transpose(ROUTES.get(name, []))):
            times = np.linspace(0, model.horizon, len(values))
            x[:, axis] = np.interp(np.arange(len(x)), times, values)
        u = np.tile((model.low + model.high) / 2, (model.horizon, 1))
        margins = 0.01 * abs(model.normals(x.T).full()) @ model.width
        return self.plan(np.minimum(margins, model.room / 2), Plan(x, u, np.inf, None))

    def retimed(self, margins, plan, reserve):
        """The best of several plans from guesses that pass along this plan at other paces.

        Which steps lie on each side of a corner is a choice that IPOPT does not revise.
        """
        rng = np.random.default_rng(0)
        steps = np.arange(len(plan.x))
        knots = np.linspace(0, steps[-1], 5)
        plans = [plan]
        for _ in range(RESTARTS if self.model.problem.world.unsafe else 0):
            times = np.interp(steps, knots, knots + np.r_[0, rng.normal(0, 2, 3), 0])
            x = np.transpose([np.interp(times, steps, axis) for axis in plan.x.T])
            with suppress(UnreachableError):
                plans.append(self.plan(margins, plan._replace(x=x), reserve))
        return min(plans, key=lambda each: each.cost)

    def plan(self, margins, guess, reserve=0.0):
        """The cheapest plan near the guess that keeps the margins, and a share of each input."""
        model = self.model
        states = guess.x[1:].size
        found = self.solver(
            x0=np.r_[(guess.x[1:] / model.width).ravel(), guess.u.ravel()],
            lbx=np.r_[np.full(states, -np.inf), np.tile((1 - reserve) * model.low, model.horizon)],
            ubx=np.r_[np.full(states, np.inf), np.tile((1 - reserve) * model.high, model.horizon)],
            lbg=np.r_[np.zeros(states), margins],
            ubg=np.r_[np.zeros(states), np.full(len(margins), np.inf)],
        )
        if not self.solver.stats()["success"]:
            raise UnreachableError("IPOPT finds no path with these margins")
        scaled, u = np.split(found["x"].full().reshape(-1), [states])
        x = np.vstack([model.problem.start, scaled.reshape(model.horizon, -1) * model.width])
        prices = -found["lam_g"].full().ravel()[states:]
        return Plan(x, u.reshape(model.horizon, -1), float(found["f"]), prices.clip(0))
