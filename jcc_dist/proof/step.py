"""One step of the proof on one tile: arrays in, arrays out.

A tile is a range of rows along the grid's first axis. Its values are (cells, columns), and bound
the probability of success from below or, if `upper`, from above. Each step backward is

    messages = step.message(values)                 of the tile's own rows
    field = step.field(messages, upper)             from the rows `step.needs`, whoever owns them
    running = step.follow(field, action, shift)     for an episode that acts in the cell

and `Landing` then turns `running` into the values of an episode that lands there.
"""

import numpy as np

from jcc_dist.numeric import Array, frozen
from jcc_dist.proof import reading
from jcc_dist.proof.images import Share, alone, make_images
from jcc_dist.proof.lattice import smooth
from jcc_dist.proof.reading import Field
from jcc_dist.proof.setting import Setting

TIE = 1e-12  # the most probability that a step gives up for a cheaper action
GRAIN = 256


class Step:
    def __init__(self, setting: Setting, rows: range, k: int, share: Share = alone) -> None:
        self.lattice, self.share = setting.lattice, share
        self.images = make_images(
            setting.enclosure.at(k), setting.actions, self.lattice, rows, share
        )
        self.cells = int(self.images.shape.prod())
        first, last = self.images.reach
        weights = self.lattice.weights[0][first : last + 1]
        self.needs = range(weights.indices.min(), weights.indices.max() + 1)
        self._weights = weights[:, self.needs.start : self.needs.stop]

    def message(self, values: Array) -> Array:
        """(rows, the lattice's other axes, columns)."""
        smoothed = values.reshape(*self.images.shape, -1)
        for axis in range(1, len(self.images.shape)):
            smoothed = smooth(self.lattice.weights[axis], smoothed, axis)
        return np.ascontiguousarray(smoothed)

    def field(self, messages: Array, upper: bool) -> Field:
        """An upper bound is the least of the negative, so that one reading serves both."""
        lattice, values = self.lattice, smooth(self._weights, messages, 0)
        strides = values[0].size // np.r_[1, np.cumprod(lattice.shape[1:])]
        return Field(
            frozen(np.negative(values, out=values) if upper else values).ravel(),
            frozen(lattice.shape, np.int64),
            frozen(strides, np.int64),
            frozen(-lattice.beyond if upper else 0 * lattice.beyond),
            -1.0 if upper else 0.0,
        )

    def choose(self, field: Field, costs: Array) -> Array:
        """The actions that make the lower bound highest, and of equals the cheapest; -1 for none.

        `costs` is (cells or 1, actions), and infinite where an action is forbidden.
        """
        allowed, policy = np.isfinite(costs), np.empty(self.cells, np.int32)
        largest = np.max(np.abs(costs), axis=1, where=allowed, initial=1e-200, keepdims=True)
        penalty, peaks = frozen(costs * (TIE / 2 / largest), float), reading.peaks_of(field)

        def part(start: int, stop: int) -> None:
            work = reading.make_work(field)
            reading.choose(field, peaks, self.images, penalty, work, policy, start, stop)

        self.share(part, self.cells, GRAIN)
        return policy

    def follow(self, field: Field, action: Array, shift: Array) -> Array:
        """The bound for an episode that takes `action`, and goes on `shift` columns lower.

        Both are (cells, columns). Where the action is none of the job's, nothing is known.
        """
        least, inputs = np.empty(action.shape), (frozen(action, np.int32), frozen(shift, np.int32))

        def part(start: int, stop: int) -> None:
            work = reading.make_work(field)
            reading.follow(field, self.images, *inputs, work, least, start, stop)

        self.share(part, self.cells, GRAIN)
        if field.unknown < 0:
            return self.lattice.at_most(self.lattice.omitted - least)
        return 1 - self.lattice.at_most(1 - least)
