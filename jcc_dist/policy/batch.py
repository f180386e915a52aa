"""The rules of an episode, for simulation and for learning: when it ends, and what it pays."""

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.monitor import BEGIN
from jcc_dist.problem.specification import FREE, TARGET, UNSAFE
from jcc_dist.problem.tables.problem import TableProblem


class Batch:
    """Episodes that begin at the rows of x. `cost` so far leaves out the `terminal` cost."""

    def __init__(
        self, problem: ContinuousProblem | TableProblem, x: Array, run_on: bool | None = None
    ) -> None:
        """`run_on` says whether failed episodes continue; by default, as the job says."""
        self.problem = problem
        self.run_on = problem.spec.on_failure == "continue" if run_on is None else run_on
        self.x = x.copy()
        self.cost, self.terminal = np.zeros(len(x)), np.zeros(len(x))
        self.failed, self.safe, self.done = np.zeros((3, len(x)), bool)
        self.progress = np.full(len(x), BEGIN)  # through the task, if there is one
        self._settle(np.arange(len(x)), problem.event_at(self.x), 0)

    def states(self, rows: Array) -> Array:
        return self.x.take(rows, axis=0)  # several times as fast as x[rows]

    def step(self, rows: Array, u: Array, k: int, rng: np.random.Generator) -> Array:
        """Apply an input to each of `rows`, which are running at step k. Returns their costs."""
        x, events, paid = self.problem.transition(self.states(rows), u, k, rng)
        for kept, new in zip(np.atleast_2d(self.x.T), np.atleast_2d(x.T), strict=True):
            kept[rows] = new
        self.cost[rows] += paid
        events = np.where(self.failed[rows], UNSAFE, events)
        self._settle(rows, events, k + 1)
        return paid

    def _settle(self, rows: Array, events: Array, k: int) -> None:
        task, last = self.problem.task, k == self.problem.spec.horizon
        if task:
            here = self.states(rows)
            events, self.progress[rows] = task.settle(k, here, events, self.progress[rows])
        failed, safe = events == UNSAFE, events == TARGET
        if last and task:
            safe |= (events == FREE) & task.automaton.accepting[self.progress[rows]]
        elif last:
            safe |= (events == FREE) & self.problem.safe_at_end(self.states(rows))
        stopped = failed & (not self.run_on)
        done = safe | stopped | last
        self.failed[rows], self.safe[rows], self.done[rows] = failed, safe, done
        if len(paying := rows[done & ~stopped]):
            self.terminal[paying] = self.problem.terminal_cost(self.states(paying))
