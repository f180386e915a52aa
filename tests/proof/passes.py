"""The proof's backward pass without an engine, and a far finer computation to hold it against."""

from itertools import pairwise

import numpy as np
from scipy.special import ndtr

import jcc_dist as jcc
from jcc_dist.abstraction.grid import make_grid
from jcc_dist.problem.build import build_problem
from jcc_dist.problem.specification import FREE, TARGET
from jcc_dist.proof import boxes
from jcc_dist.proof.landing import Landing
from jcc_dist.proof.setting import make_setting
from jcc_dist.proof.step import Step

ALL = np.array([np.inf])


class Drift(jcc.System):
    """f(x, u) + w, with one input."""

    inputs = ((-1.0, 1.0),)

    def __init__(self, f, covariance, **attributes):
        self.f, self.covariance = f, covariance
        vars(self).update(attributes)

    def step(self, x, u, w):
        return self.f(x, u) + w

    def cost(self, x, u, k):
        return np.abs(u[:, 0])


def setting_of(system, world, cell, actions=((0.0,),), **problem):
    start = np.mean(world["bounds"], axis=1).tolist()
    defaults = {"goal": "stay-safe", "alpha": 0.5, "horizon": 1, "start": start}
    job = jcc.Job(problem=defaults | problem, system={"model": system}, world=world)
    built = build_problem(job)
    return make_setting(built, make_grid(built.world, cell), np.array(actions, float))


def bounds(setting, policy=None, shifts=None, limits=ALL, upper=False, cuts=()):
    """Step 0's bounds, (cells, columns), and the policy: (steps, cells, columns), or the best."""
    grid, horizon = setting.lattice.grid, setting.problem.spec.horizon
    rows = [range(*ends) for ends in pairwise([0, *cuts, grid.shape[0]])]
    inner = [boxes.product(boxes.of_rows(boxes.interiors(grid), own)) for own in rows]
    tiles = [Step(setting, own, 0) for own in rows]
    landings = [Landing(setting.problem, box) for box in inner]
    places = [slice(*ends) for ends in pairwise(np.r_[0, np.cumsum([t.cells for t in tiles])])]
    taken = np.zeros((horizon, grid.cells, len(limits)), int) if policy is None else policy
    shifts = np.zeros(len(setting.actions), int) if shifts is None else shifts
    values = [landing.values(horizon, None, limits, upper)[0] for landing in landings]
    for k in reversed(range(horizon)):
        messages = np.concatenate([t.message(v) for t, v in zip(tiles, values, strict=True)])
        for i, (tile, place) in enumerate(zip(tiles, places, strict=True)):
            field = tile.field(messages[tile.needs], upper)
            if policy is None:
                taken[k, place, 0] = tile.choose(field, np.abs(setting.actions).T)
            running = tile.follow(field, taken[k, place], shifts[taken[k, place]])
            values[i] = landings[i].values(k, running[None], limits, upper)[0]
    return np.concatenate(values), taken


def reference(setting, policy, starts, shifts=None, limits=ALL, parts=8):
    """The policy's probability from each start, (starts, columns), in a world of boxes.

    Every cell is cut into `parts` along each axis, and at the boxes' edges. Each piece has its
    exact mass and the value of its centre, so only the first step is exact.
    """
    problem, grid = setting.problem, setting.lattice.grid
    world, deviation = problem.world, np.sqrt(np.diag(problem.covariance))
    shifts = np.zeros(len(setting.actions), int) if shifts is None else shifts
    edges = []
    for axis, (low, high) in enumerate(world.bounds):
        fine = low + grid.size[axis] / parts * np.arange(grid.shape[axis] * parts + 1)
        stated = [e for shape in (*world.target, *world.unsafe) for e in shape.box[axis]]
        edges.append(np.unique(np.r_[fine, stated, high].clip(low, high)))
    centres = np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in edges), indexing="ij")
    pieces = np.stack(centres, axis=-1).reshape(-1, len(edges))

    def masses(axis, means):
        turns = np.ptp(world.bounds[axis]) * np.arange(-3, 4) if world.periodic[axis] else [0]
        below = (ndtr((edges[axis] + turn - means[:, None]) / deviation[axis]) for turn in turns)
        return sum(map(np.diff, below))

    def counts(x):
        return problem.terminal_cost(x)[:, None] <= limits

    values = (problem.safe_at_end(pieces) & (world.event_at(pieces) == FREE))[:, None]
    values = 1.0 * (values | (world.event_at(pieces) == TARGET)[:, None]) * counts(pieces)
    for k in reversed(range(problem.spec.horizon)):
        x = pieces if k else starts
        following, values = values.reshape(*centres[0].shape, -1), np.zeros((len(x), len(limits)))
        actions = policy[k][grid.locate(x)]
        for action in np.unique(actions):
            rows = np.flatnonzero((actions == action).any(axis=1))
            u = np.tile(setting.actions[action], (len(rows), 1))
            means = problem.step(x[rows], u, np.zeros_like(x[rows]))
            summed = np.tensordot(masses(0, means[:, 0]), following, 1)
            for axis in range(1, len(edges)):
                summed = np.einsum("ni,ni...->n...", masses(axis, means[:, axis]), summed)
            summed = summed[:, np.maximum(np.arange(len(limits)) - shifts[action], 0)]
            values[rows] += summed * (actions[rows] == action)
        events = world.event_at(x)[:, None]
        values = np.where(events == FREE, values, (events == TARGET) * counts(x))
    return values


def points_in_cells(grid, rng, count):
    """All over the cells, and many of them at a cell's very corners and faces."""
    low, high = grid.boxes(rng.integers(grid.cells, size=count))
    return low + rng.uniform(-0.5, 1.5, low.shape).clip(1e-7, 1 - 1e-7) * (high - low)
