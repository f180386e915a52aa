"""A continuous problem on a grid as a finite model, a tile at a time."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from jcc_dist.abstraction.cells import check_target_is_seen
from jcc_dist.abstraction.choices import check_cost_step, common_step, make_choices
from jcc_dist.abstraction.costs import Pairs, stage_costs
from jcc_dist.abstraction.kernels import cache, separable
from jcc_dist.abstraction.kernels.builder import (
    KernelBuilder,
    KernelPart,
    build_kernel,
    make_builder,
)
from jcc_dist.abstraction.kernels.gaussian import GaussianBuilder
from jcc_dist.abstraction.kernels.lattice import Lattice
from jcc_dist.abstraction.layout import Layout
from jcc_dist.abstraction.model import Tile, Transitions
from jcc_dist.abstraction.space import Space, Start
from jcc_dist.abstraction.stored import StoredTransitions
from jcc_dist.numeric import Array, frozen
from jcc_dist.problem.specification import TARGET, UNSAFE
from jcc_dist.threads import Threads

STEPS_IN_LARGEST_COST = 32  # the default cost step, unless a coarser one is exact
SAMPLED_PAIRS, SAMPLED_STEPS = 2**17, 32  # whose costs are looked at before any tile is built
WORTH_CACHING = 0.25  # seconds that a kernel took to build
PROBED_BANDS, PROBED_CELLS = 50, 12  # bands of rows, and cells in each, that foretell the work


@dataclass(frozen=True)
class GridAbstraction:
    layout: Layout
    cost_step: float
    kernels: Path | None = None  # where stored kernels are cached
    exact = False

    @cached_property
    def lattice(self) -> Lattice | None:
        """None if the kernel is stored."""
        return separable.lattice_for(self.layout)

    @cached_property
    def builder(self) -> KernelBuilder:
        return make_builder(self.layout)

    @property
    def space(self) -> Space:
        return self.layout.space

    @property
    def actions(self) -> int:
        return len(self.layout.actions)

    @cached_property
    def start(self) -> Start:
        layout, x = self.layout, self.layout.problem.start[None]
        failed = layout.problem.event_at(x)[0] == UNSAFE
        return Start.at(int(layout.grid.locate(x)[0]) + failed * layout.first_state("failed"))

    def check(self) -> None:
        """Refuse what only the cells can show."""
        exact = self.lattice is not None or GaussianBuilder.applies(self.layout)
        if exact or not self.layout.problem.world.ends_at_target:
            check_target_is_seen(self.layout.problem, self.layout.cells)

    def row_work(self) -> Array:
        """The states that act, times the length of their stencils in a few cells nearby."""
        space, acting = self.space, self.layout.acting()
        counts = acting.reshape(space.statuses, space.rows, -1).sum(axis=(0, 2)).astype(float)
        if self.lattice is not None:
            return counts
        sources, rng = np.flatnonzero(acting), np.random.default_rng(0)
        bands = min(PROBED_BANDS, space.rows)
        band_of = np.arange(space.rows) * bands // space.rows
        of_source = band_of[space.row_of(sources)]
        for band in np.unique(of_source):
            own = sources[of_source == band]
            chosen = rng.permutation(own)[: min(PROBED_CELLS, 1 + len(own) // 50)]
            entries = sum(self.builder.build(cell).first[-1] for cell in chosen[:, None])
            counts[band_of == band] *= entries / len(chosen) + 8 * self.actions
        return counts

    def tile(self, rows: range, threads: Threads, built: Callable[[float], None]) -> Tile:
        layout, own = self.layout, self.space.cells_of(rows)
        acting, (goal, terminal) = layout.acting(own), self._endings(own, threads)
        if (over := self._over_at_once(rows)) is not None:
            place, goal[over[0]], terminal[over[0]] = over
            acting.flat[place] = False

        used = np.flatnonzero(acting.any(axis=0))
        pairs = layout.pairs(own.start + used)
        costs, schedule = stage_costs(layout.problem, pairs, threads)
        stuck = acting.copy()
        stuck[:, used] &= ~pairs.allowed.any(axis=1)
        acting &= ~stuck
        transitions: list[Transitions] = []
        if self.lattice is None:
            transitions += self._stored(rows, acting, used, pairs, costs, threads, built)
        else:
            parts = separable.separable_parts(layout, self.lattice, pairs, threads)
            states = frozen(own.start + used), frozen(acting[:, used]), frozen(used)
            transitions += [
                separable.SeparableTransitions(
                    *states, *parts, frozen(cost), self.cost_step, self.space.cells
                )
                for cost in costs
            ]
        ends = frozen(goal), frozen(terminal), ~acting.ravel(), np.flatnonzero(stuck)
        return Tile(self.space, rows, *ends, transitions, schedule)

    def dead_end(self, state: int, k: int) -> str:
        layout, runs_on = self.layout, "failed" in self.layout.statuses
        other = (
            "or add one to grid.actions"
            if runs_on
            else "add one to grid.actions, or make the state unsafe"
        )
        return (
            f"{type(layout.problem.system).__name__}.allowed forbids every action in state "
            f"{layout.points(np.array([state]))[0].round(6).tolist()}, which can be reached at "
            f"step {k}. Allow an action there, {other}."
        )

    def _endings(self, own: slice, threads: Threads) -> tuple[Array, Array]:
        """`goal` and `terminal`, as in Tile."""
        layout, problem, cells = self.layout, self.layout.problem, self.layout.cells
        paying = layout.acting(own)
        goal, terminal = np.zeros(paying.shape), np.zeros(paying.shape)
        if not problem.world.ends_at_target:
            goal[0] = cells.live[own]
            if problem.world.target:
                goal[0] *= cells.target[own] / np.maximum(1 - cells.unsafe[own].astype(float), 1e-9)
        if "arrived" in layout.statuses:
            goal[layout.statuses.index("arrived")] = paying[layout.statuses.index("arrived")] = 1
        if problem.defines("terminal_cost") and len(used := np.flatnonzero(paying.any(axis=0))):
            blocks = np.array_split(own.start + used, 1 + len(used) // 2**16)
            paid = threads.map(lambda block: problem.terminal_cost(layout.points(block)), blocks)
            terminal[:, used] = np.concatenate(list(paid)) * paying[:, used]
        return goal.ravel(), terminal.ravel()

    def _over_at_once(self, rows: range) -> tuple[int, float, float] | None:
        """The start's place, goal and cost, if it is in these rows and already ends the episode."""
        problem, (place,) = self.layout.problem, self.space.places(self.start.states, rows)
        event = problem.event_at(problem.start[None])[0]
        if place >= 0 and event == TARGET:
            return place, 1.0, problem.terminal_cost(problem.start[None])[0]
        stops = event == UNSAFE and "failed" not in self.layout.statuses
        return (place, 0.0, 0.0) if place >= 0 and stops else None

    def _stored(
        self,
        rows: range,
        acting: Array,
        used: Array,
        pairs: Pairs,
        costs: list[Array],
        threads: Threads,
        built: Callable[[float], None],
    ) -> list[StoredTransitions]:
        states, sources = frozen(self.space.states_of(rows)), np.flatnonzero(acting)
        kernel, stencils = self._kernel(states[sources], threads, built)
        point = np.searchsorted(used, sources % acting.shape[1])
        allowed = pairs.allowed[point]
        source, action = np.nonzero(allowed)
        paid = [cost[point[source] % len(cost), action] for cost in costs]
        choices = make_choices(
            len(states), sources[source], action, stencils[allowed.ravel()], paid, self.cost_step
        )
        return [StoredTransitions(states, kernel, each) for each in choices]

    def _kernel(
        self, sources: Array, threads: Threads, built: Callable[[float], None]
    ) -> KernelPart:
        folder = self.kernels if len(sources) else None
        key = folder and cache.key_of(self.builder, sources)
        if folder and key and (found := cache.load(folder, key)):
            return found
        began = time.monotonic()
        found = build_kernel(self.builder, sources, threads, built)
        if folder and key and time.monotonic() - began > WORTH_CACHING:
            cache.save(folder, key, found)
        return found


def _sampled_costs(layout: Layout) -> Array:
    """The distinct stage costs of a small job, and a sample of a large one's."""
    horizon, (_, pairs, _) = (
        layout.problem.spec.horizon,
        layout.sample(max(1, SAMPLED_PAIRS // len(layout.actions))),
    )
    steps = np.linspace(0, horizon - 1, min(horizon, SAMPLED_STEPS)).round().astype(int).tolist()
    with Threads() as threads:
        tables = stage_costs(layout.problem, pairs, threads, steps)[0]
    in_use = [
        pairs.allowed if len(table) > 1 else np.any(pairs.allowed, 0, keepdims=True)
        for table in tables
    ]
    return np.concatenate([np.unique(t[used]) for t, used in zip(tables, in_use, strict=True)])


def cost_step_for(layout: Layout) -> float:
    spec, settings = layout.problem.spec, layout.settings
    step = settings.cost_step or _first_default_step(_sampled_costs(layout))
    if spec.objective == "safe-optimal" and settings.cost_step_stated:
        check_cost_step(_sampled_costs(layout), step, layout.states, spec.horizon)
    return step


def _first_default_step(costs: Array) -> float:
    """For resuming a run that version 0.1 began."""
    paid = costs[costs > 0]
    if not len(paid):
        return 1.0
    fine = float(min(paid.max() / STEPS_IN_LARGEST_COST, np.median(paid) / 4))
    exact = common_step(paid) or 0.0
    return exact if exact >= fine / 2 else fine
