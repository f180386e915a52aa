"""Why episodes have failed, for their user to read. Whether they have is for problem/rules.py.

A *cause* is a position in the list that `cause_names` gives. After the three general ones come
two for each axis on which the bounds were left, and then two for each on which the target was
missed. Of each pair, the first is for a value that is too low.
"""

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.problem.build import Problem
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.continuous.shapes import placed
from jcc_dist.problem.continuous.system import state_labels
from jcc_dist.problem.specification import UNSAFE

NO_CAUSE = -1  # of an episode that is safe, or still running
MET_UNSAFE, BROKE_TASK, OUT_OF_TIME, FIRST_AXIS = range(4)
ON_EDGE = 1e-9  # of the bounds' width: a segment that leaves them ends on their edge, to rounding

_OUT_OF_TIME_NAMES = {
    "reach-avoid": "did not reach the target in time",
    "stay-safe": "ended outside the target",
    "task": "did not finish the task in time",
}


def cause_names(problem: Problem) -> list[str]:
    """What the episodes of each cause did, as the end of a sentence."""
    names = ["entered an unsafe state", "broke the task", _OUT_OF_TIME_NAMES[problem.spec.goal]]
    if not isinstance(problem, ContinuousProblem):
        return names
    if problem.defines("allowed"):
        names[MET_UNSAFE] += " or took a forbidden input"
    labels = state_labels(problem.system, len(problem.start))
    sides = [f"{label} too {side}" for label in labels for side in ("low", "high")]
    names += [f"left the bounds with {side}" for side in sides]
    return names + [f"missed the target with {side}" for side in sides]


def causes_of_loss(problem: Problem, x: Array, events: Array) -> Array:
    """The causes for episodes that are lost on coming to the states x, and meeting these events."""
    causes = np.where(events == UNSAFE, MET_UNSAFE, BROKE_TASK)
    if not isinstance(problem, ContinuousProblem):
        return causes
    world = problem.world
    side = _side_left(problem, x, world.bounds, slack=ON_EDGE if world.segments else 0.0)
    return np.where((events == UNSAFE) & (side >= 0), FIRST_AXIS + side, causes)


def causes_at_horizon(problem: Problem, x: Array) -> Array:
    """The causes for episodes that were never lost, but end at the states x without their goal.

    An axis is named only if the episodes had to end in one box.
    """
    if isinstance(problem, ContinuousProblem) and problem.spec.goal == "stay-safe":
        shapes = [placed(shape, problem.spec.horizon) for shape in problem.world.target]
        if len(shapes) == 1 and shapes[0].box:
            side = _side_left(problem, x, np.array(shapes[0].box), slack=0.0)
            return np.where(side >= 0, FIRST_AXIS + 2 * x.shape[1] + side, OUT_OF_TIME)
    return np.full(len(x), OUT_OF_TIME)


def _side_left(problem: ContinuousProblem, x: Array, box: Array, slack: float) -> Array:
    """The side of a box that each state is furthest beyond, or −1 if it is inside.

    The sides of axis i are 2i and 2i + 1, and a periodic axis has none. Distances are shares of the
    bounds' width, and a state within `slack` of a side counts as beyond it.
    """
    axes = len(box)
    width = np.ptp(problem.world.bounds[:axes], axis=1)
    beyond = np.stack([box[:, 0] - x[:, :axes], x[:, :axes] - box[:, 1]], axis=2) / width[:, None]
    beyond[:, problem.world.periodic[:axes]] = -np.inf
    beyond = beyond.reshape(len(x), 2 * axes)
    return np.where(beyond.max(axis=1) > -slack, beyond.argmax(axis=1), -1)
