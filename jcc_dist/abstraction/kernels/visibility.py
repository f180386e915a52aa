"""How far one can see from a point of a plane world, by direction.

This settles most moves by two comparisons. It errs only toward "unsure", where the exact test
decides, so it changes no result.
"""

import math
from typing import NamedTuple

import numpy as np

from jcc_dist.jit import compiled, inlined
from jcc_dist.numeric import Array, frozen
from jcc_dist.problem.continuous.geometry import BALL, POLYGON, SAFE, Geometry
from jcc_dist.problem.specification import FREE, TARGET, UNSAFE

WEDGES = 720
WEDGE = 2 * math.pi / WEDGES
MARGIN = 1e-4  # relative; covers float32 and a chord's dip inside one wedge
NEAR, FAR = 0, 1
LEVELS = WEDGES.bit_length()
UNSURE = -1
CORNERS = np.array([[-1.0, -1.0], [1.0, -1.0], [1.0, 1.0], [-1.0, 1.0]])


class Outline(NamedTuple):
    """A plane world's boundaries. The last column is the role: TARGET, UNSAFE or SAFE."""

    edges: Array  # (edges, 5): from x, y, to x, y
    circles: Array  # (circles, 4): centre x, y, radius
    rays: Array  # (WEDGES, 2): the direction of each wedge's first border


def outline_of(g: Geometry) -> Outline:
    def ring(points: Array, role: int) -> Array:
        return np.c_[points[:-1], points[1:], np.full(len(points) - 1, role)]

    def rectangle(low: Array, high: Array, role: int) -> Array:
        (x0, y0), (x1, y1) = np.clip([low, high], g.bounds[0] - 1, g.bounds[1] + 1)
        return ring(np.array([[x0, y0], [x1, y0], [x1, y1], [x0, y1], [x0, y0]]), role)

    edges, circles = [rectangle(g.bounds[0], g.bounds[1], UNSAFE), *_map_edges(g)], []
    for i, role in enumerate(g.role):
        if g.kind[i] == POLYGON:
            edges.append(ring(g.vertices[g.first[i] : g.first[i + 1]], role))
        elif g.kind[i] == BALL and g.axes[i] == 2:
            circles.append([*(g.low[i] + g.high[i]) / 2, (g.high[i, 0] - g.low[i, 0]) / 2, role])
        else:
            edges.append(rectangle(g.low[i], g.high[i], role))
    angles = np.arange(WEDGES) * WEDGE
    return Outline(
        frozen(np.concatenate(edges), float),
        frozen(np.reshape(circles, (-1, 4)), float),
        frozen(np.c_[np.cos(angles), np.sin(angles)]),
    )


def _map_edges(g: Geometry) -> list[Array]:
    """The borders between blocked and free pixels, joined into straight runs."""
    edges, (pixel, cos, sin) = [], g.frame[2:]
    to_world = pixel * np.array([[cos, sin], [-sin, cos]])
    for axis in range(2 if g.blocked.size else 0):
        border = np.diff(np.moveaxis(g.blocked, axis, 0), axis=0)
        change = np.diff(np.pad(border, ((0, 0), (1, 1))).astype(np.int8), axis=1)
        ends = [np.argwhere(change == sign) + np.array([1, 0]) for sign in (1, -1)]
        points = [g.frame[:2] + (end[:, ::-1] if axis else end) @ to_world for end in ends]
        edges.append(np.c_[points[0], points[1], np.full(len(ends[0]), UNSAFE)])
    return edges


class Sectors(NamedTuple):
    """Ranges of direction and length, each round one group of moves."""

    level: Array  # the directions are two runs of 2**level wedges, which may overlap
    left: Array  # the first wedge of each run
    right: Array
    shortest: Array
    longest: Array


def polar(moves: Array) -> tuple[Array, Array]:
    """The wedge and length of each move."""
    wedge = np.floor(np.arctan2(moves[:, 1], moves[:, 0]) / WEDGE).astype(int) % WEDGES
    return wedge.astype(np.uint16), np.hypot(moves[:, 0], moves[:, 1]).astype(np.float32)


def sectors(wedge: Array, length: Array, first: Array) -> Sectors:
    """Group i is the moves from first[i] to first[i + 1]."""
    starts, anchor = first[:-1], wedge[first[:-1]].astype(int)
    turn = (wedge - anchor.repeat(np.diff(first)) + WEDGES // 2) % WEDGES - WEDGES // 2
    left, right = np.minimum.reduceat(turn, starts), np.maximum.reduceat(turn, starts) + 1
    level = np.log2(right - left).astype(int)
    runs = level, (anchor + left) % WEDGES, (anchor + right - 2**level) % WEDGES
    lengths = np.minimum.reduceat(length, starts), np.maximum.reduceat(length, starts)
    return Sectors._make([*(frozen(values, np.uint16) for values in runs), *map(frozen, lengths)])


@inlined
def classify(
    visibility: Array, level: int, left: int, right: int, shortest: float, longest: float
) -> int:
    """What all the moves of a sector lead to, or UNSURE."""
    if longest < min(visibility[level, FREE, left], visibility[level, FREE, right]):
        return FREE
    if shortest > max(visibility[level, UNSAFE, left], visibility[level, UNSAFE, right]):
        return UNSAFE
    if shortest > max(visibility[level, TARGET, left], visibility[level, TARGET, right]):
        return TARGET
    return UNSURE


@inlined
def scan(
    outline: Outline, x: Array, half: Array | None, reach: float, seen: Array, visibility: Array
) -> None:
    """Fill `visibility`, (LEVELS, 3, WEDGES), for all points within ±half of x, a free box, or x.

    In the 2**level wedges from w on, a move shorter than visibility[level, FREE, w] touches
    nothing, and one longer than visibility[level, TARGET or UNSAFE, w] surely touches that first.
    `seen`, (4, 2, WEDGES), is scratch.
    """
    flat = seen.reshape(-1)
    for i in range(len(flat)):
        flat[i] = np.inf
    if half is not None:  # known when compiling, so the other case is left out
        _see_from_box(outline, x, half, reach + math.hypot(half[0], half[1]), seen)
    else:
        _see_from_point(outline, x, reach, seen)
    for w in range(WEDGES):
        near_win = seen[TARGET, NEAR, w] * (1 - MARGIN)
        near_fail = min(seen[UNSAFE, NEAR, w], seen[SAFE, NEAR, w]) * (1 - MARGIN)
        win, fail = seen[TARGET, FAR, w] * (1 + MARGIN), seen[UNSAFE, FAR, w] * (1 + MARGIN)
        visibility[0, FREE, w] = min(near_win, near_fail)
        visibility[0, TARGET, w] = win if win < near_fail else np.inf
        visibility[0, UNSAFE, w] = fail if fail < near_win else np.inf
    for level in range(1, LEVELS):
        below, run = visibility[level - 1], 1 << (level - 1)
        for w in range(WEDGES):
            v = np.uint64(w + run if w + run < WEDGES else w + run - WEDGES)
            visibility[level, FREE, w] = min(below[FREE, w], below[FREE, v])
            visibility[level, TARGET, w] = max(below[TARGET, w], below[TARGET, v])
            visibility[level, UNSAFE, w] = max(below[UNSAFE, w], below[UNSAFE, v])


@inlined
def _see_from_point(outline: Outline, x: Array, reach: float, seen: Array) -> None:
    for i in range(len(outline.edges)):
        e = outline.edges[i]
        ax, ay, bx, by = e[0] - x[0], e[1] - x[1], e[2] - x[0], e[3] - x[1]
        if max(min(ax, bx), min(ay, by), -max(ax, bx), -max(ay, by)) <= reach:
            _see_edge(outline.rays, ax, ay, bx, by, seen[int(e[4])])
    for i in range(len(outline.circles)):
        c = outline.circles[i]
        if math.hypot(c[0] - x[0], c[1] - x[1]) - c[2] <= reach:
            _see_circle(outline.rays, c[0] - x[0], c[1] - x[1], c[2], seen[int(c[3])])


@compiled
def _see_from_box(outline: Outline, x: Array, half: Array, reach: float, seen: Array) -> None:
    """The nearest that any point of the box sees a boundary, and the furthest.

    The first is the distance from x to the boundary swept by the box. The points from which a move
    crosses one edge are a convex set, so for the second the box's corners decide.
    """
    one, far, radius = seen[FREE], np.empty(WEDGES), math.hypot(half[0], half[1])
    for i in range(len(outline.edges)):
        e = outline.edges[i]
        ax, ay, bx, by, role = e[0] - x[0], e[1] - x[1], e[2] - x[0], e[3] - x[1], int(e[4])
        if max(min(ax, bx), min(ay, by), -max(ax, bx), -max(ay, by)) > reach:
            continue
        far[:] = 0
        for line in range(12):  # the edge from each corner, then the box round each of its ends
            c, d = CORNERS[line % 4], CORNERS[(line + (line >= 4)) % 4]
            px, py = (ax, ay) if line < 8 else (bx, by)
            qx, qy = (ax, ay) if 4 <= line < 8 else (bx, by)
            px, py, qx, qy = (
                px + c[0] * half[0],
                py + c[1] * half[1],
                qx + d[0] * half[0],
                qy + d[1] * half[1],
            )
            one[:] = np.inf
            _see_edge(outline.rays, px, py, qx, qy, one)
            for w in range(WEDGES):
                seen[role, NEAR, w] = min(seen[role, NEAR, w], one[NEAR, w])
                far[w] = max(far[w], one[FAR, w]) if line < 4 else far[w]
        for w in range(WEDGES):
            seen[role, FAR, w] = min(seen[role, FAR, w], far[w])
    for i in range(len(outline.circles)):
        circle = outline.circles[i]
        cx, cy, role = circle[0] - x[0], circle[1] - x[1], int(circle[3])
        outside = math.hypot(cx, cy) - circle[2]
        if outside <= radius:
            for w in range(WEDGES):
                seen[role, NEAR, w] = min(seen[role, NEAR, w], max(-outside - radius, 0.0))
        elif outside <= reach:
            for side in range(2 if circle[2] > radius else 1):  # the grown circle, and the shrunk
                one[:] = np.inf
                _see_circle(outline.rays, cx, cy, circle[2] + radius * (1 - 2 * side), one)
                for w in range(WEDGES):
                    seen[role, side, w] = min(seen[role, side, w], one[side, w])


@inlined
def _see_edge(rays: Array, ax: float, ay: float, bx: float, by: float, seen: Array) -> None:
    if ax * by < ay * bx:
        ax, ay, bx, by = bx, by, ax, ay
    dx, dy, area = bx - ax, by - ay, ax * by - ay * bx
    t = min(max(-(ax * dx + ay * dy) / max(dx * dx + dy * dy, 1e-300), 0.0), 1.0)
    closest = math.hypot(ax + t * dx, ay + t * dy)
    start = math.atan2(ay, ax)
    span = math.atan2(abs(area), ax * bx + ay * by) if closest > 1e-9 else 2 * math.pi
    begin, end = _fringe(start, span, closest, seen)
    for w in range(begin, end):
        p, q = rays[w % WEDGES], rays[(w + 1) % WEDGES]
        _note(seen, w, area / (p[0] * dy - p[1] * dx), area / (q[0] * dy - q[1] * dx))


@inlined
def _see_circle(rays: Array, cx: float, cy: float, radius: float, seen: Array) -> None:
    distance, middle = math.hypot(cx, cy), math.atan2(cy, cx)
    half = math.asin(radius / distance) if distance > radius + 1e-9 else math.pi
    begin, end = _fringe(middle - half, 2 * half, abs(distance - radius), seen)
    _fringe(middle, 0.0, abs(distance - radius), seen)
    tangent = distance**2 - radius**2
    for w in range(begin, end):
        p, q = rays[w % WEDGES], rays[(w + 1) % WEDGES]
        a, b = p[0] * cx + p[1] * cy, q[0] * cx + q[1] * cy
        _note(seen, w, a - math.sqrt(a * a - tangent), b - math.sqrt(b * b - tangent))


@inlined
def _fringe(start: float, span: float, closest: float, seen: Array) -> tuple[int, int]:
    """Mark the wedges that a boundary covers in part, and return those that it spans."""
    first, last = start / WEDGE, (start + span) / WEDGE
    begin, end = math.ceil(first + 1e-3), math.floor(last - 1e-3)
    if span > math.pi:  # x is on the boundary or inside it: no direction is sure
        begin = end
    for w in range(math.floor(first - 1e-3), begin):
        seen[NEAR, w % WEDGES] = min(seen[NEAR, w % WEDGES], closest)
    for w in range(end, math.floor(last + 1e-3) + 1):
        seen[NEAR, w % WEDGES] = min(seen[NEAR, w % WEDGES], closest)
    return begin, end


@inlined
def _note(seen: Array, w: int, a: float, b: float) -> None:
    seen[NEAR, w % WEDGES] = min(seen[NEAR, w % WEDGES], a, b)
    seen[FAR, w % WEDGES] = min(seen[FAR, w % WEDGES], max(a, b))
