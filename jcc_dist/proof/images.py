"""The image of a cell: a box that holds f(x, u) for every x in it. It is never sampled."""

import threading
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jcc_dist.numeric import Array, frozen
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.specification import FREE, UNSAFE
from jcc_dist.proof import boxes, intervals, refusals
from jcc_dist.proof.enclosure import Enclosure
from jcc_dist.proof.events import possible_events, where_allowed
from jcc_dist.proof.intervals import UNKNOWN, Interval
from jcc_dist.proof.lattice import ProofLattice
from jcc_dist.proof.samples import first_marked, samples_in
from jcc_dist.proof.start import StartCells, start_in

Share = Callable[[Callable[[int, int], None], int, int], None]  # as Threads.share
# The distinct sides of the images on one axis, by their shape and bytes, each with its number.
_Sides = dict[tuple[tuple[int, ...], bytes], int]


def alone(work: Callable[[int, int], None], size: int, _: int) -> None:
    """Do all of some work in this thread."""
    work(0, size)


class TileCells:
    """Some cells of the grid, whose images are each checked against the functions on floats."""

    def __init__(
        self,
        problem: ContinuousProblem,
        covers: boxes.Ranges,
        interiors: boxes.Ranges,
        start: StartCells | None = None,
        sampled: bool = True,
    ) -> None:
        self.problem = problem
        self.covers = boxes.product(covers)
        self.interiors = boxes.product(interiors)
        self.start = start
        self.blocks = list(samples_in(self.interiors, problem.world)) if sampled else []

    def images(self, enclosure: Enclosure, u: Array) -> list[Interval]:
        """The sides of the images under an action. The first is unknown where the action fails."""
        usable = self._surely_allowed(u) if self.problem.defines("allowed") else np.True_
        if not usable.any():
            return [UNKNOWN] * len(self.covers)
        image = enclosure.image(self.covers, u)
        used = usable & image.known
        if (used & ~image.additive).any():
            self._check_additive(enclosure, u, used)
            usable = usable & (image.additive | ~image.known)
            used = used & image.additive
        for block in self.blocks:
            samples = block if used.all() else block.where(block.of(used))
            if len(samples.x):
                enclosure.check(samples, u, image.sides)
        return [intervals.unless(~usable, image.sides[0]), *image.sides[1:]]

    def _surely_allowed(self, u: Array) -> Array:
        """For each cell, whether the action is allowed all over it.

        A rule may end on a cell's edge, so the rim counts only if the start is on it.
        """
        allowed, _ = where_allowed(self.problem, self.interiors, u, self.blocks)
        start = self.start
        if start is None or not len(start.cells):
            return allowed
        samples = samples_in(start.box, self.problem.world)
        at_start, _ = where_allowed(self.problem, start.box, u, samples)
        forbidden = start.cells[~np.broadcast_to(at_start, start.weights.shape).ravel()]
        everywhere = np.broadcast_to(allowed, boxes.shape_of(self.interiors))
        if everywhere.flat[forbidden].any():
            allowed = everywhere.copy()
            allowed.flat[forbidden] = False
        return allowed

    def _check_additive(self, enclosure: Enclosure, u: Array, used: Any) -> None:
        """Refuse if the noise is not additive where an episode acts.

        A model may change at the edge of the safe set. A cell that only touches such a change, or
        is partly unsafe, is no fault of the model's, and its image counts as unknown.
        """
        doubtful = used & self._acting & ~enclosure.image(self.interiors, u).additive
        if doubtful.any():
            where = refusals.place(enclosure.problem, first_marked(self.interiors, doubtful), u)
            raise refusals.not_additive(self.problem, f"the cell of {where}")

    @cached_property
    def _acting(self) -> Array:
        """The cells that are surely safe, and in which an episode may run on."""
        events = possible_events(self.problem.world.still, self.interiors, final=False)
        return (events[FREE] & ~events[UNSAFE]).reshape(boxes.shape_of(self.interiors))


class Images(NamedTuple):
    """The images of a tile's cells under every action, in the lattice's coordinates, or NaN.

    A side of an image is stored once along each axis of the grid that it does not depend on, and
    once for all actions that give the same. It is ends[first[action, side] + strides[side] @ cell].
    """

    ends: Array  # (entries, 2)
    first: Array  # (actions, axes)
    strides: Array  # (axes, axes)
    shape: Array  # (axes,) of the tile
    reach: Array  # the first and the last row of the lattice that they touch


def make_images(
    enclosure: Enclosure, actions: Array, lattice: ProofLattice, rows: range, share: Share
) -> Images:
    """The images of a tile's cells. Raises InputError if the functions on floats refute one."""
    grid = lattice.grid
    ranges = boxes.of_rows(boxes.covers(grid), rows)
    interiors = boxes.of_rows(boxes.interiors(grid), rows)
    start = start_in(enclosure.problem, grid, rows)
    # Images that depend on the step are made again in every pass, and need no second check.
    tile = enclosure.problem.k, rows, actions.tobytes()
    sampled = tile not in enclosure.checked
    cells = TileCells(enclosure.problem, ranges, interiors, start=start, sampled=sampled)
    axes = len(ranges)
    distinct: list[_Sides] = [{} for _ in range(axes)]
    number = np.empty((len(actions), axes), np.int64)
    lock = threading.Lock()

    def enclose(first: int, stop: int) -> None:
        for action, u in enumerate(actions[first:stop], first):
            for axis, side in enumerate(cells.images(enclosure, u)):
                ends = _on_lattice(side, lattice, axis)
                key = ends.shape, ends.tobytes()
                with lock:
                    number[action, axis] = distinct[axis].setdefault(key, len(distinct[axis]))

    share(enclose, len(actions), 1)
    enclosure.checked.add(tile)
    tile_shape = [len(side.low) for side in ranges]
    return _packed(distinct, number, tile_shape, lattice_rows=int(lattice.shape[0]))


def _packed(
    distinct: list[_Sides], number: Array, tile_shape: list[int], lattice_rows: int
) -> Images:
    """Move the distinct sides into one array. `number`, (actions, axes), names each action's."""
    axes = len(tile_shape)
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
        ends=frozen(ends),
        first=frozen(starts[:-1] + number * sizes, np.int64),
        strides=frozen(strides, np.int64),
        shape=frozen(tile_shape, np.int64),
        reach=frozen(_reach(ends[: starts[1]], lattice_rows), np.int64),
    )


def _on_lattice(side: Interval, lattice: ProofLattice, axis: int) -> Array:
    """The ends of a side as (end − origin) / spacing: (..., 2) in float32, rounded outward."""
    low, high = np.broadcast_arrays(side.low, side.high)
    ends = np.empty((*low.shape, 2), np.float32)
    origin = lattice.origin[axis]
    spacing = lattice.spacing[axis]
    rounding = (lattice.shape[axis] + 1) * float(np.finfo(np.float32).eps)
    with np.errstate(all="ignore"):
        ends[..., 0] = (low - (origin + rounding * spacing)) / spacing
        ends[..., 1] = (high - (origin - rounding * spacing)) / spacing
    return ends


def _reach(ends: Array, count: int) -> tuple[int, int]:
    """The first and the last of `count` rows of the lattice that enclose all the known ends."""
    low = np.fmin.reduce(ends, axis=None, initial=np.inf)
    high = np.fmax.reduce(ends, axis=None, initial=-np.inf)
    first = int(np.clip(low, 0, count - 2))
    return first, int(np.clip(np.floor(high) + 1, first + 1, count - 1))
