"""A continuous world: where episodes fail and where they succeed."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jcc_dist.job.schema import Ball, Shape
from jcc_dist.numeric import Array, frozen
from jcc_dist.problem.continuous import geometry
from jcc_dist.problem.continuous.geometry import SAFE, Geometry
from jcc_dist.problem.specification import FREE, TARGET, UNSAFE


@dataclass(frozen=True)
class Raster:
    """An occupancy map, with x along the first axis and y, upward, along the second."""

    blocked: Array
    origin: tuple[float, float]
    resolution: float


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
        events = np.empty(len(x), np.int8)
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
        events, fractions = np.empty(len(x), np.int8), np.empty(len(x))
        geometry.segment_events(
            self.geometry, frozen(x, float), frozen(to, float), events, fractions
        )
        if self.periodic.any():
            # A move across the seam is followed again, in the copy of the world where it ends.
            turn = self.wrap(to) - to
            again = np.flatnonzero((events == FREE) & turn.any(axis=1))
            seen, when = events[again], fractions[again]
            ends = frozen((x + turn)[again], float), frozen((to + turn)[again], float)
            geometry.segment_events(self.geometry, *ends, seen, when)
            events[again], fractions[again] = seen, when
        stopped = np.flatnonzero(events != FREE)
        end = np.array(to, float)
        end[stopped] = x[stopped] + fractions[stopped, None] * (to[stopped] - x[stopped])
        return self.wrap(end), events

    def wrap(self, x: Array) -> Array:
        if not self.periodic.any():
            return x
        low, high = self.bounds.T
        return np.where(
            self.periodic & ((x < low) | (x >= high)), low + (x - low) % (high - low), x
        )

    def _pack(self, target: Sequence[Shape]) -> Geometry:
        unsafe = [part for shape in self.unsafe for part in _widened(shape, self.robot_radius)]
        roles = [TARGET] * len(target) + [UNSAFE] * len(unsafe) + [SAFE] * len(self.safe)
        shapes = [*target, *unsafe, *self.safe]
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
            frame=frozen([*raster.origin, raster.resolution], float),
            fenced=bool(self.safe),
        )


def bounding_box(shape: Shape) -> tuple[int, Array]:
    """The shape's kind, and its range on each axis that it constrains."""
    if shape.ball:
        reach = [-shape.ball.radius, shape.ball.radius]
        return geometry.BALL, np.add.outer(shape.ball.center, reach)
    if shape.polygon:
        return geometry.POLYGON, np.c_[np.min(shape.polygon, 0), np.max(shape.polygon, 0)]
    return geometry.BOX, np.array(shape.box, float)


def _widened(shape: Shape, radius: float) -> Iterator[Shape]:
    """Shapes whose union is every point within `radius` of a shape of one or two axes."""
    if radius == 0:
        yield shape
    elif shape.ball:
        yield Shape(ball=Ball(center=shape.ball.center, radius=shape.ball.radius + radius))
    elif shape.box:
        for axis, (low, high) in enumerate(shape.box):
            longer = (low - radius, high + radius)
            yield Shape(box=[*shape.box[:axis], longer, *shape.box[axis + 1 :]])
        if len(shape.box) == 2:
            corners = [[x, y] for x in shape.box[0] for y in shape.box[1]]
            yield from (Shape(ball=Ball(center=corner, radius=radius)) for corner in corners)
    else:
        yield shape
        points = np.array(shape.polygon)
        for a, b in zip(points, np.roll(points, -1, axis=0), strict=True):
            yield Shape(ball=Ball(center=a.tolist(), radius=radius))
            if length := np.hypot(*(b - a)):
                side = (b - a)[::-1] * [-1, 1] * radius / length
                yield Shape(polygon=np.array([a + side, b + side, b - side, a - side]).tolist())
