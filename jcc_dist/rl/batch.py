"""Episodes that advance one step at a time, by the same rules as in `policy.simulation`."""

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.problem.continuous import ContinuousProblem
from jcc_dist.problem.geometry import FREE, TARGET, UNSAFE


class Batch:
    """Episodes that begin at the rows of x. `cost` so far leaves out the `terminal` cost."""

    def __init__(self, problem: ContinuousProblem, x: Array, run_on: bool | None = None) -> None:
        """`run_on` says whether failed episodes continue; by default, as the job says."""
        self.problem = problem
        self.run_on = problem.job.problem.on_failure == "continue" if run_on is None else run_on
        self.x = np.array(x, float)
        self.cost, self.terminal = np.zeros(len(x)), np.zeros(len(x))
        self.failed, self.safe, self.done = np.zeros((3, len(x)), bool)
        self._settle(np.arange(len(x)), problem.event_at(self.x), last=False)

    def step(self, rows: Array, u: Array, k: int, rng: np.random.Generator) -> Array:
        """Apply an input to each of `rows`, which are running at step k. Returns their costs."""
        here = self.x[rows]
        paid = self.problem.cost(here, u, k)
        self.cost[rows] += paid
        self.x[rows], events = self.problem.advance(here, u, rng)
        events = np.where(self.failed[rows], UNSAFE, events)
        self._settle(rows, events, last=k + 1 == self.problem.job.problem.horizon)
        return paid

    def _settle(self, rows: Array, events: Array, last: bool) -> None:
        failed, safe = events == UNSAFE, events == TARGET
        if last:
            safe |= (events == FREE) & self.problem.safe_at_end(self.x[rows])
        stopped = failed & (not self.run_on)
        done = safe | stopped | last
        self.failed[rows], self.safe[rows], self.done[rows] = failed, safe, done
        if len(paying := rows[done & ~stopped]):
            self.terminal[paying] = self.problem.terminal_cost(self.x[paying])
