"""All that the shift-invariant builder knows of one step's world, and where a move ends in it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jcc_dist.abstraction.cells import Cells, points_of
from jcc_dist.abstraction.grid import Grid, locate
from jcc_dist.abstraction.kernels.stencils import FAIL, WIN
from jcc_dist.abstraction.kernels.visibility import UNSURE, Outline, outline_of
from jcc_dist.abstraction.layout import Layout
from jcc_dist.jit import inlined, read_only
from jcc_dist.numeric import Array, frozen
from jcc_dist.problem.continuous.geometry import Geometry, point_event, point_letter, segment_event
from jcc_dist.problem.continuous.shapes import changes
from jcc_dist.problem.specification import FREE, TARGET, UNSAFE

DOUBTFUL = -1


class Scene(NamedTuple):
    world: Geometry  # what a move can touch on its way
    arrival: Geometry  # and at its end
    lasting: Geometry  # the part of that which the quick tests know
    passing: Array  # (shapes, 3, axes) the rest: a box's low and high, and its velocity
    regions: Geometry
    letters: Array
    grid: Grid
    cells: Cells  # where moves begin
    point: Array  # (cells, axes)
    cut: Array  # as in Cells, where moves end
    end_point: Array
    base: Array  # (cells,) of Layout.bases, for all free ends in a cell; else DOUBTFUL
    ends: int
    outline: Outline
    segments: bool
    changing: bool
    plane: bool
    half: Array  # (axes,) how far from a whole cell's point its moves may start


def make_scene(layout: Layout, half: Array) -> Scene:
    world, task, grid = layout.problem.world, layout.problem.task, layout.grid
    arrival, (_, cells), landing = world.following.geometry, layout.leaving, layout.landing
    plane = world.segments and len(world.bounds) == 2
    lasting = world.still.geometry if world.segments else arrival
    every = np.arange(grid.cells)
    point = frozen(points_of(grid, cells, every))
    return Scene(
        world.passing_geometry,
        arrival,
        lasting,
        _passing(layout),
        world.region_geometry(task.automaton.regions if task else [], layout.k + 1),
        frozen(task.automaton.letters if task else [0], np.int64),
        grid,
        cells,
        point,
        landing.cut,
        point if landing is cells else frozen(points_of(grid, landing, every)),
        _bases(layout),
        layout.ends,
        outline_of(lasting) if plane else Outline(*[frozen(np.empty((0, 0)))] * 3),
        world.segments,
        bool(world.changing),
        plane,
        frozen(half),
    )


def _passing(layout: Layout) -> Array:
    world = layout.problem.world
    target, unsafe = (list(filter(changes, of)) for of in (world.target, world.unsafe))
    shapes = replace(world, target=target, unsafe=unsafe, safe=()).passing_geometry
    boxes = np.stack([shapes.low, shapes.high, shapes.velocity], axis=1)
    if any(map(changes, world.safe)):  # any move may leave those
        boxes = np.repeat([[[-np.inf], [np.inf], [0.0]]], len(world.bounds), axis=2)
    return frozen(boxes if world.segments else boxes[:0])


def _bases(layout: Layout) -> Array:
    cells, problem = layout.landing, layout.problem
    bases, doubtful = np.zeros(layout.grid.cells, np.int32), cells.cut.copy()
    bases[cells.lettered] = layout.bases[cells.letter]
    if problem.task or problem.world.changing:
        doubtful |= ~cells.whole | (cells.unsafe > 0) | (cells.target > 0)
    return frozen(np.where(doubtful, DOUBTFUL, bases), np.int32)


@inlined
def near_passing(scene: Scene, s: int, low: Array, high: Array) -> bool:
    """False only if no move from cell s, between `low` and `high`, meets a shape that changes."""
    for box in scene.passing:
        first, last = 0.0, 1.0  # the times at which it may
        for axis in range(len(low)):
            x, slack = scene.point[s, axis], 2 * scene.half[axis] + 1e-6 * scene.grid.size[axis]
            for gap, speed in (
                (box[0, axis] - x - slack, high[axis] - box[2, axis]),
                (x - slack - box[1, axis], box[2, axis] - low[axis]),
            ):
                if speed > 0:
                    first = max(first, gap / speed)
                elif gap > 0:
                    first = np.inf
                elif speed < 0:
                    last = min(last, gap / speed)
        if first <= last:
            return True
    return False


@inlined
def follow(scene: Scene, x: Array, move: Array, event: int, scratch: Array) -> int:
    """The outcome of one move from x, given what `visibility` says of it."""
    grid = scene.grid
    if event in (FREE, UNSURE):
        for axis in range(len(x)):
            scratch[axis] = x[axis] + move[axis]
            if grid.periodic[axis]:
                turn = grid.high[axis] - grid.low[axis]
                scratch[axis] = grid.low[axis] + (scratch[axis] - grid.low[axis]) % turn
    end, fraction = read_only(scratch), 1.0
    at_end = scene.changing if scene.segments else event == UNSURE
    if event == UNSURE and scene.segments:
        event, fraction = segment_event(scene.world, x, end)
    elif event != FREE and scene.segments:
        fraction = 0.0
    if at_end and fraction >= 1:
        event = max(event if scene.segments else FREE, point_event(scene.arrival, end))
    if event != FREE:
        return WIN if event == TARGET else FAIL
    cell = locate(grid, end)
    if scene.base[cell] != DOUBTFUL:
        return cell + scene.base[cell]
    # The grid moves each landing to its cell's point, which must not be behind a wall.
    doubt = scene.segments and scene.cut[cell]
    if doubt and segment_event(scene.arrival, end, scene.end_point[cell])[0] == UNSAFE:
        return FAIL
    letter, column = point_letter(scene.regions, end), 0
    while column + 1 < len(scene.letters) and scene.letters[column] < letter:
        column += 1
    return cell + 2 * len(scene.base) * column
