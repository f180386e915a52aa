"""All that the shift-invariant builder knows of one step's world, and where a move ends in it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jcc_dist.abstraction.cells import Cells, points_of
from jcc_dist.abstraction.grid import Grid, locate
from jcc_dist.abstraction.kernels.visibility import UNSURE, Outline, outline_of
from jcc_dist.abstraction.layout import Layout
from jcc_dist.jit import inlined, read_only
from jcc_dist.numeric import Array, frozen
from jcc_dist.problem.continuous.geometry import Geometry, point_event, point_letter, segment_event
from jcc_dist.problem.continuous.shapes import changes
from jcc_dist.problem.monitor import LOST, WON
from jcc_dist.problem.specification import FREE, TARGET, UNSAFE

DOUBTFUL = -1  # in place of a base: the outcome depends on where in the cell a move ends


class Scene(NamedTuple):
    """One step's world and grid, as arrays that compiled code can read."""

    world: Geometry  # the shapes that a move can touch on its way
    arrival: Geometry  # the shapes as they are when it ends
    lasting: Geometry  # the shapes that the quick tests know
    passing: Array  # (shapes, 3, axes) the others, each as a box's low, high and velocity
    regions: Geometry  # the task's, when the move ends
    letters: Array  # the task's letters, ascending
    grid: Grid
    cells: Cells  # classified when the move begins
    point: Array  # (cells, axes) the points that represent them
    cut: Array  # (cells,) as in Cells, when the move ends
    end_point: Array  # (cells, axes) the points that represent the cells then
    base: Array  # (cells,) the one of Layout.bases that every free end there has, or DOUBTFUL
    ends: int  # see Layout.ends
    outline: Outline  # of `lasting`; empty unless `plane`
    segments: bool  # whether the whole segment of a move is tested, and not only its end
    changing: bool  # whether any shape moves, appears or disappears
    plane: bool  # whether `visibility` applies: segments are tested, and there are two axes
    half: Array  # (axes,) how far from a whole cell's point its moves may start


def make_scene(layout: Layout, half: Array) -> Scene:
    """The scene of the move from step `layout.k`."""
    world = layout.problem.world
    task = layout.problem.task
    grid = layout.grid
    _, leaving = layout.leaving
    landing = layout.landing
    plane = world.segments and len(world.bounds) == 2
    arrival = world.following.geometry
    lasting = world.still.geometry if world.segments else arrival
    all_cells = np.arange(grid.cells)
    point = frozen(points_of(grid, leaving, all_cells))
    empty = frozen(np.empty((0, 0)))
    return Scene(
        world=world.passing_geometry,
        arrival=arrival,
        lasting=lasting,
        passing=_passing(layout),
        regions=world.region_geometry(task.automaton.regions if task else [], layout.k + 1),
        letters=frozen(task.automaton.letters if task else [0], np.int64),
        grid=grid,
        cells=leaving,
        point=point,
        cut=landing.cut,
        end_point=point if landing is leaving else frozen(points_of(grid, landing, all_cells)),
        base=_bases(layout),
        ends=layout.ends,
        outline=outline_of(lasting) if plane else Outline(edges=empty, circles=empty, rays=empty),
        segments=world.segments,
        changing=bool(world.changing),
        plane=plane,
        half=frozen(half),
    )


def _passing(layout: Layout) -> Array:
    """`Scene.passing`: a moving box round each shape that changes, if segments are tested."""
    world = layout.problem.world
    changing = replace(
        world,
        target=[shape for shape in world.target if changes(shape)],
        unsafe=[shape for shape in world.unsafe if changes(shape)],
        safe=(),
    )
    shapes = changing.passing_geometry
    boxes = np.stack([shapes.low, shapes.high, shapes.velocity], axis=1)
    if any(map(changes, world.safe)):  # any move may leave those, so one box covers everything
        boxes = np.repeat([[[-np.inf], [np.inf], [0.0]]], len(world.bounds), axis=2)
    return frozen(boxes if world.segments else boxes[:0])


def _bases(layout: Layout) -> Array:
    """`Scene.base`: for each cell, the base that every free end in it has, or DOUBTFUL."""
    cells = layout.landing
    bases = np.zeros(layout.grid.cells, np.int32)
    bases[cells.lettered] = layout.bases[cells.letter]
    doubtful = cells.cut.copy()
    if layout.problem.task or layout.problem.world.changing:
        doubtful |= ~cells.whole | (cells.unsafe > 0) | (cells.target > 0)
    return frozen(np.where(doubtful, DOUBTFUL, bases), np.int32)


@inlined
def near_passing(scene: Scene, cell: int, low: Array, high: Array) -> bool:
    """Whether a move from this cell, between `low` and `high`, may meet a shape that changes.

    To meet a shape's box at the time t in [0, 1], the move must have closed the gap to it on both
    sides of every axis: speed · t ≥ gap. The answer errs only toward True.
    """
    for box in scene.passing:
        earliest = 0.0
        latest = 1.0
        for axis in range(len(low)):
            x = scene.point[cell, axis]
            slack = 2 * scene.half[axis] + 1e-6 * scene.grid.size[axis]
            for gap, speed in (
                (box[0, axis] - x - slack, high[axis] - box[2, axis]),
                (x - slack - box[1, axis], box[2, axis] - low[axis]),
            ):
                if speed > 0:
                    earliest = max(earliest, gap / speed)
                elif gap > 0:
                    earliest = np.inf
                elif speed < 0:
                    latest = min(latest, gap / speed)
        if earliest <= latest:
            return True
    return False


@inlined
def follow(scene: Scene, x: Array, move: Array, event: int, scratch: Array) -> int:
    """The end of one move from x: WON, LOST, or a base plus a cell as in `Layout.bases`.

    `event` is what `visibility` says of the move, which may be UNSURE. `scratch` is (axes,).
    `sampled.py` applies the same rules with NumPy, to the moves of any system.
    """
    grid = scene.grid
    if event in (FREE, UNSURE):
        for axis in range(len(x)):
            scratch[axis] = x[axis] + move[axis]
            if grid.periodic[axis]:
                period = grid.high[axis] - grid.low[axis]
                scratch[axis] = grid.low[axis] + (scratch[axis] - grid.low[axis]) % period
    end = read_only(scratch)

    fraction = 1.0  # of the move that is made before it touches a shape
    test_the_end = scene.changing if scene.segments else event == UNSURE
    if event == UNSURE and scene.segments:
        event, fraction = segment_event(scene.world, x, end)
    elif event != FREE and scene.segments:
        fraction = 0.0
    if test_the_end and fraction >= 1:  # the events are ordered FREE < TARGET < UNSAFE
        event = max(event if scene.segments else FREE, point_event(scene.arrival, end))
    if event != FREE:
        return WON if event == TARGET else LOST

    cell = locate(grid, end)
    if scene.base[cell] != DOUBTFUL:
        return cell + scene.base[cell]
    # The grid moves each landing to its cell's point, which must not be behind a wall.
    near_wall = scene.segments and scene.cut[cell]
    if near_wall and segment_event(scene.arrival, end, scene.end_point[cell])[0] == UNSAFE:
        return LOST
    letter = point_letter(scene.regions, end)
    column = 0
    while column + 1 < len(scene.letters) and scene.letters[column] < letter:
        column += 1
    return cell + 2 * len(scene.base) * column
