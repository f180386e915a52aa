"""Exact tests of points and segments against shapes, compiled.

Shapes are closed sets, the bounds include their edge, and failure wins a tie with the target.
A segment runs from p to q, both (axes,), and a *fraction* t names its point p + t·(q − p). A shape
that moves is tested as if it stood still, by subtracting its own move from the segment's.
"""

import math
from typing import NamedTuple

from jcc_dist.jit import compiled, inlined
from jcc_dist.numeric import Array
from jcc_dist.problem.specification import FREE, TARGET, UNSAFE

SAFE = 3  # a shape's role, beside TARGET and UNSAFE
# The kinds of shape.
BOX = 0
BALL = 1
POLYGON = 2
_JUST = 1e-12  # a fraction that is just enough to step over a crossing, whatever its rounding
NEVER = math.inf  # the fraction of something that does not happen


class Geometry(NamedTuple):
    """A world as flat arrays.

    Nothing here wraps round a periodic axis. `shapes.repeated` copies the shapes by whole periods
    instead, so a point must lie within the reach of those copies.
    """

    bounds: Array  # (2, axes), infinite on periodic axes
    kind: Array  # (shapes,) BOX, BALL or POLYGON
    role: Array  # (shapes,) TARGET, UNSAFE or SAFE; for a task's regions, the region's number
    axes: Array  # (shapes,) how many leading axes a shape constrains
    low: Array  # (shapes, axes) bounding boxes
    high: Array
    velocity: Array  # (shapes, axes) how far each moves while a segment is travelled
    first: Array  # (shapes + 1,) each polygon's range in `vertices`
    vertices: Array  # (vertices, 2), the first repeated at the end
    blocked: Array  # (x, y) pixels of a map; empty without one
    frame: Array  # the map's origin x and y, its pixel size, and the cosine and sine of its yaw
    fenced: bool  # whether there are SAFE shapes, outside all of which is failure


@inlined
def contains(world: Geometry, i: int, p: Array, q: Array, t: float) -> bool:
    """Whether shape i holds the point at fraction t of the way from p to q."""
    squared_distance = 0.0  # from the centre of the bounding box
    for axis in range(world.axes[i]):
        x = p[axis] + t * (q[axis] - p[axis] - world.velocity[i, axis])
        if x < world.low[i, axis] or x > world.high[i, axis]:
            return False
        squared_distance += (x - (world.low[i, axis] + world.high[i, axis]) / 2) ** 2
    if world.kind[i] == BOX:
        return True
    if world.kind[i] == BALL:
        return squared_distance <= ((world.high[i, 0] - world.low[i, 0]) / 2) ** 2
    x = p[0] + t * (q[0] - p[0] - world.velocity[i, 0])
    y = p[1] + t * (q[1] - p[1] - world.velocity[i, 1])
    # A polygon holds the point if a ray to the right crosses an odd number of its edges.
    inside = False
    for v in range(world.first[i], world.first[i + 1] - 1):
        ax = world.vertices[v, 0] - x
        ay = world.vertices[v, 1] - y
        bx = world.vertices[v + 1, 0] - x
        by = world.vertices[v + 1, 1] - y
        side = ax * by - ay * bx
        if side == 0 and ax * bx + ay * by <= 0:  # on the edge itself
            return True
        if (ay > 0) != (by > 0) and (side > 0) == (by > ay):
            inside = not inside
    return inside


@inlined
def _box_span(
    low: Array, high: Array, velocity: Array, axes: int, p: Array, q: Array
) -> tuple[float, float]:
    """The fractions at which the line through p and q enters and leaves a moving box.

    If it misses the box, the first is above the second.
    """
    enter = -NEVER
    leave = NEVER
    for axis in range(axes):
        move = q[axis] - p[axis] - velocity[axis]
        if move != 0:
            at_low = (low[axis] - p[axis]) / move
            at_high = (high[axis] - p[axis]) / move
            enter = max(enter, min(at_low, at_high))
            leave = min(leave, max(at_low, at_high))
        elif not low[axis] <= p[axis] <= high[axis]:
            return NEVER, -NEVER
    return enter, leave


@inlined
def _crossing(world: Geometry, i: int, p: Array, q: Array, after: float) -> float:
    """The first fraction above `after` at which the segment may meet shape i's boundary."""
    for axis in range(world.axes[i]):
        end = q[axis] - world.velocity[i, axis]
        if max(p[axis], end) < world.low[i, axis] or min(p[axis], end) > world.high[i, axis]:
            return NEVER
    if world.kind[i] == POLYGON:
        dx = q[0] - p[0] - world.velocity[i, 0]
        dy = q[1] - p[1] - world.velocity[i, 1]
        best = NEVER
        for v in range(world.first[i], world.first[i + 1] - 1):
            ax = world.vertices[v, 0] - p[0]
            ay = world.vertices[v, 1] - p[1]
            bx = world.vertices[v + 1, 0] - p[0]
            by = world.vertices[v + 1, 1] - p[1]
            # A vertex's side is computed alike for both its edges, so no line slips between.
            side_a = dx * ay - dy * ax
            side_b = dx * by - dy * bx
            if side_a * side_b <= 0 and side_a != side_b:
                t = (ax * by - ay * bx) / (side_b - side_a)
                if after < t < best:
                    best = t
        return best
    if world.kind[i] == BOX:
        enter, leave = _box_span(
            world.low[i], world.high[i], world.velocity[i], world.axes[i], p, q
        )
    else:
        # The ball's boundary is where ‖offset + t·move‖² − radius² = a·t² + 2b·t + c is 0.
        a = 0.0
        b = 0.0
        c = -(((world.high[i, 0] - world.low[i, 0]) / 2) ** 2)
        for axis in range(world.axes[i]):
            move = q[axis] - p[axis] - world.velocity[i, axis]
            offset = p[axis] - (world.low[i, axis] + world.high[i, axis]) / 2
            a = a + move * move
            b = b + move * offset
            c = c + offset * offset
        if a == 0 or b * b < a * c:
            return NEVER
        root = math.sqrt(b * b - a * c)
        enter = (-b - root) / a
        leave = (-b + root) / a
    if enter > leave or leave <= after:
        return NEVER
    return enter if enter > after else leave


@inlined
def _within_fence(world: Geometry, p: Array, q: Array, t: float) -> bool:
    """Whether any safe shape holds the point at fraction t."""
    for i in range(len(world.kind)):
        if world.role[i] == SAFE and contains(world, i, p, q, t):
            return True
    return False


@inlined
def _fence_exit(world: Geometry, p: Array, q: Array) -> float:
    """The fraction at which the segment first leaves the union of the safe shapes.

    Between two crossings of their boundaries nothing changes, so the midpoint tells for the piece.
    """
    t = 0.0
    while t < 1:
        following = 1.0
        for i in range(len(world.kind)):
            if world.role[i] == SAFE:
                following = min(following, _crossing(world, i, p, q, t + _JUST))
        if not _within_fence(world, p, q, (t + following) / 2):
            return t
        t = following
    return NEVER


@inlined
def _on_map(world: Geometry, x: float, y: float) -> tuple[float, float]:
    """The coordinates of a point along the map's own axes, in pixels."""
    x = x - world.frame[0]
    y = y - world.frame[1]
    cos = world.frame[3]
    sin = world.frame[4]
    return (cos * x + sin * y) / world.frame[2], (cos * y - sin * x) / world.frame[2]


@inlined
def _pixel(world: Geometry, x: float, y: float) -> tuple[int, int]:
    """The pixel nearest to a point on the map's axes."""
    width, height = world.blocked.shape
    return int(min(max(x, 0.0), width - 1.0)), int(min(max(y, 0.0), height - 1.0))


@inlined
def _map_hit(world: Geometry, p: Array, q: Array) -> float:
    """The fraction at which the segment first enters a blocked pixel. It walks pixel by pixel."""
    x, y = _on_map(world, p[0], p[1])
    to_x, to_y = _on_map(world, q[0], q[1])
    i, j = _pixel(world, x, y)
    dx = to_x - x
    dy = to_y - y
    t = 0.0
    while t <= 1 and 0 <= i < world.blocked.shape[0] and 0 <= j < world.blocked.shape[1]:
        if world.blocked[i, j]:
            return t
        # The next edge along x is at i + 1 when moving right, and at i when moving left.
        tx = (i + (dx > 0) - x) / dx if dx else NEVER
        ty = (j + (dy > 0) - y) / dy if dy else NEVER
        if tx < ty:
            i = i + (1 if dx > 0 else -1)
            t = tx
        else:
            j = j + (1 if dy > 0 else -1)
            t = ty
    return NEVER


@inlined
def point_event(world: Geometry, p: Array) -> int:
    """FREE, TARGET or UNSAFE: what the point p lies in."""
    for axis in range(len(p)):
        if not world.bounds[0, axis] <= p[axis] <= world.bounds[1, axis]:
            return UNSAFE
    if world.blocked.size:
        x, y = _on_map(world, p[0], p[1])
        if world.blocked[_pixel(world, x, y)]:
            return UNSAFE
    event = FREE
    for i in range(len(world.kind)):
        if world.role[i] != SAFE and contains(world, i, p, p, 0.0):
            event = max(event, world.role[i])  # FREE < TARGET < UNSAFE
    return UNSAFE if world.fenced and not _within_fence(world, p, p, 0.0) else event


@inlined
def point_letter(regions: Geometry, p: Array) -> int:
    """The point's letter for a task: bit i is set if it lies in a shape whose role is i."""
    letter = 0
    for i in range(len(regions.kind)):
        if contains(regions, i, p, p, 0.0):
            letter |= 1 << regions.role[i]
    return letter


@inlined
def segment_event(world: Geometry, p: Array, q: Array) -> tuple[int, float]:
    """The first event on the segment from a free point p to q, and its fraction; else (FREE, 1)."""
    fail = NEVER
    win = NEVER
    for axis in range(len(p)):
        edge = min(max(q[axis], world.bounds[0, axis]), world.bounds[1, axis])
        if edge != q[axis]:
            fail = min(fail, (edge - p[axis]) / (q[axis] - p[axis]))
    for i in range(len(world.kind)):
        if world.role[i] == UNSAFE:
            fail = min(fail, _crossing(world, i, p, q, -_JUST))
        elif world.role[i] == TARGET:
            win = min(win, _crossing(world, i, p, q, -_JUST))
    if world.fenced:
        fail = min(fail, _fence_exit(world, p, q))
    if world.blocked.size:
        fail = min(fail, _map_hit(world, p, q))
    if min(fail, win) > 1:
        return FREE, 1.0
    return (UNSAFE, fail) if fail <= win else (TARGET, win)


@inlined
def near_boundary(world: Geometry, low: Array, high: Array, targets: bool) -> bool:
    """Whether a boundary may pass through the box from `low` to `high`.

    True may be a false alarm, but False is certain. The boundary of a target counts only if
    `targets` is set. The shapes must stand still.
    """
    for axis in range(len(low)):
        if low[axis] < world.bounds[0, axis] or high[axis] > world.bounds[1, axis]:
            return True
    for i in range(len(world.kind)):
        if (targets or world.role[i] != TARGET) and _shape_cuts(world, i, low, high):
            return True
    return world.blocked.size > 0 and _map_cuts(world, low, high)


@inlined
def _map_cuts(world: Geometry, low: Array, high: Array) -> bool:
    """Whether the pixels differ within a box on the map's axes that holds the given one."""
    ax, ay = _on_map(world, low[0], low[1])
    bx, by = _on_map(world, high[0], high[1])
    cx, cy = _on_map(world, low[0], high[1])
    dx, dy = _on_map(world, high[0], low[1])
    left, bottom = _pixel(world, min(ax, bx, cx, dx), min(ay, by, cy, dy))
    right, top = _pixel(world, max(ax, bx, cx, dx), max(ay, by, cy, dy))
    for i in range(left, right + 1):
        for j in range(bottom, top + 1):
            if world.blocked[i, j] != world.blocked[left, bottom]:
                return True
    return False


@inlined
def _shape_cuts(world: Geometry, i: int, low: Array, high: Array) -> bool:
    """Whether the boundary of shape i may pass through the box."""
    nearest = 0.0  # the squared distances of the box's points from the shape's centre
    farthest = 0.0
    enclosed = True  # whether the shape's bounding box holds the box
    for axis in range(world.axes[i]):
        if high[axis] < world.low[i, axis] or low[axis] > world.high[i, axis]:
            return False
        enclosed &= world.low[i, axis] <= low[axis] and high[axis] <= world.high[i, axis]
        centre = (world.low[i, axis] + world.high[i, axis]) / 2
        nearest += max(low[axis] - centre, centre - high[axis], 0.0) ** 2
        farthest += max(centre - low[axis], high[axis] - centre) ** 2
    if world.kind[i] == BOX:
        return not enclosed
    if world.kind[i] == BALL:
        return nearest <= ((world.high[i, 0] - world.low[i, 0]) / 2) ** 2 <= farthest
    for v in range(world.first[i], world.first[i + 1] - 1):
        enter, leave = _box_span(
            low, high, world.velocity[i], 2, world.vertices[v], world.vertices[v + 1]
        )
        if max(enter, 0.0) <= min(leave, 1.0):
            return True
    return False


@compiled
def point_events(world: Geometry, points: Array, events: Array) -> None:
    """Fill `events`, (n,), with `point_event` for each row of `points`."""
    for n in range(len(points)):
        events[n] = point_event(world, points[n])


@compiled
def segment_events(world: Geometry, p: Array, q: Array, events: Array, fractions: Array) -> None:
    """Fill `events` and `fractions`, both (n,), with `segment_event` for each row of p and q."""
    for n in range(len(p)):
        events[n], fractions[n] = segment_event(world, p[n], q[n])


@compiled
def near_boundaries(world: Geometry, low: Array, high: Array, targets: bool, near: Array) -> None:
    """Fill `near`, (n,), with `near_boundary` for each row of `low` and `high`."""
    for n in range(len(low)):
        near[n] = near_boundary(world, low[n], high[n], targets)
