"""At which steps a world looks the same."""

from itertools import chain

import numpy as np

from jcc_dist.job.schema import Shape
from jcc_dist.numeric import Array, alike_in
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.continuous.shapes import bounding_box, changes
from jcc_dist.problem.continuous.world import World


def by_scenery(problem: ContinuousProblem) -> Array:
    """For the move of each step, the first step whose move can meet the same shapes."""
    world, steps = problem.world, np.arange(problem.spec.horizon + 1)
    alike = np.zeros(problem.spec.horizon, np.int64)
    for shape in chain(world.changing, filter(changes, chain(*world.regions.values()))):
        looks = _looks(shape, world, steps)
        alike = alike_in(alike, looks[1:], looks[:-1] * world.segments)
    return alike


def _looks(shape: Shape, world: World, steps: Array) -> Array:
    """For each step, a number that is the same only where the shape is."""
    first, last = shape.steps or (0, steps[-1])
    looks, box = 1 * ((first <= steps) & (steps <= last)), bounding_box(shape)[1]
    if not np.any(velocity := np.array((shape.velocity or [])[: len(box)])):
        return looks
    seen = np.ones(len(steps), bool)
    for axis in np.flatnonzero(~world.periodic[: len(box)]):
        margin, (low, high) = world.robot_radius + abs(velocity[axis]), world.bounds[axis]
        shift = steps * velocity[axis]
        seen &= (box[axis, 0] + shift <= high + margin) & (box[axis, 1] + shift >= low - margin)
    return looks * seen * (steps + 1)


def most_kernels(problem: ContinuousProblem) -> int:
    """How many steps can differ in their moves, without calling `step`."""
    return problem.spec.horizon if problem.timed else len(np.unique(by_scenery(problem)))
