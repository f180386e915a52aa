"""A continuous world: where episodes fail and where they succeed."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain

import numpy as np

from jcc_dist.job.schema import Shape
from jcc_dist.numeric import Array, frozen
from jcc_dist.problem.continuous import geometry
from jcc_dist.problem.continuous.geometry import SAFE, Geometry
from jcc_dist.problem.continuous.shapes import (
    MARGIN,
    bounding_box,
    changes,
    is_there,
    placed,
    repeated,
    widened,
)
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
    """Bounds, shapes and a map, as they are at step k. All tests on it are exact."""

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
    regions: Mapping[str, Sequence[Shape]] = field(default_factory=dict)  # a task's
    k: int = 0
    paused: bool = False  # whether moves take no time, so that they see step k's shapes alone

    @cached_property
    def changing(self) -> list[Shape]:
        """The target, unsafe and safe shapes that move, or come and go."""
        return list(filter(changes, [*self.target, *self.unsafe, *self.safe]))

    def at(self, k: int) -> "World":
        return replace(self, k=k) if self.changing and k != self.k else self

    @cached_property
    def following(self) -> "World":
        """The world in which a move from this one ends."""
        return self if self.paused else self.at(self.k + 1)

    @cached_property
    def regions_change(self) -> bool:
        return any(map(changes, chain(*self.regions.values())))

    @cached_property
    def snapshot(self) -> "World":
        """For lines that are no moves, such as from a state to its cell's point."""
        return replace(self, paused=True) if self.changing else self

    def region_geometry(self, names: Sequence[str], k: int) -> Geometry:
        """Their shapes at step k, with no map. A shape's role is its region's position."""
        shapes = [
            (i, copy)
            for i, name in enumerate(names)
            for shape in self.regions[name]
            if is_there(shape, k)
            for copy in self.copies([placed(shape, k)])
        ]
        return World(self.bounds, self.periodic).pack(shapes)

    @cached_property
    def still(self) -> "World":
        """Without what changes: what ends an episode here does so at every step."""
        if not self.changing:
            return self
        target, unsafe = ([s for s in of if not changes(s)] for of in (self.target, self.unsafe))
        safe = () if any(map(changes, self.safe)) else self.safe
        return replace(self, target=target, unsafe=unsafe, safe=safe, k=0)

    @cached_property
    def geometry(self) -> Geometry:
        """What can end an episode on its way."""
        return self._pack(self.target if self.ends_at_target else ())

    @cached_property
    def final_geometry(self) -> Geometry:
        """The same with the target, whatever the goal."""
        return self._pack(self.target)

    @cached_property
    def passing_geometry(self) -> Geometry:
        """What a segment from this step to the next can touch."""
        return self._passing(0, 1)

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
            return to, self.following.event_at(to)
        if self.periodic.any():
            events, fractions = self._trace_round(x, to)
        else:
            events, fractions = _trace(self.passing_geometry, x, to)
        if self.changing:  # a shape may appear, or safe ground vanish, just as the move ends
            arrived = np.flatnonzero(fractions >= 1)
            events[arrived] = np.maximum(events[arrived], self.following.event_at(to[arrived]))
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

    def _trace_round(self, x: Array, to: Array) -> tuple[Array, Array]:
        """The same in pieces, each of which stays where the shapes are repeated."""
        speeds = [abs(self.passing_geometry.velocity).max(axis=0, initial=0)]
        turns = (abs(to - x) + speeds)[:, self.periodic] / np.diff(self.bounds[self.periodic]).T
        pieces = np.floor(turns.max(axis=1) / MARGIN) + 1
        if moving := np.any(speeds):  # all rows must then see the shapes at the same times
            pieces[:] = count = min(pieces.max(initial=1), MOST_PIECES + 1)
        events, fractions = np.full(len(x), FREE, np.int8), np.ones(len(x))
        rows, piece = np.arange(len(x)), (to - x) / pieces[:, None]
        for i in range(MOST_PIECES):
            begin = x[rows] + i * piece[rows]
            end = np.where(pieces[rows, None] == i + 1, to[rows], x[rows] + (i + 1) * piece[rows])
            wrapped = self.wrap(begin)
            shapes = self._passing(i / count, 1 / count) if moving else self.passing_geometry
            events[rows], when = _trace(shapes, wrapped, end + (wrapped - begin))
            fractions[rows] = (i + when) / pieces[rows]
            if not len(rows := rows[(events[rows] == FREE) & (pieces[rows] > i + 1)]):
                break
        events[rows] = UNSAFE
        return events, fractions

    def _passing(self, begin: float, duration: float) -> Geometry:
        """For a part of the move. A shape is in the way if it is there at both steps."""
        if self.paused or not self.changing:
            return self.geometry
        target = self.target if self.ends_at_target else ()
        return self._pack(target, (self.k, self.k + 1), begin, duration)

    def _pack(
        self,
        target: Sequence[Shape],
        steps: Sequence[int] = (),
        begin: float = 0,
        moving: float = 0,
    ) -> Geometry:
        unsafe = [part for shape in self.unsafe for part in widened(shape, self.robot_radius)]
        shapes = [
            (role, copy)
            # Safe ground that is there at one of the steps carries a move.
            for role, stated, there in (
                (TARGET, target, all),
                (UNSAFE, unsafe, all),
                (SAFE, self.safe, any),
            )
            for shape in stated
            if there(is_there(shape, k) for k in steps or [self.k])
            for copy in self.copies([placed(shape, self.k + begin)])
        ]
        return self.pack(shapes, moving)

    def pack(self, with_roles: Sequence[tuple[int, Shape]], moving: float = 0) -> Geometry:
        """This world's bounds and map with other shapes, which move for so many steps."""
        roles, shapes = [role for role, _ in with_roles], [shape for _, shape in with_roles]
        low = np.full((len(shapes), len(self.bounds)), -np.inf)
        high, velocity = -low, np.zeros_like(low)
        kinds, axes, first, vertices = [], [], [0], []
        for i, shape in enumerate(shapes):
            kind, box = bounding_box(shape)
            kinds.append(kind)
            axes.append(len(box))
            low[i, : len(box)], high[i, : len(box)] = box.T
            if shape.velocity:
                velocity[i, : len(box)] = np.multiply(shape.velocity[: len(box)], moving)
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
            velocity=frozen(velocity),
            first=frozen(first, np.int64),
            vertices=frozen(np.reshape(vertices, (-1, 2)), float),
            blocked=frozen(raster.blocked, bool),
            frame=frozen([*raster.origin, raster.resolution, *direction], float),
            fenced=bool(self.safe),
        )


def _trace(shapes: Geometry, x: Array, to: Array) -> tuple[Array, Array]:
    """What each segment touches first, and at what fraction."""
    events, fractions = np.empty(len(x), np.int8), np.empty(len(x))
    geometry.segment_events(shapes, frozen(x, float), frozen(to, float), events, fractions)
    return events, fractions
