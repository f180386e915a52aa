"""Sweeps in, stored branches out: whatever the engine, and whatever was lost on the way.

Each branch's arrays are its checkpoint. A search that is run again asks for the same sweeps in
the same order, and gets at once those that are already stored.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from jcc_dist.dp.presolve import Presolve
from jcc_dist.dp.sweep import Sweep
from jcc_dist.engine.base import Engine, Progress, retrying, silent
from jcc_dist.engine.plan import Plan, check_columns_fit, cut
from jcc_dist.engine.worker import Report, Task
from jcc_dist.numeric import digest
from jcc_dist.runs.arrays import BranchArrays
from jcc_dist.runs.folder import DamagedError, Folder


@dataclass(frozen=True, eq=False)
class Branch:
    number: int
    sweep: Sweep
    arrays: BranchArrays
    reports: list[Report]  # of its slabs; empty if it was already stored


@dataclass
class Solver:
    engine: Engine
    plan: Plan
    presolved: Presolve
    folder: Folder  # for the branches
    axes: Sequence[str]  # the names of the states' axes
    progress: Progress = silent
    branches: list[Branch] = field(default_factory=list)

    def solve(self, sweeps: Sequence[Sweep], activity: str = "Solving") -> list[Branch]:
        """As many at a time as the plan has branches."""
        first = len(self.branches)
        for start in range(0, len(sweeps), self.plan.branches):
            together = sweeps[start : start + self.plan.branches]
            self.branches += retrying(partial(self._finish, together, activity))
        return self.branches[first:]

    def check_fits(self, top: float) -> None:
        """Refuse a budget axis that reaches `top` if its values could not be held."""
        model = self.presolved.model
        column_bytes = model.states * model.kernel.weight.itemsize
        check_columns_fit(top / model.cost_step, column_bytes, self.engine.resources())

    def _finish(self, sweeps: Sequence[Sweep], activity: str) -> list[Branch]:
        first = len(self.branches)
        tasks = [self._task(first + i, sweep) for i, sweep in enumerate(sweeps)]
        due = [task for task in tasks if task.done]
        total = self.presolved.model.horizon * sum(task.cuts.slabs for task in due)

        def progress(steps: int) -> None:
            self.progress(activity, steps, total)

        reports = self.engine.run(self.presolved, due, progress) if due else []
        return [
            Branch(n, task.sweep, self._arrays(n), reports.pop(0) if task.done else [])
            for n, task in enumerate(tasks, first)
        ]

    def _arrays(self, number: int) -> BranchArrays:
        return BranchArrays(self.folder / f"branch-{number}.zarr")

    def _task(self, number: int, sweep: Sweep) -> Task:
        model, arrays = self.presolved.model, self._arrays(number)
        cuts = cut(self.presolved, sweep, self.plan.slabs)
        # No checkpoint of another model, sweep or chunking is taken up.
        columns = sweep.axis, sweep.stride, sweep.first, np.dtype(sweep.dtype).name, cuts.chunk
        mark = {"sweep": digest([model.digest, sweep.bonus, *columns])}
        try:
            done = arrays.first_whole_step() if arrays.attributes == mark else None
        except DamagedError:
            done = None
        if done is None:
            sizes = {"step": model.horizon, **dict(zip(self.axes, model.shape, strict=True))}
            sizes[column_name(sweep)] = sweep.width
            arrays, done = self._arrays(number), model.horizon
            arrays.create(sizes, sweep.dtype, model.policy_dtype, cuts.chunk, mark)
        name = f"{number}-{time.monotonic_ns()}"
        return Task(name, sweep, cuts, arrays, done)


def column_name(sweep: Sweep) -> str:
    return "budget" if sweep.stride else "lambda"
