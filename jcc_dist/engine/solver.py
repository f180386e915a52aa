"""Sweeps in, stored branches out: whatever the engine, and whatever was lost on the way.

Each branch's arrays are its checkpoint. A search that is run again asks for the same sweeps in
the same order, and gets at once those that are already stored.
"""

import hashlib
import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

import numpy as np

from jcc_dist.dp.survey import Survey
from jcc_dist.dp.sweep import Sweep
from jcc_dist.engine.base import Engine, Progress, WorkersLost, silent
from jcc_dist.engine.plan import Plan, check_columns_fit, cut
from jcc_dist.engine.worker import Report, Task
from jcc_dist.errors import JccError
from jcc_dist.runs.arrays import BranchArrays
from jcc_dist.runs.folder import DamagedError, Folder

RETRIES = 5
T = TypeVar("T")
log = logging.getLogger(__name__)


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
    survey: Survey
    folder: Folder  # for the branches
    axes: Sequence[str]  # the names of the states' axes
    identity: str = ""  # of the model, so that no other model's checkpoints are taken up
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
        model = self.survey.model
        column_bytes = model.states * model.kernel.weight.itemsize
        check_columns_fit(top / model.cost_step, column_bytes, self.engine.resources())

    def _finish(self, sweeps: Sequence[Sweep], activity: str) -> list[Branch]:
        first = len(self.branches)
        tasks = [self._task(first + i, sweep) for i, sweep in enumerate(sweeps)]
        due = [task for task in tasks if task.done]
        total = self.survey.model.horizon * sum(task.cuts.slabs for task in due)
        reports = (
            self.engine.run(self.survey, due, lambda n: self.progress(activity, n, total))
            if due
            else []
        )
        return [
            Branch(
                first + i, task.sweep, self._arrays(first + i), reports.pop(0) if task.done else []
            )
            for i, task in enumerate(tasks)
        ]

    def _arrays(self, number: int) -> BranchArrays:
        return BranchArrays(self.folder / f"branch-{number}.zarr")

    def _task(self, number: int, sweep: Sweep) -> Task:
        model, arrays = self.survey.model, self._arrays(number)
        cuts = cut(self.survey, sweep, self.plan.slabs)
        settings = (
            self.identity,
            sweep.stride,
            sweep.first,
            sweep.bonus,
            np.dtype(sweep.dtype),
            cuts.chunk,
        )
        mark = {"sweep": hashlib.sha256(sweep.axis.tobytes() + repr(settings).encode()).hexdigest()}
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


def retrying(work: Callable[[], T]) -> T:
    """Do the work again each time that its workers are lost, up to a limit."""
    for _ in range(RETRIES):
        try:
            return work()
        except WorkersLost as lost:
            log.warning("A worker was lost (%s). Going on from the last stored step.", lost)
    try:
        return work()
    except WorkersLost as lost:
        raise JccError(
            f"Workers were lost {RETRIES + 1} times in a row, last with: {lost}. Check the nodes' "
            "memory and logs, then finish the run with `jcc resume`."
        ) from lost
