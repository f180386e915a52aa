"""Stencils for a shift-invariant system, whose sampled moves are the same from every cell.

Most moves need no test of their own. A fan (see `fans.py`) that touches nothing has its stencil of
open space. In a plane world `visibility` then settles whole bundles, and single moves. Only what
is left, or comes near a shape that changes, is traced exactly.
"""

from typing import NamedTuple

import numpy as np

from jcc_dist.abstraction.grid import EDGE
from jcc_dist.abstraction.kernels.fans import Fans, make_fans
from jcc_dist.abstraction.kernels.origins import origin_offsets, origins_of
from jcc_dist.abstraction.kernels.scene import DOUBTFUL, Scene, follow, make_scene, near_passing
from jcc_dist.abstraction.kernels.stencils import blank, copy_stencil, tally
from jcc_dist.abstraction.kernels.visibility import LEVELS, UNSURE, WEDGES, Sectors, classify, scan
from jcc_dist.abstraction.layout import Layout
from jcc_dist.abstraction.stored import Kernel
from jcc_dist.jit import compiled_without_allocating, inlined, read_only
from jcc_dist.numeric import Array, frozen
from jcc_dist.problem.continuous.geometry import near_boundary
from jcc_dist.problem.monitor import LOST, WON
from jcc_dist.problem.specification import FREE, TARGET, UNSAFE

MOVES_PER_BATCH = 2**23  # their stencils take at most 64 MiB for each thread


class _Buffers(NamedTuple):
    """Scratch arrays for the compiled loop, which cannot allocate any."""

    sums: Array  # see `tally`
    points: Array  # (2, axes) for the end of a move, or the corners of a box
    outcomes: Array  # (samples,) of one stencil's moves
    mass: Array  # (samples,)
    seen: Array  # see `scan`, for this and the next
    visibility: Array


class ShiftInvariantBuilder:
    """A `builder.KernelBuilder` that steps the system once for each action and sample.

    `noise` is (samples, noise dimensions), and `weights` are the samples' probabilities.
    """

    def __init__(self, layout: Layout, noise: Array, weights: Array) -> None:
        self.layout = layout
        self.entries = min(len(noise), layout.ends)
        self.batch = max(1, MOVES_PER_BATCH // (len(noise) * len(layout.actions)))
        # Origins must lie in their own cell, so what a margin adds to them goes into the moves.
        offsets = origin_offsets(layout, len(noise))
        self.offsets = offsets / max(1, layout.settings.margin)
        origins = self.offsets * layout.grid.size
        beyond = offsets * layout.grid.size - origins
        self.fans = make_fans(layout, noise, weights, origins, beyond)
        self.scene = make_scene(layout, half=np.abs(self.offsets).max(axis=0) * layout.grid.size)

    @staticmethod
    def applies(layout: Layout) -> bool:
        """Whether the system is shift-invariant, and its world is one that this can trace."""
        world = layout.problem.world
        statuses = layout.statuses
        if world.is_safe is not None or (world.segments and world.periodic.any()):
            return False
        # These statuses need the cell in which a move fails or arrives, which is not found here.
        if statuses.keeps_failed or (statuses.keeps_arrived and world.ends_at_target):
            return False
        return layout.problem.shift_invariant

    def build(self, sources: Array) -> Kernel:
        actions, axes = self.fans.low.shape
        samples = len(self.fans.move) // actions
        buffers = _Buffers(
            sums=np.zeros(self.scene.ends),
            points=np.empty((2, axes)),
            outcomes=np.empty(samples, np.int32),
            mass=np.empty(samples),
            seen=np.empty((4, 2, WEDGES)),
            visibility=np.empty((LEVELS, 3, WEDGES), np.float32),
        )
        out = blank(len(sources) * actions, self.entries)
        _build_rows(
            out,
            sources=frozen(sources),
            origins=frozen(origins_of(self.layout, sources, self.offsets)),
            half=self.scene.half if self.scene.half.any() else None,
            scene=self.scene,
            fans=self.fans,
            buffers=buffers,
        )
        return out

    def evidence(self, sources: Array) -> list[Array]:
        return [self.fans.move, self.fans.weight]


@compiled_without_allocating
def _build_rows(
    out: Kernel,
    sources: Array,
    origins: Array,
    half: Array | None,
    scene: Scene,
    fans: Fans,
    buffers: _Buffers,
) -> None:
    """Write a stencil for each source and action.

    `origins` is (sources, origins, axes). `half` is `scene.half`, or None if that is all zero.
    """
    sums, scratch, outcomes, mass, seen, visibility = buffers
    actions = len(fans.low)
    reach = 0.0  # a little more than the longest move
    for action in range(actions):
        reach = max(reach, 1.001 * fans.fan_sectors.longest[action])
    for n in range(len(sources)):
        cell = sources[n]
        unusual = origins.shape[1] > 1 and not (
            scene.cells.whole[cell] and scene.cells.centred[cell]
        )
        if scene.plane and unusual:  # its origins do not fill the box, so every move is traced
            for level in range(LEVELS):
                for w in range(WEDGES):
                    visibility[level, FREE, w] = 0
                    visibility[level, TARGET, w] = visibility[level, UNSAFE, w] = np.inf
        elif scene.plane:
            scan(scene.outline, scene.point[cell], half, reach, seen, visibility)
        for action in range(actions):
            row = n * actions + action
            x = origins[n]
            _stencil(
                out, row, scene, cell, x, fans, action, visibility, scratch, outcomes, mass, sums
            )


@inlined
def _stencil(
    out: Kernel,
    row: int,
    scene: Scene,
    source: int,
    origins: Array,
    fans: Fans,
    action: int,
    visibility: Array,
    scratch: Array,
    outcomes: Array,
    mass: Array,
    sums: Array,
) -> None:
    """Write the stencil of one pair: settle its fan, or else each bundle, or else each move."""
    centred = scene.cells.centred[source]
    count = 0
    crossed = False  # whether a shape that changes may cross the fan
    if len(scene.passing) and near_passing(scene, source, fans.low[action], fans.high[action]):
        for bundle in range(fans.bundles[action], fans.bundles[action + 1]):
            crossed = crossed or near_passing(
                scene, source, fans.bundle_low[bundle], fans.bundle_high[bundle]
            )
    if centred and not crossed and _in_the_open(scene, source, fans, action, visibility, scratch):
        copy_stencil(out, row, fans.in_the_open, action)
        return

    fatal = (
        scene.plane and not crossed and _classify(visibility, fans.fan_sectors, action) == UNSAFE
    )
    for bundle in range(fans.bundles[action], 0 if fatal else fans.bundles[action + 1]):
        visible = scene.plane and not (
            crossed
            and near_passing(scene, source, fans.bundle_low[bundle], fans.bundle_high[bundle])
        )
        event = _classify(visibility, fans.bundle_sectors, bundle) if visible else UNSURE
        cell = source + fans.offset[bundle]
        # Whether all the bundle's free moves have one end, which is known without tracing them.
        one_end = centred and 0 <= cell < len(scene.base) and scene.base[cell] != DOUBTFUL
        end = cell + scene.base[cell] if one_end else LOST
        if event == TARGET or (event == FREE and one_end):
            outcomes[count] = WON if event == TARGET else end
            mass[count] = fans.total[bundle]
            count += 1
        elif event != UNSAFE:
            for i in range(fans.moves[bundle], fans.moves[bundle + 1]):
                if visible:
                    wedge = fans.wedge[i]
                    length = fans.length[i]
                    event = classify(visibility, 0, wedge, wedge, length, length)
                if event == FREE and one_end:
                    outcomes[count] = end
                else:
                    x = origins[fans.origin[i]]
                    outcomes[count] = follow(scene, x, fans.move[i], event, scratch[0])
                mass[count] = fans.weight[i]
                count += 1
    tally(out, row, source, outcomes[:count], read_only(mass[:count]), sums)


@inlined
def _classify(visibility: Array, of: Sectors, i: int) -> int:
    """What all the moves in sector i lead to, or UNSURE."""
    return classify(visibility, of.level[i], of.left[i], of.right[i], of.shortest[i], of.longest[i])


@inlined
def _in_the_open(
    scene: Scene, source: int, fans: Fans, action: int, visibility: Array, box: Array
) -> bool:
    """Whether a fan surely touches no shape, and ends in no region. `box` is scratch."""
    if scene.plane:
        if _classify(visibility, fans.fan_sectors, action) != FREE:
            return False
    else:
        for axis in range(box.shape[1]):
            x = scene.point[source, axis]
            slack = 4 * EDGE * scene.grid.size[axis]
            box[0, axis] = x + fans.low[action, axis]
            box[1, axis] = x + fans.high[action, axis] + slack
            if box[0, axis] < scene.grid.low[axis] or box[1, axis] > scene.grid.high[axis]:
                return False
        if near_boundary(scene.lasting, read_only(box[0]), read_only(box[1]), True):
            return False
    for bundle in range(fans.bundles[action], fans.bundles[action + 1]):
        if scene.base[source + fans.offset[bundle]]:
            return False
    return True
