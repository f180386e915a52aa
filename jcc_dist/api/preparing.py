"""From a job to its finite model: first all that is quick and can refuse, then the kernel."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jcc_dist.abstraction import cache
from jcc_dist.abstraction.actions import make_actions
from jcc_dist.abstraction.bound import check_room, error_bound
from jcc_dist.abstraction.grid import make_grid
from jcc_dist.abstraction.gridded import Prices, grid_model, price
from jcc_dist.abstraction.layout import Layout, make_layout
from jcc_dist.abstraction.model import Model
from jcc_dist.abstraction.noise import sample_count
from jcc_dist.abstraction.tables import table_model
from jcc_dist.abstraction.tracing import Traced, Tracer, join, make_tracer, split
from jcc_dist.engine.base import Engine, Progress, retrying
from jcc_dist.engine.estimate import check_pairs_fit
from jcc_dist.numeric import Array
from jcc_dist.problem.build import build_problem
from jcc_dist.problem.continuous import ContinuousProblem
from jcc_dist.problem.finite import TableProblem
from jcc_dist.problem.job import Job, alpha_of, file_of, guarantee_of
from jcc_dist.problem.wording import blaming
from jcc_dist.runs.folder import home
from jcc_dist.search.calibrate import check_certifiable
from jcc_dist.search.dual import check_reachable

WORTH_CACHING = 0.25  # seconds that a kernel took to build
Coordinates = dict[str, tuple[tuple[str, ...], Array]]


@dataclass(frozen=True)
class PreparedTable:
    problem: TableProblem
    model: Model
    error: float = 0.0

    @property
    def source(self) -> TableProblem:
        return self.problem

    def build(self, engine: Engine, progress: Progress) -> Model:
        return self.model

    def check_reachable(self, alpha: float, highest: float) -> None:
        mend = "Lower alpha, or lengthen the horizon if the goal is to reach a target."
        check_reachable(alpha, highest, mend)

    def axes(self) -> dict[str, Array]:
        statuses = {"status": np.array(["running", "failed"])} if len(self.model.shape) > 1 else {}
        return statuses | {"state": np.array(self.problem.table.states)}

    def actions(self) -> Coordinates:
        return {"actions": (("action",), np.array(self.problem.table.actions))}


@dataclass(frozen=True)
class PreparedGrid:
    source: Layout
    prices: Prices
    tracer: Tracer
    error: float  # by which the paper's theorem raises α, if that is the guarantee

    @property
    def problem(self) -> ContinuousProblem:
        return self.source.problem

    def build(self, engine: Engine, progress: Progress) -> Model:
        folder, key = home() / "kernels", cache.key_of(self.tracer)
        if not key or (traced := cache.load(folder, key)) is None:
            began = time.monotonic()
            traced = retrying(lambda: self._trace(engine, progress))
            if key and time.monotonic() - began > WORTH_CACHING:
                cache.save(folder, key, traced)
        return grid_model(self.source, self.prices, traced)

    def check_reachable(self, alpha: float, highest: float) -> None:
        if self.error:
            check_room(self.source, alpha, self.error, highest)
        means = "more actions, smaller cells or, to reach a target, a longer horizon"
        check_reachable(alpha, highest, f"Lower alpha, or try {means}.")

    def axes(self) -> dict[str, Array]:
        grid, statuses = self.source.grid, self.source.statuses
        axes = {"status": np.array(statuses)} if len(statuses) > 1 else {}
        for i, count in enumerate(grid.shape):
            edges = np.minimum(grid.low[i] + grid.size[i] * np.arange(count + 1), grid.high[i])
            axes[f"x{i}"] = ((edges[:-1] + edges[1:]) / 2).round(12)
        return axes

    def actions(self) -> Coordinates:
        return {"actions": (("action", "input"), self.source.actions)}

    def _trace(self, engine: Engine, progress: Progress) -> Traced:
        parts = split(self.tracer, sum(engine.resources().cores))

        def counted() -> Iterator[Traced]:
            progress("Building the kernel", 0, len(parts))
            for done, part in enumerate(engine.trace(self.tracer, parts), 1):
                progress("Building the kernel", done, len(parts))
                yield part

        return join(self.source, counted())


Prepared = PreparedTable | PreparedGrid


def prepare(job: Job) -> Prepared:
    problem, alpha = build_problem(job), alpha_of(job)
    if alpha is not None and guarantee_of(job) == "simulated":
        check_certifiable(alpha, job.simulation.episodes, job.simulation.confidence)
    with blaming(file_of(job)):
        if isinstance(problem, TableProblem):
            return PreparedTable(problem, table_model(problem))
        check_pairs_fit(make_grid(problem), len(make_actions(problem)), sample_count(job))
        layout, error = make_layout(problem), 0.0
        if alpha is not None and guarantee_of(job) == "bound":
            check_room(layout, alpha, error := error_bound(layout), highest=1.0)
        return PreparedGrid(layout, price(layout), make_tracer(layout), error)
