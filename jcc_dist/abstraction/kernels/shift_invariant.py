"""Stencils for a shift-invariant system, whose sampled moves are the same from every cell.

An action's moves make a fan, and those that reach one cell from a centre make a bundle. A fan
that touches nothing has its open-space stencil. In a plane world `visibility` then settles whole
bundles, and single moves; only what is left is traced exactly.
"""

from typing import NamedTuple

import numpy as np

from jcc_dist.abstraction.cells import Cells
from jcc_dist.abstraction.grid import EDGE, Grid, locate
from jcc_dist.abstraction.kernels.origins import origin_offsets, origins_of
from jcc_dist.abstraction.kernels.stencils import FAIL, WIN, blank, copy_stencil, tally, tally_all
from jcc_dist.abstraction.kernels.visibility import (
    LEVELS,
    UNSURE,
    WEDGES,
    Outline,
    Sectors,
    classify,
    outline_of,
    polar,
    scan,
    sectors,
)
from jcc_dist.abstraction.layout import Layout
from jcc_dist.abstraction.stored import Kernel
from jcc_dist.jit import compiled, inlined, read_only
from jcc_dist.numeric import Array, frozen
from jcc_dist.problem.continuous.geometry import Geometry, near_boundary, point_event, segment_event
from jcc_dist.problem.specification import FREE, TARGET, UNSAFE


class Fans(NamedTuple):
    bundles: Array  # (actions + 1,) each action's range of bundles
    low: Array  # (actions, axes) a box round the moves, from the centre
    high: Array
    moves: Array  # (bundles + 1,) each bundle's range of moves
    offset: Array  # (bundles,)
    total: Array  # (bundles,) the weight of its moves
    move: Array  # (moves, axes)
    weight: Array  # (moves,)
    origin: Array  # (moves,) which of the cell's origins each starts from
    wedge: Array  # (moves,) this and the sectors have meaning in a plane world alone
    length: Array
    fan_sectors: Sectors
    bundle_sectors: Sectors
    in_the_open: Kernel


class Scene(NamedTuple):
    world: Geometry
    grid: Grid
    cells: Cells
    point: Array  # (cells, axes)
    outline: Outline
    segments: bool
    plane: bool
    half: Array  # (axes,) how far from a whole cell's point its moves may start


class ShiftInvariantBuilder:
    def __init__(self, layout: Layout, noise: Array, weights: Array) -> None:
        world, self.entries = layout.problem.world, min(len(noise), layout.states)
        self.layout = layout
        self.batch = max(1, 2**23 // (len(noise) * len(layout.actions)))
        self.offsets = origin_offsets(layout, len(noise))
        self.fans = _fans(layout, noise, weights, self.offsets * layout.grid.size)
        plane = world.segments and len(world.bounds) == 2
        outline = outline_of(world.geometry) if plane else Outline(*[frozen(np.empty((0, 0)))] * 3)
        cells = layout.cells, frozen(layout.points(np.arange(layout.grid.cells)))
        half = frozen(np.abs(self.offsets).max(axis=0) * layout.grid.size)
        self.scene = Scene(
            world.geometry, layout.grid, *cells, outline, world.segments, plane, half
        )

    @staticmethod
    def applies(layout: Layout) -> bool:
        world = layout.problem.world
        plain = world.is_safe is None and not (world.segments and world.periodic.any())
        return layout.problem.system.shift_invariant and plain and len(layout.statuses) == 1

    def build(self, sources: Array) -> Kernel:
        out = blank(len(sources) * len(self.layout.actions), self.entries)
        origins = frozen(origins_of(self.layout, sources, self.offsets))
        _build_rows(out, frozen(sources), origins, self.scene, self.fans)
        return out

    def evidence(self, sources: Array) -> list[Array]:
        return [self.fans.move, self.fans.weight]


def _fans(layout: Layout, noise: Array, weights: Array, origins: Array) -> Fans:
    grid, actions, n = layout.grid, len(layout.actions), len(noise)
    problem, centre = layout.problem, (grid.low + grid.high) / 2
    points = np.r_[[centre], layout.points(layout.sources)]
    pairs = ((np.tile(problem.where_allowed(u, points), (n, 1)), u) for u in layout.actions)
    move = np.stack([problem.step(x, np.tile(u, (n, 1)), noise) - x for x, u in pairs])
    end = origins + move
    low, high = np.minimum(end.min(1), origins.min(0)), np.maximum(end.max(1), origins.max(0))
    steps = np.floor(end / grid.size + 0.5 + EDGE).clip(-grid.shape, grid.shape)
    offset = (steps @ np.r_[np.cumprod(grid.shape[:0:-1])[::-1], 1]).astype(np.int32)
    by_cell = np.arange(actions)[:, None], np.argsort(offset, axis=1, kind="stable")
    move, offset = move[by_cell].reshape(actions * n, -1), offset[by_cell]
    weight, origin = weights[by_cell[1]], (by_cell[1].ravel() % len(origins)).astype(np.int32)

    in_the_open, middle = blank(actions, n), np.abs(offset).max()
    centres, sums = np.full(actions, middle, int), np.zeros(2 * middle + 1)
    tally_all(in_the_open, centres, offset + middle, frozen(weight), sums)

    starts = np.flatnonzero(np.c_[np.ones(actions, bool), np.diff(offset) != 0])
    moves, fans = np.r_[starts, actions * n], np.arange(actions + 1) * n
    wedge, length = polar(move[:, [0, -1]])
    total = np.add.reduceat(weight.ravel(), starts)
    bundles = np.searchsorted(moves, fans), low, high, moves, offset.ravel()[starts], total
    return Fans._make(
        [
            *map(frozen, (*bundles, move, weight.ravel(), origin, wedge, length)),
            sectors(wedge, length, fans),
            sectors(wedge, length, moves),
            Kernel(*map(frozen, in_the_open)),
        ]
    )


@compiled
def _build_rows(out: Kernel, sources: Array, origins: Array, scene: Scene, fans: Fans) -> None:
    actions, axes = fans.low.shape
    samples, reach = len(fans.move) // actions, 0.0
    sums, scratch = np.zeros(len(scene.cells.live)), np.empty((2, axes))
    outcomes, mass = np.empty(samples, np.int32), np.empty(samples)
    seen, visibility = np.empty((4, 2, WEDGES)), np.empty((LEVELS, 3, WEDGES), np.float32)
    for a in range(actions):
        reach = max(reach, 1.001 * fans.fan_sectors.longest[a])
    for n in range(len(sources)):
        s = sources[n]
        unusual = origins.shape[1] > 1 and not (scene.cells.whole[s] and scene.cells.centred[s])
        if scene.plane and unusual:  # its origins do not fill the box, so every move is traced
            visibility[:, FREE], visibility[:, TARGET], visibility[:, UNSAFE] = 0, np.inf, np.inf
        elif scene.plane:
            scan(scene.outline, scene.point[s], scene.half, reach, seen, visibility)
        for a in range(actions):
            row, x = n * actions + a, origins[n]
            _stencil(out, row, scene, s, x, fans, a, visibility, scratch, outcomes, mass, sums)


@inlined
def _stencil(
    out: Kernel,
    row: int,
    scene: Scene,
    s: int,
    origins: Array,
    fans: Fans,
    a: int,
    visibility: Array,
    scratch: Array,
    outcomes: Array,
    mass: Array,
    sums: Array,
) -> None:
    cells, centred, count = scene.cells, scene.cells.centred[s], 0
    if centred and _in_the_open(scene, s, fans, a, visibility, scratch):
        copy_stencil(out, row, fans.in_the_open, a)
        return
    fatal = scene.plane and _classify(visibility, fans.fan_sectors, a) == UNSAFE
    for b in range(fans.bundles[a], 0 if fatal else fans.bundles[a + 1]):
        event = _classify(visibility, fans.bundle_sectors, b) if scene.plane else UNSURE
        cell = s + fans.offset[b]
        plain = centred and 0 <= cell < len(cells.cut) and not cells.cut[cell]
        if event == TARGET or (event == FREE and plain):
            outcomes[count], mass[count] = WIN if event == TARGET else cell, fans.total[b]
            count += 1
        elif event != UNSAFE:
            for i in range(fans.moves[b], fans.moves[b + 1]):
                if scene.plane:
                    w, length = fans.wedge[i], fans.length[i]
                    event = classify(visibility, 0, w, w, length, length)
                if event == FREE and plain:
                    outcomes[count] = cell
                else:
                    x = origins[fans.origin[i]]
                    outcomes[count] = _follow(scene, x, fans.move[i], event, scratch[0])
                mass[count], count = fans.weight[i], count + 1
    tally(out, row, s, outcomes[:count], read_only(mass[:count]), sums)


@inlined
def _classify(visibility: Array, of: Sectors, i: int) -> int:
    return classify(visibility, of.level[i], of.left[i], of.right[i], of.shortest[i], of.longest[i])


@inlined
def _in_the_open(scene: Scene, s: int, fans: Fans, a: int, visibility: Array, box: Array) -> bool:
    if scene.plane:
        if _classify(visibility, fans.fan_sectors, a) != FREE:
            return False
    else:
        for axis in range(box.shape[1]):
            x, slack = scene.point[s, axis], 4 * EDGE * scene.grid.size[axis]
            box[0, axis], box[1, axis] = x + fans.low[a, axis], x + fans.high[a, axis] + slack
            if box[0, axis] < scene.grid.low[axis] or box[1, axis] > scene.grid.high[axis]:
                return False
        if near_boundary(scene.world, read_only(box[0]), read_only(box[1]), True):
            return False
    for b in range(fans.bundles[a], fans.bundles[a + 1]):
        if scene.cells.cut[s + fans.offset[b]]:
            return False
    return True


@inlined
def _follow(scene: Scene, x: Array, move: Array, event: int, scratch: Array) -> int:
    """The outcome of one move from x, given what `visibility` says of it."""
    grid, world = scene.grid, scene.world
    if event in (FREE, UNSURE):
        for axis in range(len(x)):
            scratch[axis] = x[axis] + move[axis]
            if grid.periodic[axis]:
                turn = grid.high[axis] - grid.low[axis]
                scratch[axis] = grid.low[axis] + (scratch[axis] - grid.low[axis]) % turn
    end = read_only(scratch)
    if event == UNSURE:
        event = segment_event(world, x, end)[0] if scene.segments else point_event(world, end)
    if event != FREE:
        return WIN if event == TARGET else FAIL
    cell = locate(grid, end)
    # The grid moves each landing to its cell's point, which must not be behind a wall.
    doubt = scene.segments and scene.cells.cut[cell]
    if doubt and segment_event(world, end, scene.point[cell])[0] == UNSAFE:
        return FAIL
    return cell
