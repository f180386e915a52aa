"""A continuous problem cut into cells: all of the finite model but its transitions."""

from dataclasses import dataclass, replace
from functools import cached_property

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

# So many cells of two axes are classified in a second or two. Each further axis halves the number.
QUICKLY_CLASSIFIED = 2**20


@dataclass(frozen=True)
class Layout:
    """The grid, the actions and the statuses of a continuous problem.

    A state is a status and a cell. Making a layout costs nothing until `cells` is used.

    Which cells act, and their points, follow from the shapes that never change. The kernel that
    is built from a layout is that of the move from step k.
    """

    problem: ContinuousProblem
    settings: GridSettings
    grid: Grid
    actions: Array  # (actions, inputs)
    k: int = 0

    def at(self, k: int) -> "Layout":
        """The same layout for the move from step k."""
        if k == self.k:
            return self
        other = replace(self, problem=self.problem.at(k), k=k)
        vars(other).update(cells=self.cells, statuses=self.statuses)  # cached, as they are slow
        return other

    @property
    def spread(self) -> Array:
        """For each axis, the width over which a move's start is uniform."""
        return np.array(self.settings.spread or (0.0,) * len(self.grid.shape))

    @property
    def can_integrate_noise(self) -> bool:
        """Whether the noise is Gaussian, only a move's end counts, and no samples are asked for."""
        problem = self.problem
        return problem.gaussian and not problem.world.segments and self.settings.samples is None

    @cached_property
    def cells(self) -> Cells:
        """The cells, classified by the shapes that never change."""
        return classify_grid(Scenery.lasting(self.problem), self.grid, self.spread)

    def cells_at(self, k: int) -> Cells:
        """The cells, classified by all shapes as they are at step k."""
        if not (self.problem.world.changing or self.problem.world.regions_change):
            return self.cells
        return classify_grid(Scenery.at(self.problem, k), self.grid, self.spread)

    @cached_property
    def leaving(self) -> tuple[Scenery, Cells]:
        """The shapes and the cells in which moves begin.

        Shapes that change count only for segments, which must not begin inside any shape.
        """
        if self.problem.world.changing and self.problem.world.segments:
            return Scenery.at(self.problem, self.k), self.cells_at(self.k)
        return Scenery.lasting(self.problem), self.cells

    @cached_property
    def landing(self) -> Cells:
        """The cells in which moves end, classified at step k + 1."""
        return self.cells_at(self.k + 1)

    @property
    def small(self) -> bool:
        """Whether `cells` takes no more than a second or two."""
        further_axes = max(0, len(self.grid.shape) - 2)
        return self.grid.cells * 2**further_axes <= QUICKLY_CLASSIFIED

    @cached_property
    def statuses(self) -> Statuses:
        """The statuses that states can have.

        Failed episodes need one if they run on, and arrived ones if there is a terminal cost.
        """
        spec = self.problem.spec
        return Statuses(
            task=self.problem.task,
            horizon=spec.horizon,
            keeps_failed=spec.on_failure == "continue",
            keeps_arrived=spec.goal != "stay-safe" and self.problem.defines("terminal_cost"),
        )

    @property
    def space(self) -> Space:
        return Space(len(self.statuses), tuple(self.grid.shape.tolist()))

    @property
    def states(self) -> int:
        return len(self.statuses) * self.grid.cells

    @cached_property
    def bases(self) -> Array:
        """For each outcome, its base: a builder records the end of a move as base + cell.

        The outcomes are the task's letters, the target and failure. Their bases lie two grids
        apart, so that a stencil's offset alone tells the outcome. Where the cell does not matter,
        because the episode is over, the base is WON or LOST and nothing is added to it.
        """
        statuses = self.statuses
        bases = 2 * self.grid.cells * np.arange(statuses.letters + 2)
        if not statuses.keeps_failed:
            bases[-1] = LOST
            if not statuses.keeps_arrived:
                bases[-2] = WON
        if bases.max() + self.grid.cells >= 2**31:
            raise InputError(
                f"{self.grid.cells:,} cells are too many for a stored kernel with "
                f"{statuses.letters:,} combinations of regions. Use a larger grid.cell."
            )
        return frozen(bases, np.int64)

    @property
    def ends(self) -> int:
        """The number of ends that a builder can record: every base + cell is below this."""
        return int(self.bases.max()) + self.grid.cells

    def acting(self, cells: slice = slice(None)) -> Array:
        """Whether an action is taken in each state of these cells, as (statuses, cells)."""
        live = self.cells.live[cells]
        statuses = self.statuses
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
        """The points that represent these states or cells, as (states, axes)."""
        return points_of(self.grid, self.cells, states % self.grid.cells)

    def pairs(self, cells: Array) -> Pairs:
        """The points of these cells, with the actions that each may take."""
        points = _LazyPoints(self, cells)
        allowed = allowed_actions(self.problem, self.grid, points, cells, self.actions)
        return Pairs(points, self.actions, allowed)

    def sample(self, count: int) -> tuple[Pairs, float]:
        """The pairs of up to `count` random cells that act, and the share of all cells that act.

        On a large grid the share is an estimate, since only a few thousand cells are classified.
        """
        rng = np.random.default_rng(0)
        total = self.grid.cells
        if self.small:
            acting = self.sources
            chosen = np.sort(rng.permutation(acting)[:count])
            return self.pairs(chosen), len(acting) / total
        drawn = np.unique(rng.integers(total, size=min(max(count, 256), 4096)))
        cells = classify_cells(Scenery.lasting(self.problem), self.grid, self.spread, drawn)
        acting = drawn[cells.live | self.statuses.keeps_failed]
        chosen = np.sort(rng.permutation(acting)[:count])
        points = points_of(self.grid, cells, chosen)
        allowed = allowed_actions(self.problem, self.grid, points, chosen, self.actions)
        return Pairs(points, self.actions, allowed), len(acting) / len(drawn)

    def coarsened(self, cells: int) -> "Layout":
        """The same problem on a grid of about so many cells, if this one has more."""
        factor = max(1.0, self.grid.cells / max(cells, 1)) ** (1 / len(self.grid.shape))
        grid = make_grid(self.problem.world, (self.grid.size * factor).tolist())
        spread = tuple(np.where(self.spread > 0, grid.size, 0).tolist())
        settings = replace(self.settings, cell=grid.size.tolist(), spread=spread)
        return replace(self, settings=settings, grid=grid)

    @cached_property
    def entering(self) -> tuple[Array, Mixtures]:
        """The kind of each cell in which moves end, and the outcomes of entering each kind."""
        return entering(self.landing, self.statuses.letters, self.problem.world.ends_at_target)


@dataclass(frozen=True)
class _LazyPoints:
    """The points of some cells, computed a slice at a time to save memory."""

    layout: Layout
    cells: Array

    def __getitem__(self, block: slice) -> Array:
        return self.layout.points(self.cells[block])


def make_layout(problem: ContinuousProblem, settings: GridSettings) -> Layout:
    grid = make_grid(problem.world, settings.cell)
    actions = make_actions(problem, settings)
    return Layout(problem, settings, grid, actions)
