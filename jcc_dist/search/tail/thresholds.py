"""The thresholds at which a tail may begin: the costs that a safe episode can have."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from jcc_dist.dp.evaluate import tolerance
from jcc_dist.dp.sweep import SLACK
from jcc_dist.engine.worker import Participant
from jcc_dist.engine.workers import Workers
from jcc_dist.numeric import Array

MARGIN = 100  # in tolerances: a simulation, an evaluation and a proof each give up a few


@dataclass(frozen=True)
class Thresholds:
    """The thresholds in ascending order. Each is known by its *index*, from 0 without an end.

    Stage costs are whole steps, but terminal costs are not rounded. So a table has a threshold
    for each whole number of steps plus each *residue* of a terminal cost. A grid may have as many
    residues as cells, and takes only the whole steps.
    """

    stride: int  # cost steps, of which every stage cost is a multiple
    step: float  # the same as a cost
    residues: Array  # ascending from 0, and below `step`
    complete: bool  # whether every episode's cost is among the thresholds
    dearest: float  # no episode costs more
    margin: float  # a budget of a threshold plus this pays for an episode that costs just that

    @classmethod
    def of(cls, workers: Workers) -> "Thresholds":
        model = workers.model
        end_charges = model.baseline.end_charges
        terminal = np.concatenate([[0.0], *workers.on_tiles(_terminal_costs)])
        charges = terminal + end_charges[-1]  # those of other steps differ by whole strides
        stride = model.stride
        if not model.exact and len(_residues(charges, stride * model.cost_step)) > 1:
            stride = 1
        step = stride * model.cost_step
        residues = _residues(charges, step)
        stages = model.largest_shift.sum() * model.cost_step
        dearest = float(stages + terminal.max() + end_charges.max())
        return cls(
            stride=stride,
            step=step,
            residues=residues if model.exact else residues[:1],
            complete=model.exact or len(residues) == 1,
            dearest=dearest,
            margin=MARGIN * tolerance(model, dearest),
        )

    @property
    def per_step(self) -> int:
        """How many there are in one step. Indices so far apart can share a sweep."""
        return len(self.residues)

    def at(self, index: Any) -> Any:
        """The threshold with this index, or one for each of an array of indices."""
        return index // self.per_step * self.step + self.residues[index % self.per_step]

    def index_from(self, cost: float) -> int:
        """The index of the first threshold that is not below a cost by more than the margin."""
        steps, rest = divmod(max(cost - self.margin, 0), self.step)
        return int(steps) * self.per_step + int(np.searchsorted(self.residues, rest))

    def whole_from(self, cost: float) -> int:
        """`index_from`, among the thresholds that are whole numbers of steps."""
        return math.ceil(self.index_from(cost) / self.per_step) * self.per_step


def _residues(costs: Array, step: float) -> Array:
    """0 and the costs' remainders modulo `step`. Two that differ only by rounding count as one."""
    residues = np.unique(np.r_[0, (costs - step * np.floor(costs / step + SLACK)).clip(0)])
    return residues[np.diff(residues, prepend=-step) > SLACK * step]


def _terminal_costs(member: Participant) -> Array:
    """The distinct terminal costs of the safe episodes that end in one tile."""
    tile = member.worker.tile
    return np.unique(tile.terminal[tile.goal > 0])
