"""The proof's backward pass on one tile, which follows a policy or chooses the safest.

Part 3 of the proof in docs/theorem.md is this recursion. At each step, `Landing` values the
episodes that come to each cell, and `Step` bounds the expectation of those values from each cell.
A *column* is one budget, or one policy.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from jcc_dist.dp.backward import backward
from jcc_dist.dp.exchange import Exchange
from jcc_dist.dp.slab import Slabs
from jcc_dist.numeric import Array
from jcc_dist.policy.lookup import LookupPolicy
from jcc_dist.problem import rules
from jcc_dist.proof import boxes
from jcc_dist.proof.images import Share, alone
from jcc_dist.proof.intervals import Interval
from jcc_dist.proof.landing import Landing, StartLanding
from jcc_dist.proof.reading import Field
from jcc_dist.proof.setting import Setting
from jcc_dist.proof.start import start_in
from jcc_dist.proof.step import Step


class ProofPolicy(Protocol):
    """Where the pass gets its actions from."""

    def bound(self, k: int, status: int, step: Step, field: Field) -> Array:
        """The bound for an episode of this status that acts in each cell, (cells, columns)."""


class Question(NamedTuple):
    """Which probability a pass bounds, and from which side."""

    limits: Array  # for each column, the highest terminal cost at which an episode counts
    upper: bool
    end_charges: Array | None = None  # for each step and the end, what the limits fall by

    def at(self, k: int, columns: range | None = None) -> tuple[Array, bool]:
        """The limits at step k, of some columns or of all, and `upper`."""
        limits = self.limits if columns is None else self.limits[columns.start : columns.stop]
        return limits if self.end_charges is None else limits - self.end_charges[k], self.upper


class ProofTile:
    """Some rows of the grid. It keeps their images and events from one pass to the next.

    `controller` is the one that will be delivered. It needs no tables of actions.
    """

    def __init__(
        self, setting: Setting, controller: LookupPolicy, rows: range, share: Share = alone
    ) -> None:
        self.setting = setting
        self.controller = controller
        self.rows = rows
        self.share = share
        self._steps: dict[int, Step] = {}

        problem = setting.problem
        grid = setting.lattice.grid
        row_cells = grid.cells // int(grid.shape[0])
        self.cells = np.arange(rows.start * row_cells, rows.stop * row_cells)
        cores = boxes.product(boxes.of_rows(boxes.cores(grid), rows))
        interiors = boxes.product(boxes.of_rows(boxes.interiors(grid), rows))
        self.landing = Landing(problem, interiors, self._followed(cores, self.cells))

    def backward(
        self, question: Question, policy: ProofPolicy, exchange: Exchange, slabs: Slabs, slab: int
    ) -> Iterator[tuple[range, Array]]:
        """Yield each step with its bounds, (statuses, cells, own columns), the last step first."""
        agreed: Step | None = None  # the step for which the tiles have told each other their needs
        needs: list[range] = []

        def own_messages(k: int, step: Step, ahead: Array | None) -> Array:
            values = self.landing.values(k + 1, ahead, *question.at(k + 1, slabs.reads(k, slab)))
            return np.stack([step.message(each) for each in values], axis=1)

        def step_back(k: int, ahead: Array | None) -> Array:
            nonlocal agreed, needs
            step = self._step(k)
            if step is not agreed:
                agreed = step
                needs = exchange.gather(step.needs)
            if ahead is not None:
                ahead = exchange.trade_columns(ahead, slabs.has(k + 1), slabs.wants(k))
            if not slabs.has(k)[slab]:  # no episode can have so little left yet
                return np.empty(0)
            messages = exchange.trade_rows(own_messages(k, step, ahead), needs)
            fields = (step.field(each, question.upper) for each in messages.swapaxes(0, 1))
            return np.stack([policy.bound(k, i, step, field) for i, field in enumerate(fields)])

        at_horizon: Any = None  # where no episode acts
        return backward(step_back, at_horizon, self.setting.problem.spec.horizon, exchange)

    def from_cells(self, question: Question, running: Array) -> Array:
        """The bounds of an episode that starts in each cell's core, given step 0's `running`."""
        return np.asarray(self.landing.values(0, running, *question.at(0))[0])

    def from_start(self, question: Question, running: Array) -> Array:
        """The bounds from the job's start, in one term a row, so that tiles change no sum."""
        problem = self.setting.problem
        columns = running.shape[-1]
        start = start_in(problem, self.setting.lattice.grid, self.rows)
        if not len(start.cells):
            return np.zeros((0, columns))
        landing = StartLanding(
            problem, start.box, self._followed(start.box, self.cells[start.cells])
        )
        values = landing.values(0, running[:, start.cells], *question.at(0))[0]
        terms = (start.weights.reshape(-1, 1) * values).reshape(len(start.weights), -1, columns)
        return np.asarray(terms.cumsum(axis=1)[:, -1])

    def states(self, status: int) -> Array:
        """The rows of the controller's tables that hold this tile's cells, for one status."""
        return status * self.setting.lattice.grid.cells + self.cells

    def _followed(self, box: Sequence[Interval], cells: Array) -> Array:
        """Whether the controller takes each cell's own actions all over its box.

        It does not where it borrows those of another cell, or takes the episode for failed. Its
        choice of a cell never falls along an axis, so two opposite corners tell for the box.
        """
        task = self.setting.problem.task
        progresses = rules.progress_of_statuses(task, 0)
        followed = np.ones(len(cells), bool)
        low, high = boxes.corners(box)
        for x in (low, (low + high) / 2, high):
            failed = self.controller.has_failed(x)
            for status, progress in enumerate(progresses):
                row = self.controller.state_of(x, failed, progress if task else None)
                followed &= row == status * self.setting.lattice.grid.cells + cells
        return followed

    def _step(self, k: int) -> Step:
        key = k if self.setting.problem.timed else 0
        if key not in self._steps:
            self._steps.clear()
            self._steps[key] = Step(self.setting, self.rows, key, self.share)
        return self._steps[key]
