"""The image of a cell: a box that holds f(x, u) for every x in it. It is never sampled."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jcc_dist.numeric import Array, frozen
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.specification import UNSAFE
from jcc_dist.proof import boxes
from jcc_dist.proof.events import where_true
from jcc_dist.proof.intervals import EPS, Interval
from jcc_dist.proof.lattice import Lattice
from jcc_dist.proof.start import Start, start_in
from jcc_dist.proof.tracing import trace

Share = Callable[[Callable[[int, int], None], int, int], None]  # as Threads.share


def alone(work: Callable[[int, int], None], size: int, _: int) -> None:
    work(0, size)


@dataclass(frozen=True)
class Enclosure:
    """By interval arithmetic, unless it is given a Lipschitz constant."""

    problem: ContinuousProblem
    lipschitz: float | None = None

    def __call__(self, box: Sequence[Interval], u: Array) -> list[Interval]:
        if self.lipschitz is None:
            step_number = [self.problem.k] if self.problem.timed else []
            noise = np.zeros((1, len(box)))
            return trace(self.problem.system.step, box, u[None], noise, *step_number)
        low, high = boxes.corners(box)
        centre, shape = self.at_points((low + high) / 2, u), boxes.shape_of(box)
        radius = np.linalg.norm(high - low, axis=1, keepdims=True) / 2
        radius = self.lipschitz * (radius + 64 * EPS * np.abs(self.problem.world.bounds).max())
        radius = radius + 64 * EPS * np.abs(centre)
        ends = zip((centre - radius).T, (centre + radius).T, strict=True)
        return [Interval(low.reshape(shape), high.reshape(shape)) for low, high in ends]

    def at(self, k: int) -> "Enclosure":
        return Enclosure(self.problem.at(k), self.lipschitz)

    def at_points(self, x: Array, u: Array) -> Array:
        """f at points; NaN where the state is unsafe or forbids u, as f need not be defined."""
        problem, to = self.problem, np.full(x.shape, np.nan)
        rows = np.flatnonzero(problem.world.still.event_at(x) != UNSAFE)
        inputs = np.tile(u, (len(rows), 1))
        if len(rows) and (allowed := problem.allowed(x[rows], inputs)).any():
            rows = rows[allowed]
            to[rows] = problem.step(x[rows], inputs[allowed], np.zeros_like(x[rows]))
        return to


class Images(NamedTuple):
    """Of a tile's cells under every action, in the lattice's coordinates; NaN if unknown.

    A side of an image is stored once along each axis of the grid that it does not depend on, and
    once for all actions that give the same. It is ends[first[action, side] + strides[side] @ cell].
    """

    ends: Array  # (entries, 2)
    first: Array  # (actions, axes)
    strides: Array  # (axes, axes)
    shape: Array  # (axes,) of the tile
    reach: Array  # the first and the last row of the lattice that they touch


def make_images(
    enclosure: Enclosure, actions: Array, lattice: Lattice, rows: range, share: Share
) -> Images:
    ranges = boxes.of_rows(boxes.covers(lattice.grid), rows)
    box, axes = boxes.product(ranges), len(ranges)
    problem, start = enclosure.problem, start_in(enclosure.problem, lattice.grid, rows)
    inner = boxes.product(boxes.of_rows(boxes.interiors(lattice.grid), rows))
    distinct: list[dict[tuple[tuple[int, ...], bytes], int]] = [{} for _ in range(axes)]
    number, lock = np.empty((len(actions), axes), np.int64), threading.Lock()

    def enclose(first: int, stop: int) -> None:
        for action, u in enumerate(actions[first:stop], first):
            image = enclosure(box, u)
            if problem.defines("allowed"):  # a forbidden action fails
                allowed = _surely_allowed(problem, inner, start, u)
                image[0] = Interval(np.where(allowed, image[0].low, np.nan), image[0].high)
            for axis, side in enumerate(image):
                ends = _on_lattice(side, lattice, axis)
                key = ends.shape, ends.tobytes()
                with lock:
                    number[action, axis] = distinct[axis].setdefault(key, len(distinct[axis]))

    share(enclose, len(actions), 1)
    shapes = np.array(
        [np.broadcast_shapes((1,) * axes + (2,), *(s for s, _ in side))[:-1] for side in distinct]
    )
    sizes = shapes.prod(axis=1)
    starts = np.r_[0, np.cumsum(sizes * [len(side) for side in distinct])]
    ends = np.empty((starts[-1], 2), np.float32)
    for axis, found in enumerate(distinct):
        table = ends[starts[axis] : starts[axis + 1]].reshape(-1, *shapes[axis], 2)
        while found:
            (shape, content), index = found.popitem()
            table[index] = np.frombuffer(content, np.float32).reshape(shape)
    strides = sizes[:, None] // shapes.cumprod(axis=1) * (shapes > 1)
    return Images(
        frozen(ends),
        frozen(starts[:-1] + number * sizes, np.int64),
        frozen(strides, np.int64),
        frozen([len(r.low) for r in ranges], np.int64),
        frozen(_reach(ends[: starts[1]], int(lattice.shape[0])), np.int64),
    )


def _surely_allowed(
    problem: ContinuousProblem, inner: list[Interval], start: Start, u: Array
) -> Array:
    """A rule may end on a cell's edge, so this leaves out the rim, unless the start is on it."""
    allowed, _ = where_true(problem.system.allowed, inner, u[None])
    if len(start.cells):
        at_start, _ = where_true(problem.system.allowed, start.box, u[None])
        forbidden = start.cells[~np.broadcast_to(at_start, start.weights.shape).ravel()]
        everywhere = np.broadcast_to(allowed, boxes.shape_of(inner))
        if everywhere.flat[forbidden].any():
            allowed = everywhere.copy()
            allowed.flat[forbidden] = False
    return allowed


def _on_lattice(side: Interval, lattice: Lattice, axis: int) -> Array:
    """(..., 2) in float32, rounded outward."""
    low, high = np.broadcast_arrays(side.low, side.high)
    ends = np.empty((*low.shape, 2), np.float32)
    origin, spacing, count = lattice.origin[axis], lattice.spacing[axis], lattice.shape[axis]
    rounding = (count + 1) * float(np.finfo(np.float32).eps)
    with np.errstate(all="ignore"):
        ends[..., 0] = (low - (origin + rounding * spacing)) / spacing
        ends[..., 1] = (high - (origin - rounding * spacing)) / spacing
    return ends


def _reach(ends: Array, count: int) -> tuple[int, int]:
    low = np.fmin.reduce(ends, axis=None, initial=np.inf)
    high = np.fmax.reduce(ends, axis=None, initial=-np.inf)
    first = int(np.clip(low, 0, count - 2))
    return first, int(np.clip(np.floor(high) + 1, first + 1, count - 1))
