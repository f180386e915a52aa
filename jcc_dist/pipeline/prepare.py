"""From a job to the recipe for its finite model. Every check that is quick is made here."""

import math
from dataclasses import dataclass

import numpy as np

from jcc_dist.abstraction.defaults.advice import Resolution, likely_limit
from jcc_dist.abstraction.defaults.moves import random_points
from jcc_dist.abstraction.defaults.origin import resolution_of
from jcc_dist.abstraction.gridded import GridAbstraction, cost_step_for
from jcc_dist.abstraction.kernels import separable
from jcc_dist.abstraction.kernels.builder import builder_name
from jcc_dist.abstraction.layout import Layout, make_layout
from jcc_dist.abstraction.tables import TableAbstraction, table_abstraction
from jcc_dist.guarantees import Guarantee
from jcc_dist.job.job import Job, file_of
from jcc_dist.messages import naming_source
from jcc_dist.numeric import Array
from jcc_dist.pipeline.defaults import (
    Chosen,
    announce,
    chosen_of,
    make_guarantee,
    resolved_settings,
)
from jcc_dist.problem.build import build_problem
from jcc_dist.problem.continuous.probe import probe_actions
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.tables.problem import TableProblem
from jcc_dist.runs.folder import home

Coordinates = dict[str, tuple[tuple[str, ...], Array]]  # stored arrays, with their axes' names

PROBED_POINTS = 1024  # cells on which the system's claims are tested under each action
SAMPLED_CELLS = 256  # whose terminal costs are looked at


@dataclass(frozen=True)
class PreparedTable:
    """A job whose system is a table. `PreparedGrid` says what each member is for."""

    job: Job
    guarantee: Guarantee
    problem: TableProblem
    abstraction: TableAbstraction
    highest_budget: float = math.inf

    @property
    def source(self) -> TableProblem:
        return self.problem

    @property
    def chosen(self) -> Chosen:
        return {"cost_step": self.abstraction.cost_step}

    def likely_limit(self, on_grid: float, simulated: float) -> str:
        return "A table is exact, so it is the limit itself: lower alpha."

    def kernel_name(self) -> str:
        return "a table"

    def largest_terminal(self) -> float:
        return float(np.abs(self.problem.terminal).max())

    def axes(self) -> dict[str, Array]:
        states = np.array(self.problem.table.states)
        return _status_axis(self.abstraction.statuses.names) | {"state": states}

    def actions(self) -> Coordinates:
        return {"actions": (("action",), np.array(self.problem.table.actions))}

    def long_names(self) -> dict[str, str]:
        return {}


@dataclass(frozen=True)
class PreparedGrid:
    """A job whose system is continuous, on a grid."""

    job: Job
    guarantee: Guarantee
    abstraction: GridAbstraction
    resolution: Resolution  # how the cells compare with the system's noise and moves

    @property
    def source(self) -> Layout:
        """The map between the real states and those of the model."""
        return self.abstraction.layout

    @property
    def problem(self) -> ContinuousProblem:
        return self.source.problem

    @property
    def highest_budget(self) -> float:
        """The first sweep holds no budget above this."""
        return self.source.settings.highest_budget

    @property
    def chosen(self) -> Chosen:
        """The choices that a run stores, so that it keeps them when it is resumed."""
        return chosen_of(self.source.settings)

    def likely_limit(self, on_grid: float, simulated: float) -> str:
        """Advice on what keeps the best policy from being safer than this."""
        return likely_limit(self.resolution, on_grid, simulated)

    def kernel_name(self) -> str:
        """How the transitions are computed, in the words of `jcc check`."""
        return builder_name(self.source) if self.abstraction.lattice is None else separable.NAME

    def largest_terminal(self) -> float:
        """The largest absolute terminal cost, in a sample of the cells."""
        pairs, _ = self.source.sample(SAMPLED_CELLS)
        points = pairs.points[:]
        return float(np.abs(self.problem.terminal_cost(points)).max()) if len(points) else 0.0

    def axes(self) -> dict[str, Array]:
        """The state's axes in the stored arrays, each with its coordinates."""
        grid = self.source.grid
        axes = _status_axis(self.source.statuses.names)
        for i, count in enumerate(grid.shape):
            edges = np.minimum(grid.low[i] + grid.size[i] * np.arange(count + 1), grid.high[i])
            axes[f"x{i}"] = ((edges[:-1] + edges[1:]) / 2).round(12)
        return axes

    def actions(self) -> Coordinates:
        """The stored arrays that say what each action of the policy is."""
        names = np.array(self.problem.system.input_names, str)
        inputs: Coordinates = {"input": (("input",), names)} if len(names) else {}
        return {"actions": (("action", "input"), self.source.actions), **inputs}

    def long_names(self) -> dict[str, str]:
        """The user's name for each of the stored axes that has one."""
        return {f"x{i}": str(name) for i, name in enumerate(self.problem.system.state_names)}


Prepared = PreparedTable | PreparedGrid


def prepare(job: Job, chosen: Chosen | None = None) -> Prepared:
    """Check a job, and choose what it leaves out. A resumed run passes what it chose before."""
    problem = build_problem(job)
    guarantee = make_guarantee(job)
    with naming_source(file_of(job)):
        guarantee.check_problem(problem)
        if isinstance(problem, TableProblem):
            abstraction = table_abstraction(problem, job.grid.cost_step)
            return PreparedTable(job, guarantee, problem, abstraction)
        prepared = prepare_grid(job, guarantee, problem, chosen)
    announce(job, prepared.source.settings)
    return prepared


def prepare_grid(
    job: Job, guarantee: Guarantee, problem: ContinuousProblem, chosen: Chosen | None
) -> PreparedGrid:
    """`prepare` for a continuous problem that is built, and that the guarantee has checked."""
    settings = guarantee.adjusted(resolved_settings(job, problem, chosen))
    layout = make_layout(problem, settings)
    points = random_points(problem, layout.grid, PROBED_POINTS, np.random.default_rng(0))
    probe_actions(problem, layout.actions, points)
    guarantee = guarantee.for_layout(layout)

    resolution = resolution_of(problem, layout.grid, layout.actions, layout.spread)
    abstraction = GridAbstraction(layout, cost_step_for(layout), home() / "kernels")
    if layout.small:  # a large grid is checked once it is known to fit
        abstraction.check()
    return PreparedGrid(job, guarantee, abstraction, resolution)


def _status_axis(names: list[str]) -> dict[str, Array]:
    """The stored arrays have this axis only if there are several statuses."""
    return {"status": np.array(names)} if len(names) > 1 else {}
