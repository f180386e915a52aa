"""The finite model of a continuous problem on a grid, built a tile at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from jcc_dist.abstraction.choices import check_cost_step, common_step
from jcc_dist.abstraction.costs import stage_costs
from jcc_dist.abstraction.drafts import KernelDraft, Stencils, dealt_cells, joined_kernel
from jcc_dist.abstraction.grid_transitions import (
    TileSources,
    distinct_steps,
    report_progress,
    separable_transitions,
    stored_transitions,
)
from jcc_dist.abstraction.kernels.builder import KernelBuilder, KernelPart, make_builder
from jcc_dist.abstraction.kernels.cache import cached_kernel
from jcc_dist.abstraction.kernels.gaussian import GaussianBuilder
from jcc_dist.abstraction.kernels.lattice import Lattice
from jcc_dist.abstraction.kernels.separable import lattice_for
from jcc_dist.abstraction.layout import Layout
from jcc_dist.abstraction.model import Built, Draft, RowWork, Tile
from jcc_dist.abstraction.space import Space, Start
from jcc_dist.abstraction.start import grid_start
from jcc_dist.abstraction.unseen import check_target_is_seen, warn_of_unseen_regions
from jcc_dist.numeric import Array, frozen
from jcc_dist.problem.continuous.system import format_vector
from jcc_dist.problem.continuous.timing import by_scenery
from jcc_dist.threads import Threads

CELLS_PER_CALL = 2**16  # of the user's `terminal_cost`

# A cost step is checked against the costs of so many pairs and steps, before any tile is built.
SAMPLED_PAIRS = 2**17
SAMPLED_STEPS = 32
STEPS_IN_LARGEST_COST = 32  # in the default cost step of version 0.1


@dataclass(frozen=True)
class GridAbstraction:
    """The `model.Abstraction` of a continuous problem."""

    layout: Layout
    cost_step: float
    kernels: Path | None = None  # the folder in which stored kernels are cached
    exact = False

    @cached_property
    def lattice(self) -> Lattice | None:
        """The lattice of means, or None if the kernel is stored."""
        return lattice_for(self.layout)

    @cached_property
    def builder(self) -> KernelBuilder:
        """The builder of a stored kernel, for the move from step 0."""
        return make_builder(self.layout)

    @property
    def space(self) -> Space:
        return self.layout.space

    @property
    def budgeted(self) -> bool:
        return self.layout.problem.spec.objective.budgeted

    @property
    def actions(self) -> int:
        return len(self.layout.actions)

    @cached_property
    def start(self) -> Start:
        return grid_start(self.layout)

    def check(self) -> None:
        """Refuse a target, and warn of a region, that is too small for the grid to see."""
        self.check_target()
        if self._knows_only_cells:
            warn_of_unseen_regions(self.layout.problem, self.layout.cells)

    def check_target(self) -> None:
        """Refuse a target that is too small for the grid to see."""
        problem = self.layout.problem
        if self._knows_only_cells or not problem.world.ends_at_target:
            check_target_is_seen(problem, self.layout.cells)

    @property
    def _knows_only_cells(self) -> bool:
        """Whether the kernel knows a shape only by its share of each cell, as Gaussian ones do.

        A sampled move is tested against the true shapes.
        """
        return self.lattice is not None or GaussianBuilder.applies(self.layout)

    def draft(self, number: int, workers: int, threads: Threads, built: Built) -> Draft:
        layout = self.layout
        statuses = layout.acting().sum(axis=0)  # that act in each cell
        if self.lattice is not None:  # every state takes the same work
            return RowWork(statuses.reshape(self.space.rows, -1).sum(axis=1))
        cells = dealt_cells(layout.sources, number, workers)
        # Which later steps have other dynamics is known only once a tile has compared them.
        steps = [0] if layout.problem.timed else np.unique(by_scenery(layout.problem)).tolist()
        by_step = {}
        for done, k in enumerate(steps):
            report = partial(report_progress, built, done, len(steps))
            by_step[k] = cached_kernel(self._builder_at(k), cells, self.kernels, threads, report)
        return KernelDraft(self.space, self.actions, Stencils(cells, by_step), statuses[cells])

    def tile(self, rows: range, threads: Threads, built: Built, parts: Sequence[Any] = ()) -> Tile:
        layout = self.layout
        cells = self.space.cells_of(rows)
        terminal = self._terminal_costs(cells, threads)
        acting = layout.acting(cells)
        places = np.flatnonzero(acting.any(axis=0))
        pairs = layout.pairs(cells.start + places)
        stuck = acting.copy()
        stuck[:, places] &= ~pairs.allowed.any(axis=1)
        acting &= ~stuck

        sources = TileSources(rows, acting, places, cells=cells.start + places, pairs=pairs)
        steps, schedule = distinct_steps(layout, pairs, threads)

        def kernel_at(k: int, built: Built) -> KernelPart:
            if parts and k in parts[0].by_step:
                return joined_kernel(parts, k, sources.cells, self.actions)
            return cached_kernel(self._builder_at(k), sources.cells, self.kernels, threads, built)

        if self.lattice is None:
            transitions = stored_transitions(
                layout,
                sources,
                steps,
                kernel_at=kernel_at,
                cost_step=self.cost_step,
                threads=threads,
                built=built,
            )
        else:
            transitions = separable_transitions(
                layout,
                sources,
                steps,
                lattice=self.lattice,
                cost_step=self.cost_step,
                threads=threads,
            )
        return Tile(
            space=self.space,
            rows=rows,
            goal=frozen(self._goal(cells).ravel()),
            terminal=frozen(terminal.ravel()),
            idle=~acting.ravel(),
            stuck=np.flatnonzero(stuck),
            transitions=transitions,
            schedule=schedule,
        )

    def dead_end(self, state: int, k: int) -> str:
        system = self.layout.problem.system
        x = self.layout.points(np.array([state]))[0]
        if self.layout.statuses.keeps_failed:  # an episode acts in unsafe states too
            other_remedies = "or add one to grid.actions"
        else:
            other_remedies = "add one to grid.actions, or make the state unsafe"
        return (
            f"{type(system).__name__}.allowed forbids every action in state "
            f"{format_vector(x, system.state_names)}, which can be reached at "
            f"step {k}. Allow an action there, {other_remedies}."
        )

    def _builder_at(self, k: int) -> KernelBuilder:
        return self.builder if k == 0 else make_builder(self.layout.at(k))

    def _goal(self, cells: slice) -> Array:
        """The probability that an episode which ends in a state is safe, as (statuses, cells)."""
        layout = self.layout
        world = layout.problem.world
        statuses = layout.statuses
        goal = np.zeros((len(statuses), cells.stop - cells.start))
        if not world.ends_at_target:
            goal[: statuses.running] = np.outer(statuses.accepting, layout.cells.live[cells])
            if world.target:  # the last state must be in the target, given that it is not unsafe
                final = layout.cells_at(layout.problem.spec.horizon)
                not_unsafe = np.maximum(1 - final.unsafe[cells].astype(float), 1e-9)
                goal[0] *= final.target[cells] / not_unsafe
        if statuses.keeps_arrived:
            goal[statuses.arrived] = 1
        return goal

    def _terminal_costs(self, cells: slice, threads: Threads) -> Array:
        """What an episode which ends in a state pays, as (statuses, cells)."""
        layout = self.layout
        problem = layout.problem
        pays = layout.acting(cells)
        if layout.statuses.keeps_arrived:
            pays[layout.statuses.arrived] = True
        terminal = np.zeros(pays.shape)
        places = np.flatnonzero(pays.any(axis=0))
        if problem.defines("terminal_cost") and len(places):
            blocks = np.array_split(cells.start + places, 1 + len(places) // CELLS_PER_CALL)
            costs = threads.map(lambda block: problem.terminal_cost(layout.points(block)), blocks)
            terminal[:, places] = np.concatenate(list(costs)) * pays[:, places]
        return terminal


def cost_step_for(layout: Layout) -> float:
    """The cost step of the layout's settings. One that the job states is checked first."""
    spec = layout.problem.spec
    step = layout.settings.cost_step or _default_step_of_version_0_1(_sampled_costs(layout))
    if spec.objective.budgeted and layout.settings.cost_step_stated:
        check_cost_step(_sampled_costs(layout), step, layout.states, spec.horizon)
    return step


def _sampled_costs(layout: Layout) -> Array:
    """The distinct stage costs of a small job, and a sample of a large one's."""
    pairs, _ = layout.sample(max(1, SAMPLED_PAIRS // len(layout.actions)))
    steps = layout.problem.spec.spaced_steps(SAMPLED_STEPS)
    with Threads() as threads:
        tables, _ = stage_costs(layout.problem, pairs, threads, steps)
    costs = []
    for table in tables:
        allowed = pairs.allowed if len(table) > 1 else np.any(pairs.allowed, axis=0, keepdims=True)
        costs.append(np.unique(table[allowed]))
    return np.concatenate(costs)


def _default_step_of_version_0_1(costs: Array) -> float:
    """The step that version 0.1 chose. Its runs did not record it, and need it to be resumed."""
    positive = costs[costs > 0]
    if not len(positive):
        return 1.0
    fine = float(min(positive.max() / STEPS_IN_LARGEST_COST, np.median(positive) / 4))
    exact = common_step(positive) or 0.0
    return exact if exact >= fine / 2 else fine
