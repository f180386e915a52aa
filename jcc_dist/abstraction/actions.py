"""The finite set of inputs that the grid may use."""

import itertools
from typing import Any

import numpy as np

from jcc_dist.abstraction.costs import BLOCK
from jcc_dist.abstraction.grid import Grid
from jcc_dist.abstraction.settings import GridSettings
from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.builtin import Unicycle
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.continuous.system import input_ranges


def make_actions(problem: ContinuousProblem, settings: GridSettings) -> Array:
    """(actions, inputs)."""
    rule, system = settings.action_rule, problem.system
    low, high = input_ranges(system)
    if problem.listed_actions is not None:
        return problem.listed_actions
    assert rule is not None, "the defaults come first"
    if rule.count:
        values = [
            np.linspace(low[i], high[i], count, endpoint=i not in system.periodic_inputs)
            for i, count in enumerate(rule.count)
        ]
        return np.array(list(itertools.product(*values)))
    rng = np.random.default_rng([settings.seed, 0])
    actions = rng.uniform(low, high, (rule.random or 0, len(low)))
    if isinstance(system, Unicycle):
        actions[0, 0] = 0.0
    return actions


def allowed_actions(
    problem: ContinuousProblem, grid: Grid, points: Any, cells: Array, actions: Array
) -> Array:
    """(cells, actions): those allowed all over the cell, or failing any, at its point."""
    if not problem.defines("allowed"):
        return np.broadcast_to(True, (len(cells), len(actions)))

    def allowed_at(x: Array) -> Array:
        pairs = x.repeat(len(actions), axis=0), np.tile(actions, (len(x), 1))
        return problem.allowed(*pairs).reshape(len(x), -1)

    found, size = np.empty((len(cells), len(actions)), bool), max(1, BLOCK // len(actions))
    for block in (slice(first, first + size) for first in range(0, len(cells), size)):
        low, high = grid.boxes(cells[block])
        at_point = allowed_at(points[block])
        throughout = at_point.copy()
        for corner in itertools.product((1e-7, 1 - 1e-7), repeat=len(grid.shape)):
            throughout &= allowed_at(low + corner * (high - low))
        found[block] = np.where(throughout.any(axis=1, keepdims=True), throughout, at_point)
    return found
