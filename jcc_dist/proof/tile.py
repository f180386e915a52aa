"""The proof's backward pass on one tile, following a policy or choosing the safest."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.proof import boxes
from jcc_dist.proof.images import Share, alone
from jcc_dist.proof.landing import Landing
from jcc_dist.proof.reading import Field
from jcc_dist.proof.setting import Setting
from jcc_dist.proof.start import start_in
from jcc_dist.proof.step import Step

# Gives the tile's messages, (rows, ...), and gets those of the rows that it needs.
Trade = Callable[[Array, range], Array]


class Policy(Protocol):
    def bound(self, k: int, status: int, step: Step, field: Field) -> Array:
        """For an episode that acts in each cell, (cells, columns)."""


class Question(NamedTuple):
    limits: Array  # for each column, the highest terminal cost at which an episode counts
    upper: bool
    lowest: Array | None = None  # for each step and the end, the first column that matters

    def at(self, k: int) -> tuple[Array, bool]:
        return self.limits[0 if self.lowest is None else self.lowest[k] :], self.upper


class ProofTile:
    """Keeps the images and the cells' events from one pass to the next."""

    def __init__(self, setting: Setting, rows: range, share: Share = alone) -> None:
        self.setting, self.rows, self.share = setting, rows, share
        problem, grid = setting.problem, setting.lattice.grid
        self.landing = Landing(problem, boxes.product(boxes.of_rows(boxes.interiors(grid), rows)))
        self._steps: dict[int, Step] = {}

    def backward(
        self, question: Question, policy: Policy, trade: Trade
    ) -> Iterator[tuple[int, Array]]:
        """Each step, with the bounds of episodes that act then: (statuses, cells, columns)."""
        running = None
        for k in reversed(range(self.setting.problem.spec.horizon)):
            step, values = self._step(k), self.landing.values(k + 1, running, *question.at(k + 1))
            messages = trade(np.stack([step.message(each) for each in values], axis=1), step.needs)
            fields = (step.field(each, question.upper) for each in messages.swapaxes(0, 1))
            del values, running
            running = np.stack([policy.bound(k, i, step, field) for i, field in enumerate(fields)])
            yield k, running

    def from_cells(self, question: Question, running: Array) -> Array:
        """Given step 0's bounds, those of an episode that starts in each cell's core."""
        return np.asarray(self.landing.values(0, running, *question.at(0))[0])

    def from_start(self, question: Question, running: Array) -> Array:
        """The same for the job's start, as one term for each row: no sum depends on the tiles."""
        problem, columns = self.setting.problem, running.shape[-1]
        start = start_in(problem, self.setting.lattice.grid, self.rows)
        if not len(start.cells):
            return np.zeros((0, columns))
        values = Landing(problem, start.box).values(0, running[:, start.cells], *question.at(0))[0]
        terms = (start.weights.reshape(-1, 1) * values).reshape(len(start.weights), -1, columns)
        return np.asarray(terms.cumsum(axis=1)[:, -1])

    def _step(self, k: int) -> Step:
        key = k if self.setting.problem.timed else 0
        if key not in self._steps:
            self._steps.clear()
            self._steps[key] = Step(self.setting, self.rows, key, self.share)
        return self._steps[key]
