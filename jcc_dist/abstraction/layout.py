"""A continuous problem cut into cells: all of the finite model but its transitions."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jcc_dist.abstraction.actions import allowed_actions, make_actions
from jcc_dist.abstraction.cells import Cells, Scenery, classify_cells, classify_grid, points_of
from jcc_dist.abstraction.costs import Pairs
from jcc_dist.abstraction.entering import Mixtures, entering
from jcc_dist.abstraction.grid import Grid, make_grid
from jcc_dist.abstraction.settings import GridSettings
from jcc_dist.abstraction.space import Space
from jcc_dist.abstraction.statuses import Statuses
from jcc_dist.errors import InputError
from jcc_dist.numeric import Array, frozen
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.monitor import LOST, WON

QUICKLY_CLASSIFIED = 2**20  # cells, with two axes; half as many for each further one


@dataclass(frozen=True)
class Layout:
    """A state is a status and a cell. Making a layout costs nothing until `cells` is used.

    Which cells act, and their points, follow from the shapes that never change. The kernel that
    is built from a layout is that of the move from step k.
    """

    problem: ContinuousProblem
    settings: GridSettings
    grid: Grid
    actions: Array
    k: int = 0

    def at(self, k: int) -> "Layout":
        return self if k == self.k else self._on_same_cells(problem=self.problem.at(k), k=k)

    def thinned(self, actions: int) -> "Layout":
        """With at most so many of the actions, at random."""
        chosen = np.sort(np.random.default_rng(0).permutation(len(self.actions))[:actions])
        return self._on_same_cells(actions=self.actions[chosen])

    @cached_property
    def cells(self) -> Cells:
        return classify_grid(Scenery.lasting(self.problem), self.grid, self._spread)

    def cells_at(self, k: int) -> Cells:
        if not (self.problem.world.changing or self.problem.world.regions_change):
            return self.cells
        return classify_grid(Scenery.at(self.problem, k), self.grid, self._spread)

    @cached_property
    def leaving(self) -> tuple[Scenery, Cells]:
        """Where moves begin. A segment must not begin inside a shape, even one that is passing."""
        if self.problem.world.changing and self.problem.world.segments:
            return Scenery.at(self.problem, self.k), self.cells_at(self.k)
        return Scenery.lasting(self.problem), self.cells

    @cached_property
    def landing(self) -> Cells:
        """Where they end."""
        return self.cells_at(self.k + 1)

    @property
    def small(self) -> bool:
        """Whether `cells` takes no more than a second or two."""
        return self.grid.cells << max(0, len(self.grid.shape) - 2) <= QUICKLY_CLASSIFIED

    @cached_property
    def statuses(self) -> Statuses:
        """Failed episodes need states if they run on, and arrived ones if the place has a cost."""
        problem, spec = self.problem, self.problem.spec
        arrives = spec.goal != "stay-safe" and problem.defines("terminal_cost")
        return Statuses(problem.task, spec.horizon, spec.on_failure == "continue", arrives)

    @property
    def space(self) -> Space:
        return Space(len(self.statuses), tuple(self.grid.shape.tolist()))

    @property
    def states(self) -> int:
        return len(self.statuses) * self.grid.cells

    @cached_property
    def bases(self) -> Array:
        """For each outcome, what a builder adds to the cell in which it ends; or WON or LOST.

        They lie two grids apart, so that a stencil's offset alone tells the outcome.
        """
        statuses = self.statuses
        bases = 2 * self.grid.cells * np.arange(statuses.letters + 2)
        if not statuses.keeps_failed:
            bases[-2:] = bases[-2] if statuses.keeps_arrived else WON, LOST
        if bases.max() + self.grid.cells >= 2**31:
            raise InputError(
                f"{self.grid.cells:,} cells are too many for a stored kernel with "
                f"{statuses.letters:,} combinations of regions. Use a larger grid.cell."
            )
        return frozen(bases, np.int64)

    @property
    def ends(self) -> int:
        """All that a builder adds up to is below this."""
        return int(self.bases.max()) + self.grid.cells

    def acting(self, cells: slice = slice(None)) -> Array:
        """(statuses, cells): the states in which an action is taken."""
        live, statuses = self.cells.live[cells], self.statuses
        acting = np.zeros((len(statuses), len(live)), bool)
        acting[: statuses.running] = live
        if statuses.keeps_failed:
            acting[statuses.failed] = True
        return acting

    @property
    def sources(self) -> Array:
        """The cells in which any status acts."""
        return np.flatnonzero(self.cells.live | self.statuses.keeps_failed)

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
            acting = self.sources
            chosen = np.sort(rng.permutation(acting)[:count])
            return chosen, self.pairs(chosen), len(acting) / total
        drawn = np.unique(rng.integers(total, size=min(max(count, 256), 4096)))
        cells = classify_cells(Scenery.lasting(self.problem), self.grid, self._spread, drawn)
        acting = drawn[cells.live | self.statuses.keeps_failed]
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

    @cached_property
    def entering(self) -> tuple[Array, Mixtures]:
        return entering(self.landing, self.statuses.letters, self.problem.world.ends_at_target)

    def _on_same_cells(self, **changes: Any) -> "Layout":
        other = replace(self, **changes)
        vars(other).update(cells=self.cells, statuses=self.statuses)
        return other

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
