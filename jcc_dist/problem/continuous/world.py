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
from jcc_dist.problem.continuous.raster import Raster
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
MAX_PIECES = 400  # of one move round a periodic axis; a longer move fails


@dataclass(frozen=True)
class World:
    """Bounds, shapes and a map, as they are at step k. All tests on it are exact.

    A state is unsafe outside the bounds, in an unsafe shape or a blocked pixel, outside all the
    safe shapes if there are any, and where `is_safe` says so. States x are (n, axes).
    """

    bounds: Array  # (axes, 2)
    periodic: Array  # (axes,) bool
    target: Sequence[Shape] = ()
    unsafe: Sequence[Shape] = ()
    safe: Sequence[Shape] = ()
    is_safe: Callable[[Array], Array] | None = None
    raster: Raster | None = None  # already widened by the robot's radius
    robot_radius: float = 0.0
    segments: bool = False  # whether the straight line between two states is tested too
    ends_at_target: bool = True  # else the target matters at the last step alone
    regions: Mapping[str, Sequence[Shape]] = field(default_factory=dict)  # a task's
    k: int = 0
    paused: bool = False  # whether moves take no time, so that they see step k's shapes alone

    @cached_property
    def changing(self) -> list[Shape]:
        """The target, unsafe and safe shapes that move, or come and go."""
        return list(filter(changes, [*self.target, *self.unsafe, *self.safe]))

    def at(self, k: int) -> "World":
        """This world at step k."""
        return replace(self, k=k) if self.changing and k != self.k else self

    @cached_property
    def following(self) -> "World":
        """The world in which a move from this one ends."""
        return self if self.paused else self.at(self.k + 1)

    @cached_property
    def regions_change(self) -> bool:
        """Whether any of the task's regions moves, or comes and goes."""
        return any(map(changes, chain(*self.regions.values())))

    @cached_property
    def snapshot(self) -> "World":
        """This world with time stopped, for lines that are no moves, as to a cell's point."""
        return replace(self, paused=True) if self.changing else self

    def region_geometry(self, names: Sequence[str], k: int) -> Geometry:
        """The named regions at step k, with no map. A shape's role is its region's position."""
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
        """This world without its changing shapes: what ends an episode here does at every step."""
        if not self.changing:
            return self
        target = [shape for shape in self.target if not changes(shape)]
        unsafe = [shape for shape in self.unsafe if not changes(shape)]
        # Without one of the safe shapes, safe ground would count as unsafe.
        safe = () if any(map(changes, self.safe)) else self.safe
        return replace(self, target=target, unsafe=unsafe, safe=safe, k=0)

    @cached_property
    def geometry(self) -> Geometry:
        """The shapes that can end an episode at step k, as the compiled tests take them."""
        return self._pack(self.target if self.ends_at_target else ())

    @cached_property
    def final_geometry(self) -> Geometry:
        """The shapes that judge an episode's last state: the target is among them for any goal."""
        return self._pack(self.target)

    @cached_property
    def passing_geometry(self) -> Geometry:
        """The shapes that a segment from this step to the next can touch."""
        return self._passing(begin=0, duration=1)

    def event_at(self, x: Array, final: bool = False) -> Array:
        """FREE, TARGET or UNSAFE for each state. `final` says that they end their episodes."""
        x = self.wrap(x)
        events = np.empty(len(x), np.int8)
        shapes = self.final_geometry if final else self.geometry
        geometry.point_events(shapes, frozen(x, float), events)
        if self.is_safe is not None:
            events[~self.is_safe(x)] = UNSAFE
        return events

    def travel(self, x: Array, to: Array) -> tuple[Array, Array]:
        """Where each move from x toward `to` ends, and FREE, TARGET or UNSAFE for it.

        With `segments`, a move ends at the first thing that it touches.
        """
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
        # An episode that runs on out of bounds has left them at no finite fraction.
        travelled = fractions[stopped, None].clip(-1, 1)
        end[stopped] = x[stopped] + travelled * (to[stopped] - x[stopped])
        return self.wrap(end), events

    def wrap(self, x: Array) -> Array:
        """The same points with each periodic axis from its lower bound to below its upper."""
        if not self.periodic.any():
            return x
        wrapped = np.array(x, float)
        for axis in np.flatnonzero(self.periodic):
            values = wrapped[..., axis]
            low, high = self.bounds[axis]
            outside = (values < low) | (values >= high)
            values[outside] = low + (values[outside] - low) % (high - low)
            np.copyto(values, low, where=values >= high - SEAM * (high - low))
        return wrapped

    def difference(self, a: Array, b: Array) -> Array:
        """a − b for two batches of states, taken the shorter way round a periodic axis."""
        width = np.ptp(self.bounds, axis=1)
        return np.where(self.periodic, (a - b + width / 2) % width - width / 2, a - b)

    def copies(self, shapes: Iterable[Shape]) -> list[Shape]:
        """The shapes, wherever periodic axes repeat them in or near the bounds."""
        return [copy for shape in shapes for copy in repeated(shape, self.bounds, self.periodic)]

    def _trace_round(self, x: Array, to: Array) -> tuple[Array, Array]:
        """Each segment's first event and its fraction, in a world with periodic axes.

        Shapes are repeated only to `MARGIN` periods past the bounds. So a segment is cut into
        pieces shorter than that, and each piece is moved by whole periods to begin within them.
        """
        shape_speed = abs(self.passing_geometry.velocity).max(axis=0, initial=0)
        shapes_move = shape_speed.any()
        turns = [
            (abs(to[:, axis] - x[:, axis]) + shape_speed[axis]) / np.ptp(self.bounds[axis])
            for axis in np.flatnonzero(self.periodic)
        ]
        pieces = np.floor(np.max(turns, axis=0) / MARGIN) + 1
        if pieces.max(initial=1) == 1:  # the usual case, which needs none of the bookkeeping below
            wrapped = self.wrap(x)
            return _trace(self.passing_geometry, wrapped, to + (wrapped - x))
        if shapes_move:  # all rows must then see the shapes at the same times
            count = min(pieces.max(initial=1), MAX_PIECES + 1)
            pieces[:] = count
        piece = (to - x) / pieces[:, None]

        events = np.full(len(x), FREE, np.int8)
        fractions = np.ones(len(x))
        rows = np.arange(len(x))  # of the segments that go on
        for i in range(MAX_PIECES):
            begin = x[rows] + i * piece[rows]
            end = np.where(pieces[rows, None] == i + 1, to[rows], x[rows] + (i + 1) * piece[rows])
            wrapped = self.wrap(begin)
            shapes = self._passing(i / count, 1 / count) if shapes_move else self.passing_geometry
            events[rows], within_piece = _trace(shapes, wrapped, end + (wrapped - begin))
            fractions[rows] = (i + within_piece) / pieces[rows]
            rows = rows[(events[rows] == FREE) & (pieces[rows] > i + 1)]
            if not len(rows):
                break
        events[rows] = UNSAFE
        return events, fractions

    def _passing(self, begin: float, duration: float) -> Geometry:
        """The shapes that a part of the move can touch. Both arguments are fractions of a step."""
        if self.paused or not self.changing:
            return self.geometry
        target = self.target if self.ends_at_target else ()
        return self._pack(target, steps=(self.k, self.k + 1), begin=begin, duration=duration)

    def _pack(
        self,
        target: Sequence[Shape],
        steps: Sequence[int] = (),
        begin: float = 0,
        duration: float = 0,
    ) -> Geometry:
        """This target with the unsafe and safe shapes, from time k + begin for `duration` steps.

        A target or an unsafe shape counts if it is there at all of `steps`, by default step k.
        Safe ground carries a move if it is there at any of them.
        """
        steps = steps or [self.k]
        unsafe = [part for shape in self.unsafe for part in widened(shape, self.robot_radius)]
        present = {
            TARGET: [shape for shape in target if all(is_there(shape, k) for k in steps)],
            UNSAFE: [shape for shape in unsafe if all(is_there(shape, k) for k in steps)],
            SAFE: [shape for shape in self.safe if any(is_there(shape, k) for k in steps)],
        }
        with_roles = [
            (role, copy)
            for role, shapes in present.items()
            for copy in self.copies(placed(shape, self.k + begin) for shape in shapes)
        ]
        return self.pack(with_roles, moving=duration)

    def pack(self, with_roles: Sequence[tuple[int, Shape]], moving: float = 0) -> Geometry:
        """This world's bounds and map with other shapes, which move for `moving` steps."""
        roles = [role for role, _ in with_roles]
        shapes = [shape for _, shape in with_roles]
        low = np.full((len(shapes), len(self.bounds)), -np.inf)
        high = np.full_like(low, np.inf)
        velocity = np.zeros_like(low)
        kinds = []
        axes = []
        first = [0]
        vertices = []
        for i, shape in enumerate(shapes):
            kind, box = bounding_box(shape)
            kinds.append(kind)
            axes.append(len(box))
            low[i, : len(box)] = box[:, 0]
            high[i, : len(box)] = box[:, 1]
            if shape.velocity:
                velocity[i, : len(box)] = np.multiply(shape.velocity[: len(box)], moving)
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
            velocity=frozen(velocity),
            first=frozen(first, np.int64),
            vertices=frozen(np.reshape(vertices, (-1, 2)), float),
            blocked=frozen(raster.blocked, bool),
            frame=frozen(
                [*raster.origin, raster.resolution, np.cos(raster.yaw), np.sin(raster.yaw)], float
            ),
            fenced=bool(self.safe),
        )


def _trace(shapes: Geometry, x: Array, to: Array) -> tuple[Array, Array]:
    """The first event on each segment from x to `to`, and the fraction of the way to it."""
    events = np.empty(len(x), np.int8)
    fractions = np.empty(len(x))
    geometry.segment_events(shapes, frozen(x, float), frozen(to, float), events, fractions)
    return events, fractions
