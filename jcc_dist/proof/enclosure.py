"""A box that holds f(x, u) = step(x, u, 0) for every x in a box, and whether w adds to it."""

import contextlib
import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.specification import UNSAFE
from jcc_dist.proof import boxes, intervals, noise, refusals
from jcc_dist.proof.intervals import EPS, UNKNOWN, Interval, NoIntervalForm
from jcc_dist.proof.quantities import Quantity
from jcc_dist.proof.samples import ROUNDING, Samples
from jcc_dist.proof.tracing import Noise, trace_quantities

BALL_ROUNDING = 64 * EPS  # relative: well above the rounding of a box's centre, and of f there


class Image(NamedTuple):
    """What is known of `step` on some boxes, under one action."""

    sides: list[Interval]
    additive: Any  # for each box, whether step(x, u, w) = f(x, u) + w throughout

    @property
    def known(self) -> Any:
        """For each box, whether every side is known."""
        return ~functools.reduce(np.logical_or, map(intervals.is_unknown, self.sides))


@dataclass(frozen=True)
class Enclosure:
    """Finds the images of boxes, by interval arithmetic unless it is given a Lipschitz constant L.

    With L, a box of centre c and half-diagonal r has its image within L·r of f(c, u).
    """

    problem: ContinuousProblem
    lipschitz: float | None = None
    noise_on_trust: bool = False  # whether samples alone say that the noise is additive
    # The tiles and steps whose images have passed `check`. Copies share it.
    checked: set[Hashable] = field(default_factory=set, repr=False, compare=False)

    def __call__(self, box: Sequence[Interval], u: Array) -> list[Interval]:
        """The sides of each box's image."""
        if self.lipschitz is None:
            return [entry.range for entry in self._traced([box], u)]
        low, high = boxes.corners(box)
        centre = self._at_points((low + high) / 2, u)
        radius = np.linalg.norm(high - low, axis=1, keepdims=True) / 2
        radius = self.lipschitz * (radius + BALL_ROUNDING * np.abs(self.problem.world.bounds).max())
        radius = radius + BALL_ROUNDING * np.abs(centre)
        ends = zip((centre - radius).T, (centre + radius).T, strict=True)
        shape = boxes.shape_of(box)
        return [Interval(low.reshape(shape), high.reshape(shape)) for low, high in ends]

    def at(self, k: int) -> "Enclosure":
        """The same for step k."""
        return replace(self, problem=self.problem.at(k))

    def image(self, box: Sequence[Interval], u: Array) -> Image:
        """The images, with the boxes in which the trace shows that the noise is additive.

        With a Lipschitz constant, `is_additive_everywhere` has settled that beforehand.
        """
        if self.lipschitz is not None:
            return Image(self(box, u), np.True_)
        entries = self._traced([box], u)
        image = Image([entry.range for entry in entries], self._additive(entries))
        if np.all(image.additive | ~image.known):
            return image
        # In c * (a + w) + (1 - c) * (b + w), the gain of w is 1 only case by case.
        with contextlib.suppress(NoIntervalForm):
            by_cases = self._additive(self._traced([box], u, eager=True))
            image = image._replace(additive=image.additive | by_cases)
        return image

    def is_additive_everywhere(self, u: Array) -> bool | None:
        """Trace w alone, at a state of which nothing is known. None if even that fails."""
        try:
            entries = self._traced([[UNKNOWN] * len(self.problem.start)], u)
        except NoIntervalForm:
            return None
        if all(entry.noise is noise.NONE for entry in entries):  # it branched on the state
            return None
        return bool(self._additive(entries))

    def check(self, samples: Samples, u: Array, sides: list[Interval]) -> None:
        """Refuse unless step(x, u, w) − w on floats is in the image, for noise all over its reach.

        The samples are safe, and allow u.
        """
        problem = self.problem
        x = samples.x
        inputs = np.repeat(u[None], len(x), axis=0)
        w = samples.spread * self._reach
        means = problem.step(x, inputs, w) - w
        if self.noise_on_trust:
            self._check_additive(x, inputs, means)
        for axis, side in enumerate(sides):
            row = samples.first_outside(means[:, axis], side, self._scale, self._periods[axis])
            if row is None:
                continue
            name = refusals.name_of(problem)
            where = refusals.place(problem, x[row], u)
            if self.lipschitz is None:
                raise refusals.another_answer(f"{name}.step", where)
            raise refusals.refusal(
                f"{name}.lipschitz = {self.lipschitz:g} is too small: step changes faster than "
                f"that near {where}. State a true constant"
            )

    def check_rows_apart(self, x: Array, u: Array) -> None:
        """Refuse if the answer for any of some states changes when the start joins its batch.

        A trace has one row. The slack of its intervals may hide what other rows add on floats.
        """
        problem = self.problem
        if self.lipschitz is not None or not problem.allowed(problem.start[None], u[None])[0]:
            return
        states = [Interval(column, column) for column in x.T]
        try:
            alone = self(states, u)
            together = self._traced([states, list(map(intervals.point, problem.start))], u)
        except NoIntervalForm:
            return  # it is left to the floats, which come in batches too
        for side, entry in zip(alone, together, strict=False):
            with np.errstate(invalid="ignore"):
                gap = np.maximum(side.low - entry.range.high, entry.range.low - side.high)
            differs = gap > ROUNDING * (self._scale + intervals.magnitude(side))
            if np.any(differs):
                where = refusals.place(problem, x[np.argmax(differs)], u)
                raise refusals.refusal(
                    f"{refusals.name_of(problem)}.step gives another answer alone than in a batch, "
                    f"for {where}. Treat each row by itself (sums and means need axis=1)"
                )

    def _at_points(self, x: Array, u: Array) -> Array:
        """f(x, u), (n, axes). It is NaN where x is unsafe or forbids u: f need not be defined."""
        problem = self.problem
        to = np.full(x.shape, np.nan)
        rows = np.flatnonzero(problem.world.still.event_at(x) != UNSAFE)
        inputs = np.tile(u, (len(rows), 1))
        if len(rows) and (allowed := problem.allowed(x[rows], inputs)).any():
            rows = rows[allowed]
            to[rows] = problem.step(x[rows], inputs[allowed], np.zeros_like(x[rows]))
        return to

    def _check_additive(self, x: Array, inputs: Array, means: Array) -> None:
        """Refuse unless `means`, which are step(x, u, w) − w on floats, equal step(x, u, 0)."""
        still = self.problem.step(x, inputs, np.zeros_like(x))
        gap = means - still
        for axis, period in enumerate(self._periods):
            if period is not None:
                gap[:, axis] -= period * np.rint(gap[:, axis] / period)
        differs = (np.abs(gap) > ROUNDING * (self._scale + np.abs(still))).any(axis=1)
        if differs.any():
            where = refusals.place(self.problem, x[differs.argmax()], inputs[0])
            raise refusals.not_additive(self.problem, where)

    def _traced(
        self, rows: Sequence[Sequence[Interval]], u: Array, eager: bool = False
    ) -> list[Quantity]:
        """The entries of step(x, u, w), for a batch with a box of states in each row."""
        problem = self.problem
        others: list[Any] = [np.tile(u, (len(rows), 1)), Noise(self._reach)]
        if problem.timed:
            others.append(problem.k)
        entries = trace_quantities(problem.system.step, rows, others, eager)
        # A function that is undefined in every box has one unknown entry, for all axes.
        return entries * len(problem.start) if len(entries) == 1 else entries

    def _additive(self, entries: list[Quantity]) -> Any:
        """For each box, whether the trace shows that every axis adds its own noise, unscaled."""
        additive: Any = np.True_
        with np.errstate(invalid="ignore"):
            for axis, period in enumerate(self._periods):
                dependence = entries[axis].noise
                additive = additive & noise.is_additive(dependence, axis, self._reach[axis], period)
        return additive

    @functools.cached_property
    def _reach(self) -> Array:
        return noise.REACH * np.sqrt(np.diag(self.problem.covariance))

    @functools.cached_property
    def _periods(self) -> list[float | None]:
        world = self.problem.world
        axes = zip(world.bounds, world.periodic, strict=True)
        return [float(high - low) if periodic else None for (low, high), periodic in axes]

    @functools.cached_property
    def _scale(self) -> float:
        """The size of the numbers that `step` adds."""
        return float(np.abs(self.problem.world.bounds).max() + self._reach.max())
