"""What a state of the finite model records beside its cell, and how a step changes that.

A move has an *outcome*: the letter of a free end, or else the target, or failure. Outcomes do not
depend on the status, so all statuses share the work of finding them. A small table then says where
each outcome leads. A goal that is no task has one running status and one letter.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.problem.monitor import LOST, WON
from jcc_dist.problem.specification import TARGET, UNSAFE
from jcc_dist.problem.task import Task


@dataclass(frozen=True)
class Statuses:
    """The running statuses come first. Without a status for it, failing or arriving is the end."""

    task: Task | None
    horizon: int
    keeps_failed: bool
    keeps_arrived: bool

    def __len__(self) -> int:
        return self.running + self.keeps_failed + self.keeps_arrived

    @property
    def running(self) -> int:
        return self.task.automaton.statuses if self.task else 1

    @property
    def failed(self) -> int:
        return self.running if self.keeps_failed else LOST

    @property
    def arrived(self) -> int:
        return self.running + self.keeps_failed if self.keeps_arrived else WON

    @property
    def names(self) -> list[str]:
        running = self.task.automaton.names if self.task else ["running"]
        return running + ["failed"] * self.keeps_failed + ["arrived"] * self.keeps_arrived

    @property
    def letters(self) -> int:
        """Outcomes are numbered from the letters on: then comes the target, and then failure."""
        return len(self.task.automaton.letters) if self.task else 1

    @property
    def accepting(self) -> Array:
        """For each running status, whether the task is met if the horizon ends there."""
        if not self.task:
            return np.ones(1, bool)
        return self.task.automaton.accepting[self.task.automaton.occupants(self.horizon)]

    def outcomes(self, k: int, x: Array, events: Array) -> Array:
        """Of coming to the states x at step k."""
        letters = self.task.monitor.columns(k, x) if self.task else 0
        ends = [events == TARGET, events == UNSAFE]
        return np.select(ends, [self.letters, self.letters + 1], letters)

    def leads(self, k: int) -> Array:
        """(statuses, outcomes): the status at step k, WON or LOST. Step 0 has one row."""
        rows = self.task.automaton.transitions(k) if self.task else np.zeros((1, 1), int)
        rows = np.c_[rows, np.tile([WON, LOST], (len(rows), 1))]
        if k:
            rows = np.r_[rows, np.full((len(self) - len(rows), rows.shape[1]), LOST)]
        return np.select([rows == WON, rows == LOST], [self.arrived, self.failed], rows)

    @cached_property
    def schedule(self) -> Array:
        """For the move of each step k, the first step j with `leads(j + 1) == leads(k + 1)`."""
        if not self.task:
            return np.zeros(self.horizon, np.int64)
        _, steps, phase = np.unique(self.task.automaton.phases[: self.horizon], True, True)
        first: dict[bytes, int] = {}
        alike = [first.setdefault(self.leads(k + 1).tobytes(), k) for k in steps.tolist()]
        return np.array(alike)[phase]
