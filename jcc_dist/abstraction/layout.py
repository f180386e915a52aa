"""A continuous problem cut into cells: all of the finite model but its transitions."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jcc_dist.abstraction.actions import allowed_actions, make_actions
from jcc_dist.abstraction.cells import Cells, classify_cells, classify_grid, points_of
from jcc_dist.abstraction.costs import Pairs
from jcc_dist.abstraction.grid import Grid, make_grid
from jcc_dist.abstraction.settings import GridSettings
from jcc_dist.abstraction.space import Space
from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.problem import ContinuousProblem

QUICKLY_CLASSIFIED = 2**20  # cells, with two axes; half as many for each further one


@dataclass(frozen=True)
class Layout:
    """A state is a status and a cell. Making a layout costs nothing until `cells` is used."""

    problem: ContinuousProblem
    settings: GridSettings
    grid: Grid
    actions: Array

    @cached_property
    def cells(self) -> Cells:
        return classify_grid(self.problem, self.grid, self._spread)

    @property
    def small(self) -> bool:
        """Whether `cells` takes no more than a second or two."""
        return self.grid.cells << max(0, len(self.grid.shape) - 2) <= QUICKLY_CLASSIFIED

    @cached_property
    def statuses(self) -> list[str]:
        """Failed episodes need states if they run on, and arrived ones if the place has a cost."""
        failed = self.problem.spec.on_failure == "continue"
        arrived = self.problem.world.ends_at_target and self.problem.defines("terminal_cost")
        return ["running"] + ["failed"] * failed + ["arrived"] * arrived

    @property
    def space(self) -> Space:
        return Space(len(self.statuses), tuple(self.grid.shape.tolist()))

    @property
    def states(self) -> int:
        return len(self.statuses) * self.grid.cells

    def first_state(self, status: str) -> int:
        """0 if episodes of that status simply end."""
        return self.statuses.index(status) * self.grid.cells if status in self.statuses else 0

    def acting(self, cells: slice = slice(None)) -> Array:
        """(statuses, cells): the states in which an action is taken."""
        live = self.cells.live[cells]
        by_status = {"running": live, "failed": np.ones_like(live), "arrived": np.zeros_like(live)}
        return np.array([by_status[status] for status in self.statuses])

    @property
    def sources(self) -> Array:
        """The same by their numbers."""
        return np.flatnonzero(self.acting())

    def points(self, states: Array) -> Array:
        return points_of(self.grid, self.cells, states % self.grid.cells)

    def pairs(self, cells: Array) -> Pairs:
        points = _Points(self, cells)
        allowed = allowed_actions(self.problem, self.grid, points, cells, self.actions)
        return Pairs(points, self.actions, allowed)

    def sample(self, count: int) -> tuple[Array, Pairs, float]:
        """Up to `count` cells that act, their pairs, and the share of all cells that do."""
        rng, total = np.random.default_rng(0), self.grid.cells
        if self.small:
            acting = np.flatnonzero(self.acting().any(axis=0))
            chosen = np.sort(rng.permutation(acting)[:count])
            return chosen, self.pairs(chosen), len(acting) / total
        drawn = np.unique(rng.integers(total, size=min(max(count, 256), 4096)))
        cells = classify_cells(self.problem, self.grid, self._spread, drawn)
        acting = drawn[cells.live | ("failed" in self.statuses)]
        chosen = np.sort(rng.permutation(acting)[:count])
        points = points_of(self.grid, cells, chosen)
        allowed = allowed_actions(self.problem, self.grid, points, chosen, self.actions)
        return chosen, Pairs(points, self.actions, allowed), len(acting) / len(drawn)

    def coarsened(self, cells: int) -> "Layout":
        """With about so many cells, if it has more."""
        factor = max(1.0, self.grid.cells / max(cells, 1)) ** (1 / len(self.grid.shape))
        grid = make_grid(self.problem.world, (self.grid.size * factor).tolist())
        spread = tuple(np.where(self._spread > 0, grid.size, 0).tolist())
        settings = replace(self.settings, cell=grid.size.tolist(), spread=spread)
        return replace(self, settings=settings, grid=grid)

    def entering(self) -> tuple[Array, Array]:
        """Each cell's kind, and what entering a kind does: (statuses, kinds, statuses + 1).

        Those are the shares of each next status, and then of meeting the goal at once. The rest
        is failure. Kind 0 is out of bounds, and kind 1 is free.
        """
        cells, count = self.cells, len(self.statuses)
        target = cells.target * self.problem.world.ends_at_target
        marked = np.flatnonzero((cells.unsafe > 0) | (target > 0))
        found, index = np.unique(cells.unsafe[marked] + 1j * target[marked], return_inverse=True)
        kinds = np.ones(self.grid.cells, np.uint32)
        kinds[marked] = index + 2
        unsafe, arriving = np.r_[1.0, 0.0, found.real], np.r_[0.0, 0.0, found.imag]
        shares = np.zeros((count, len(unsafe), count + 1))
        shares[0, :, 0] = 1 - unsafe - arriving
        shares[0, :, self.first_state("arrived") // self.grid.cells or count] = arriving
        if failed := self.first_state("failed") // self.grid.cells:
            shares[0, :, failed], shares[failed, :, failed] = unsafe, 1.0
        return kinds, shares

    @property
    def _spread(self) -> Array:
        return self.settings.spread_on(len(self.grid.shape))


@dataclass(frozen=True)
class _Points:
    """Of some cells, computed a slice at a time."""

    layout: Layout
    cells: Array

    def __getitem__(self, block: slice) -> Array:
        return self.layout.points(self.cells[block])


def make_layout(problem: ContinuousProblem, settings: GridSettings) -> Layout:
    grid, actions = make_grid(problem.world, settings.cell), make_actions(problem, settings)
    return Layout(problem, settings, grid, actions)
