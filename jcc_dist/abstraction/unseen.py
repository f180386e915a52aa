"""Checks that the grid sees the target and the task's regions.

They are for kernels that know a shape only by its share of each cell, which is 0 if the shape
falls between the cell's probes.
"""

import logging

import numpy as np

from jcc_dist.abstraction.cells import Cells, Scenery
from jcc_dist.abstraction.grid import TooCoarseError
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.continuous.shapes import changes
from jcc_dist.result_warnings import warn

log = logging.getLogger(__name__)


def check_target_is_seen(problem: ContinuousProblem, cells: Cells) -> None:
    """Refuse a fixed target that has no share of any cell."""
    target = problem.world.target
    if target and not any(map(changes, target)) and not cells.target.any():
        raise TooCoarseError(
            "No cell holds a measurable part of world.target: it is much smaller than a cell, or "
            "lies in the unsafe set or out of bounds. Enlarge it, or make grid.cell smaller."
        )


def warn_of_unseen_regions(problem: ContinuousProblem, cells: Cells) -> None:
    """Warn of each fixed region that has no share of any cell.

    This is no error, as a task may avoid what is unsafe anyway.
    """
    task = Scenery.lasting(problem).task
    if task is None:
        return
    automaton = task.automaton
    seen = automaton.regions_in(np.bitwise_or.reduce(automaton.letters[cells.letter]))
    for name in automaton.regions:
        if name not in seen:
            warn(
                log,
                "The grid does not see the region %s: it is much smaller than a cell, or lies in "
                "the unsafe set or out of bounds. If it matters, enlarge it or make grid.cell "
                "smaller.",
                name,
            )
