"""Episodes of the real system, a step at a time: where they are, and what they have paid."""

from collections.abc import Iterator, Sequence

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.policy.causes import NO_CAUSE, causes_at_horizon, causes_of_loss
from jcc_dist.problem import rules
from jcc_dist.problem.build import Problem, scenarios_of
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.monitor import BEGIN, LOST, WON
from jcc_dist.problem.specification import UNSAFE


class Batch:
    """Episodes that begin at the rows of x. Each array has one entry for each episode.

    The episodes take the problem's scenarios in turn: of s scenarios, episode i is in i mod s.
    """

    def __init__(
        self,
        problem: Problem,
        x: Array,
        run_on: bool | None = None,
        sequences: Sequence[Array] | None = None,
    ) -> None:
        """`run_on` says whether failed episodes continue; by default, as the job says.

        `sequences` replace the noise: (episodes, horizon, entries) for each scenario.
        """
        self.problem = problem
        self._scenarios = scenarios_of(problem)
        self._sequences = sequences
        self.run_on = problem.spec.on_failure == "continue" if run_on is None else run_on
        self.x = x.copy()
        self.cost = np.zeros(len(x))  # of the stages so far
        self.terminal = np.zeros(len(x))  # the terminal cost, once the episode is over
        self.failed = np.zeros(len(x), bool)
        self.safe = np.zeros(len(x), bool)
        self.done = np.zeros(len(x), bool)
        self.cause = np.full(len(x), NO_CAUSE, np.int16)  # of its failure
        self.warning: str | None = None  # of the first input that the system has forbidden
        self._progress = np.full(len(x), BEGIN)
        self._judge(np.arange(len(x)), self.x, problem.event_at(self.x), k=0)

    def states(self, rows: Array) -> Array:
        """A copy of the states of these episodes."""
        return self.x.take(rows, axis=0)  # several times as fast as x[rows]

    def step(self, rows: Array, u: Array, k: int, rng: np.random.Generator) -> Array:
        """Apply an input to each of `rows`, which are running at step k. Returns their costs."""
        if len(self._scenarios) == 1:
            return self._step_in(0, rows, u, k, rng)
        paid = np.empty(len(rows))
        for scenario, own in self._by_scenario(rows):
            paid[own] = self._step_in(scenario, rows[own], u.take(own, axis=0), k, rng)
        return paid

    def _by_scenario(self, rows: Array) -> Iterator[tuple[int, Array]]:
        """Each scenario that has any of these episodes, with their places among `rows`."""
        count = len(self._scenarios)
        for scenario in range(count):
            own = np.flatnonzero(rows % count == scenario)
            if len(own):
                yield scenario, own

    def _step_in(
        self, scenario: int, rows: Array, u: Array, k: int, rng: np.random.Generator
    ) -> Array:
        problem = self._scenarios[scenario]
        if self._sequences is None:
            x, events, paid = problem.transition(self.states(rows), u, k, rng)
        else:
            assert isinstance(problem, ContinuousProblem), "a table has no w"
            w = self._sequences[scenario][rows // len(self._scenarios), k]
            x, events, paid = problem.transition_under(self.states(rows), u, k, w)
        if isinstance(problem, ContinuousProblem) and problem.defines("allowed"):
            self._note_forbidden(problem, rows[events == UNSAFE], u[events == UNSAFE])
        # One axis at a time, because NumPy is slow along short rows.
        for kept, new in zip(np.atleast_2d(self.x.T), np.atleast_2d(x.T), strict=True):
            kept[rows] = new
        self.cost[rows] += paid
        self._judge(rows, x, np.where(self.failed[rows], UNSAFE, events), k + 1)
        return paid

    def _note_forbidden(self, problem: ContinuousProblem, rows: Array, u: Array) -> None:
        """Keep a warning if any of these episodes has just failed because of its input."""
        self.warning = self.warning or problem.forbidden_choice(self.states(rows), u)

    def _judge(self, rows: Array, x: Array, events: Array, k: int) -> None:
        """Apply the rules to episodes that have come to the states x at step k."""
        problem = self.problem
        last = k == problem.spec.horizon
        letters = rules.letters_at(problem.task, k, x)
        progress = rules.advance(problem.task, self._progress[rows], events, letters)
        self._progress[rows] = progress.clip(0)

        # An episode that merely runs out of time has not failed, and pays its terminal cost.
        failed = progress == LOST
        if (lost := failed & ~self.failed[rows]).any():
            self.cause[rows[lost]] = causes_of_loss(problem, x[lost], events[lost])
        if last:
            progress = rules.conclude(problem.task, progress, problem.safe_at_end(x))
            late = (progress == LOST) & ~failed
            self.cause[rows[late]] = causes_at_horizon(problem, x[late])
        safe = progress == WON
        stopped = failed & (not self.run_on)
        done = safe | stopped | last
        self.failed[rows] = failed
        self.safe[rows] = safe
        self.done[rows] = done

        paying = rows[done & ~stopped]
        for scenario, own in self._by_scenario(paying):
            ends = self.states(paying[own])
            self.terminal[paying[own]] = self._scenarios[scenario].terminal_cost(ends)
