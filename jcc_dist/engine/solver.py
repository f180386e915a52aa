"""Solves sweeps on the workers, stores each as a *branch*, and evaluates the branches' policies.

A branch's arrays are also its checkpoint. A search that is run again asks for the same sweeps in
the same order, and gets at once those that are already stored.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from jcc_dist.abstraction.gridded import GridAbstraction
from jcc_dist.abstraction.model import Model
from jcc_dist.dp.evaluate import combine_tiles, evaluate
from jcc_dist.dp.sweep import Sweep
from jcc_dist.engine.cuts import Cuts
from jcc_dist.engine.estimate import check_budgets_fit
from jcc_dist.engine.memory_model import sweep_copies
from jcc_dist.engine.plan import Plan
from jcc_dist.engine.storing import PendingSweep, finish_slab
from jcc_dist.engine.worker import Participant, Report
from jcc_dist.engine.workers import Workers
from jcc_dist.numeric import Array, digest
from jcc_dist.objectives.evaluation import Evaluation
from jcc_dist.runs.arrays import BranchArrays
from jcc_dist.runs.folder import DamagedError, Folder


@dataclass(frozen=True, eq=False)
class Branch:
    """A solved sweep, with a policy in each column. Branch 0 is the safest policy."""

    number: int
    sweep: Sweep
    arrays: BranchArrays
    reports: list[Report]  # of its workers; empty if it was already stored

    @property
    def budgeted(self) -> bool:
        """Whether its policies' actions depend on the cost spent so far."""
        return bool(self.number and self.sweep.budgeted)


@dataclass
class BranchSolver:
    """Keeps the branches of one model, numbered in the order in which they were asked for."""

    workers: Workers
    folder: Folder  # for the branches
    axes: Sequence[str]  # the names of the states' axes
    all_values: bool = True  # or only those of step 0
    branches: list[Branch] = field(default_factory=list)

    @property
    def model(self) -> Model:
        return self.workers.model

    @property
    def plan(self) -> Plan:
        return self.workers.plan

    def solve(self, sweeps: Sequence[Sweep], activity: str = "Solving") -> list[Branch]:
        """Solve and store each sweep, as many at a time as the plan has branches."""
        first = len(self.branches)

        def solve_next() -> list[Branch]:
            unsolved = sweeps[len(self.branches) - first :]
            return self._finish(unsolved[: self.plan.branches], activity)

        while len(self.branches) < first + len(sweeps):
            self.branches += self.workers.with_retries(solve_next)
        return self.branches[first:]

    def evaluate(
        self, policies: Sequence[tuple[Branch, int]], costs: Sequence[float] = ()
    ) -> list[Evaluation]:
        """Evaluate each (branch, column), as many at a time as actors hold copies of the model.

        Each evaluation's `up_to` has the safe episodes within each of the `costs`.
        """
        evaluations: list[Evaluation] = []

        def evaluate_next() -> list[Evaluation]:
            waiting = policies[len(evaluations) :]
            return self._evaluate_together(waiting[: self.workers.parallel_copies], costs)

        while len(evaluations) < len(policies):
            evaluations += self.workers.with_retries(evaluate_next)
        return evaluations

    def check_fits(self, top: float, dtype: DTypeLike) -> None:
        """Refuse a budget axis that reaches `top` if values of this type could not be held."""
        model = self.model
        source = self.workers.source
        has_lattice = isinstance(source, GridAbstraction) and source.lattice is not None
        column_bytes = sweep_copies(has_lattice) * model.states * np.dtype(dtype).itemsize
        check_budgets_fit(top / model.cost_step, column_bytes, self.workers.engine.resources())

    def cut(self, sweep: Sweep) -> Cuts:
        """Cut a sweep's columns into the plan's slabs, by their multiply-adds."""
        if min(self.plan.slabs, sweep.width) == 1:
            return Cuts.of(self.model, sweep)
        tiles = self.workers.run_once(partial(_column_work, sweep))
        work = np.sum(tiles, axis=0) + self.model.states  # a skipped value is still written
        return Cuts.of(self.model, sweep, self.plan.slabs, work)

    def new_arrays(self, number: int, sweep: Sweep) -> BranchArrays:
        """Empty arrays for a branch that another pass fills. No sweep resumes from them."""
        self._create(self._arrays(number), sweep, chunk=sweep.width, attributes={})
        return self._arrays(number)

    def discard(self) -> None:
        """Delete the branches solved so far, so that no other model takes them for its own."""
        for branch in self.branches:
            self.folder.remove(_group_name(branch.number))
        self.branches.clear()

    def _finish(self, sweeps: Sequence[Sweep], activity: str) -> list[Branch]:
        """Solve what is not yet stored of some sweeps, each on its own copies of the model."""
        first = len(self.branches)
        passes = {}
        for i, sweep in enumerate(sweeps):
            pending = self._open_checkpoint(first + i, sweep)
            if pending.stored_from > 0:
                group = self.workers.group(copy=i * self.plan.slabs, slabs=pending.cuts.count)
                passes[first + i] = (group, partial(finish_slab, pending))
        results = self.workers.run(list(passes.values()), activity) if passes else []
        reports = dict(zip(passes, results, strict=True))
        return [
            Branch(number, sweep, self._arrays(number), reports.get(number, []))
            for number, sweep in enumerate(sweeps, first)
        ]

    def _evaluate_together(
        self, policies: Sequence[tuple[Branch, int]], costs: Sequence[float]
    ) -> list[Evaluation]:
        passes = []
        for copy, (branch, column) in enumerate(policies):
            sweep = branch.sweep if branch.budgeted else None
            work = partial(_evaluate, branch.arrays, sweep, column, costs)
            passes.append((self.workers.group(copy), work))
        return [combine_tiles(self.model, tiles) for tiles in self.workers.run(passes)]

    def _open_checkpoint(self, number: int, sweep: Sweep) -> PendingSweep:
        """Find how much of a branch is stored, and get its arrays ready for the rest."""
        horizon = self.model.horizon
        arrays = self._arrays(number)
        cuts = self.cut(sweep)
        attributes = {"sweep": self._fingerprint(sweep)}
        stored_from = horizon
        with suppress(DamagedError):
            if arrays.attributes == attributes:
                stored_from = max(self.workers.share_out(arrays.first_whole_step))

        create = partial(self._create, sweep=sweep, chunk=cuts.chunk, attributes=attributes)
        if stored_from == horizon:
            create(self._arrays(number))
        elif stored_from > 0 and not arrays.can_be_cut(self.workers.tiling.chunk, cuts.edges[1:-1]):
            # It was begun under another plan. The copy begins at a whole one of the new chunks.
            with arrays.replaced(create) as new:
                stored_from = min(stored_from + -stored_from % new.steps_per_chunk, horizon)
                self.workers.share_out(partial(arrays.copy_steps, new, stored_from))
        return PendingSweep(sweep, cuts, self._arrays(number), stored_from)

    def _fingerprint(self, sweep: Sweep) -> str:
        """A digest of the model and the sweep, so that no other's checkpoint is resumed."""
        model = str(self.workers.checksum)
        dtype = np.dtype(sweep.dtype).name
        columns = [sweep.axis, sweep.stride, sweep.first]
        return digest([model, sweep.bonus, *columns, dtype, *sweep.objective.parameters])

    def _arrays(self, number: int) -> BranchArrays:
        """A new handle on a branch's arrays, which remembers nothing of what they were before."""
        return BranchArrays(self.folder / _group_name(number))

    def _create(
        self, arrays: BranchArrays, sweep: Sweep, chunk: int, attributes: dict[str, str]
    ) -> None:
        model = self.model
        sizes = {
            "step": model.horizon,
            **dict(zip(self.axes, model.space.shape, strict=True)),
            column_name(sweep): sweep.width,
        }
        tiling = self.workers.tiling
        step_bytes = model.states * sweep.width * np.dtype(sweep.dtype).itemsize
        arrays.create(
            sizes,
            sweep.dtype,
            model.policy_dtype,
            edges=(tiling.chunk, chunk),
            attributes=attributes,
            all_values=self.all_values,
            min_steps=tiling.chunk_steps(model.horizon, step_bytes),
        )


def column_name(sweep: Sweep) -> str:
    """The name of the stored arrays' last axis."""
    return "budget" if sweep.budgeted else "lambda"


def _group_name(number: int) -> str:
    return f"branch-{number}.zarr"


def _evaluate(
    arrays: BranchArrays,
    sweep: Sweep | None,
    column: int,
    costs: Sequence[float],
    member: Participant,
) -> tuple[Array, Array]:
    worker = member.worker
    actions = arrays.tile_actions(worker.tile.rows)
    return evaluate(worker.presolved, sweep, column, actions, member, worker.threads, costs)


def _column_work(sweep: Sweep, member: Participant) -> Array:
    return member.worker.presolved.work(sweep)
