"""A continuous problem cut into cells: all of the finite model but its kernel."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jcc_dist.abstraction.actions import make_actions
from jcc_dist.abstraction.cells import Cells, classify_cells
from jcc_dist.abstraction.grid import Grid, make_grid
from jcc_dist.abstraction.settings import GridSettings
from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.problem import ContinuousProblem


@dataclass(frozen=True)
class Layout:
    """A state is a status and a cell, numbered status × cells + cell."""

    problem: ContinuousProblem
    settings: GridSettings
    grid: Grid
    cells: Cells
    actions: Array

    @cached_property
    def statuses(self) -> list[str]:
        """Failed episodes need states if they run on, and arrived ones if the place has a cost."""
        failed = self.problem.spec.on_failure == "continue"
        arrived = self.problem.world.ends_at_target and self.problem.defines("terminal_cost")
        return ["running"] + ["failed"] * failed + ["arrived"] * arrived

    @property
    def states(self) -> int:
        return len(self.statuses) * self.grid.cells

    def first_state(self, status: str) -> int:
        """0 if episodes of that status simply end."""
        return self.statuses.index(status) * self.grid.cells if status in self.statuses else 0

    @cached_property
    def sources(self) -> Array:
        """The states in which an action is taken."""
        running, failed = np.flatnonzero(self.cells.live), self.first_state("failed")
        return np.r_[running, failed + np.arange(self.grid.cells)] if failed else running

    def points(self, states: Array) -> Array:
        return self.cells.point[states % self.grid.cells]


def make_layout(problem: ContinuousProblem, settings: GridSettings) -> Layout:
    grid, actions = make_grid(problem.world, settings.cell), make_actions(problem, settings)
    cells = classify_cells(problem, grid, settings.spread_on(len(grid.shape)))
    return Layout(problem, settings, grid, cells, actions)
