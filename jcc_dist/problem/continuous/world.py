"""A continuous world: where episodes fail and where they succeed."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jcc_dist.job.schema import Shape
from jcc_dist.numeric import Array, frozen
from jcc_dist.problem.continuous import geometry
from jcc_dist.problem.continuous.geometry import SAFE, Geometry
from jcc_dist.problem.continuous.shapes import MARGIN, bounding_box, repeated, widened
from jcc_dist.problem.specification import FREE, TARGET, UNSAFE

SEAM = 1e-9  # in periods: a point so near the upper end of a periodic axis is at the lower
MOST_PIECES = 400  # of one move round a periodic axis; a longer one fails


@dataclass(frozen=True)
class Raster:
    """An occupancy map, with x along the first axis and y, upward, along the second."""

    blocked: Array
    origin: tuple[float, float]
    resolution: float
    yaw: float = 0.0  # about the origin, anticlockwise

    @property
    def extent(self) -> Array:
        """(2, 2) its range on the world's x and y."""
        width, height = np.multiply(self.blocked.shape, self.resolution)
        corners = self._in_world(np.array([[0, 0], [width, 0], [width, height], [0, height]]))
        # Rounded, or 604 pixels of 0.05 would be wider than 151 cells of 0.2.
        return np.c_[corners.min(axis=0), corners.max(axis=0)].round(10) + 0.0

    def with_rim(self) -> "Raster":
        """Points off a raster take its nearest pixel, so a blocked rim makes them all unsafe."""
        x, y = self._in_world(np.full(2, -self.resolution))
        return replace(self, blocked=np.pad(self.blocked, 1, constant_values=True), origin=(x, y))

    def _in_world(self, points: Array) -> Array:
        cos, sin = np.cos(self.yaw), np.sin(self.yaw)
        return points @ [[cos, sin], [-sin, cos]] + self.origin


@dataclass(frozen=True)
class World:
    """Bounds, shapes and a map. All tests on it are exact."""

    bounds: Array  # (axes, 2)
    periodic: Array  # (axes,) bool
    target: Sequence[Shape] = ()
    unsafe: Sequence[Shape] = ()
    safe: Sequence[Shape] = ()
    is_safe: Callable[[Array], Array] | None = None
    raster: Raster | None = None  # already widened by the robot's radius
    robot_radius: float = 0.0
    segments: bool = False
    ends_at_target: bool = True  # else the target matters at the last step alone

    @cached_property
    def geometry(self) -> Geometry:
        """What can end an episode on its way."""
        return self._pack(self.target if self.ends_at_target else ())

    @cached_property
    def final_geometry(self) -> Geometry:
        """The same with the target, whatever the goal."""
        return self._pack(self.target)

    def event_at(self, x: Array, final: bool = False) -> Array:
        """FREE, TARGET or UNSAFE for each point."""
        x, events = self.wrap(x), np.empty(len(x), np.int8)
        shapes = self.final_geometry if final else self.geometry
        geometry.point_events(shapes, frozen(x, float), events)
        if self.is_safe is not None:
            events[~self.is_safe(x)] = UNSAFE
        return events

    def travel(self, x: Array, to: Array) -> tuple[Array, Array]:
        """Where each move ends, and what it leads to."""
        if not self.segments:
            to = self.wrap(to)
            return to, self.event_at(to)
        events, fractions = (self._trace_round if self.periodic.any() else self._trace)(x, to)
        stopped = np.flatnonzero(events != FREE)
        end = np.array(to, float)
        end[stopped] = x[stopped] + fractions[stopped, None] * (to[stopped] - x[stopped])
        return self.wrap(end), events

    def wrap(self, x: Array) -> Array:
        """The same points with each periodic axis from its lower bound to below its upper."""
        if not self.periodic.any():
            return x
        wrapped = np.array(x, float)
        for axis in np.flatnonzero(self.periodic):
            values, (low, high) = wrapped[..., axis], self.bounds[axis]
            np.copyto(
                values, low + (values - low) % (high - low), where=(values < low) | (values >= high)
            )
            np.copyto(values, low, where=values >= high - SEAM * (high - low))
        return wrapped

    def copies(self, shapes: Iterable[Shape]) -> list[Shape]:
        """The shapes, wherever periodic axes repeat them in or near the bounds."""
        return [copy for shape in shapes for copy in repeated(shape, self.bounds, self.periodic)]

    def _trace(self, x: Array, to: Array) -> tuple[Array, Array]:
        """What each segment touches first, and at what fraction."""
        events, fractions = np.empty(len(x), np.int8), np.empty(len(x))
        ends = frozen(x, float), frozen(to, float)
        geometry.segment_events(self.geometry, *ends, events, fractions)
        return events, fractions

    def _trace_round(self, x: Array, to: Array) -> tuple[Array, Array]:
        """The same in pieces, each of which stays where the shapes are repeated."""
        turns = abs(to - x)[:, self.periodic] / np.diff(self.bounds[self.periodic]).ravel()
        pieces = np.floor(turns.max(axis=1) / MARGIN) + 1
        events, fractions = np.full(len(x), FREE, np.int8), np.ones(len(x))
        rows, piece = np.arange(len(x)), (to - x) / pieces[:, None]
        for i in range(MOST_PIECES):
            begin = x[rows] + i * piece[rows]
            end = np.where(pieces[rows, None] == i + 1, to[rows], x[rows] + (i + 1) * piece[rows])
            wrapped = self.wrap(begin)
            events[rows], when = self._trace(wrapped, end + (wrapped - begin))
            fractions[rows] = (i + when) / pieces[rows]
            if not len(rows := rows[(events[rows] == FREE) & (pieces[rows] > i + 1)]):
                break
        events[rows] = UNSAFE
        return events, fractions

    def _pack(self, target: Sequence[Shape]) -> Geometry:
        parts = (part for shape in self.unsafe for part in widened(shape, self.robot_radius))
        target, unsafe, safe = map(self.copies, (target, parts, self.safe))
        roles = [TARGET] * len(target) + [UNSAFE] * len(unsafe) + [SAFE] * len(safe)
        shapes = [*target, *unsafe, *safe]
        low = np.full((len(shapes), len(self.bounds)), -np.inf)
        high = -low
        kinds, axes, first, vertices = [], [], [0], []
        for i, shape in enumerate(shapes):
            kind, box = bounding_box(shape)
            kinds.append(kind)
            axes.append(len(box))
            low[i, : len(box)], high[i, : len(box)] = box.T
            if shape.polygon:
                vertices += [*shape.polygon, shape.polygon[0]]
            first.append(len(vertices))
        raster = self.raster or Raster(np.zeros((0, 0), bool), (0.0, 0.0), 1.0)
        direction = np.cos(raster.yaw), np.sin(raster.yaw)
        return Geometry(
            bounds=frozen(np.where(self.periodic, [[-np.inf], [np.inf]], self.bounds.T)),
            kind=frozen(kinds, np.int64),
            role=frozen(roles, np.int64),
            axes=frozen(axes, np.int64),
            low=frozen(low),
            high=frozen(high),
            first=frozen(first, np.int64),
            vertices=frozen(np.reshape(vertices, (-1, 2)), float),
            blocked=frozen(raster.blocked, bool),
            frame=frozen([*raster.origin, raster.resolution, *direction], float),
            fenced=bool(self.safe),
        )
