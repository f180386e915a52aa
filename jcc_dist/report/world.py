"""A world seen on its first two axes."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Circle, Patch, Polygon, Rectangle
from matplotlib.patheffects import withStroke
from matplotlib.transforms import Affine2D

from jcc_dist.job.schema import Shape
from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.continuous.shapes import bounding_box, changes, is_there, placed
from jcc_dist.problem.continuous.system import state_labels
from jcc_dist.problem.continuous.world import World
from jcc_dist.problem.specification import UNSAFE
from jcc_dist.report import INK, SAFE, TARGET, literal

PIXELS = 500
REGION_COLOURS = (TARGET, "#E69F00", "#CC79A7", "#56B4E9", "#8C6D31", "#6A51A3")
TARGET_LOOK: dict[str, Any] = {"facecolor": (TARGET, 0.15), "edgecolor": TARGET, "hatch": "//"}


def plane_size(problem: ContinuousProblem, width: float) -> tuple[float, float]:
    """A panel's size that suits the world's."""
    spans = np.diff(problem.world.bounds[:2]).ravel()
    return width, width * float(np.clip(spans[1] / spans[0], 0.45, 1.2))


def plane_points(problem: ContinuousProblem, count: int) -> Array:
    """(count², axes) over the first two axes, row by row upward, through the start."""
    x = np.tile(problem.start, (count * count, 1))
    ticks = [
        low + (high - low) * (np.arange(count) + 0.5) / count
        for low, high in problem.world.bounds[:2]
    ]
    x[:, :2] = np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, 2)
    return x


def draw_world(ax: Any, problem: ContinuousProblem, steps: Sequence[int] = (0,)) -> None:
    """Shapes that move are drawn at each of `steps`."""
    world, extent = problem.world.still, problem.world.bounds[:2].ravel()
    unsafe = world.event_at(plane_points(problem, PIXELS)).reshape(PIXELS, PIXELS) == UNSAFE
    shades = ListedColormap(["none", "#c4c4c4"])
    look = {"cmap": shades, "vmin": 0, "vmax": 1, "origin": "lower", "zorder": 1}
    ax.imshow(unsafe, extent=extent, interpolation="nearest", **look)
    if (raster := world.raster) is not None:  # pixel by pixel, or thin walls would drop out
        size = np.multiply(raster.blocked.shape, raster.resolution)
        edges = np.c_[raster.origin, size + raster.origin]
        turned = Affine2D().rotate_around(*raster.origin, raster.yaw) + ax.transData
        ax.imshow(raster.blocked.T, extent=edges.ravel(), transform=turned, **look)
    for shape in world.copies(world.unsafe):
        ax.add_patch(_patch(shape, world.bounds, fill=False, edgecolor=INK, linewidth=0.8))
    for shape in world.copies(world.target):
        ax.add_patch(_patch(shape, world.bounds, **TARGET_LOOK))
    for name, shapes, look in named_shapes(problem.world):
        for shape in shapes:
            _draw_named(ax, world, shape, name, steps, look)
    if problem.start_box is not None:
        for box in world.copies([Shape(box=problem.start_box.tolist())]):
            ax.add_patch(_patch(box, world.bounds, fill=False, edgecolor="black", linestyle=":"))
    ax.plot(
        *problem.start[:2], "*", color="white", markeredgecolor="black", markersize=13, zorder=5
    )
    across, up = map(literal, state_labels(problem.system, len(world.bounds))[:2])
    spans = np.diff(world.bounds[:2]).ravel()
    ax.set(xlim=extent[:2], ylim=extent[2:], xlabel=across, ylabel=up)
    ax.set_aspect("equal" if 0.2 < spans[0] / spans[1] < 5 else "auto")
    ax.spines[:].set_visible(True)


def named_shapes(world: World) -> list[tuple[str, Sequence[Shape], dict[str, Any]]]:
    """The regions, and under no name the shapes that change, each with its look."""
    looks = [
        (name, shapes, {"facecolor": (colour, 0.2), "edgecolor": colour})
        for (name, shapes), colour in zip(world.regions.items(), cycle(REGION_COLOURS))
    ]
    fence = world.safe if any(map(changes, world.safe)) else ()
    return [
        *looks,
        ("", list(filter(changes, world.unsafe)), {"facecolor": (INK, 0.15), "edgecolor": INK}),
        ("", list(filter(changes, world.target)), TARGET_LOOK),
        ("safe", fence, {"facecolor": "none", "edgecolor": SAFE}),
    ]


def write_on(ax: Any, place: Sequence[float], text: str) -> None:
    halo = [withStroke(linewidth=2.5, foreground="white")]
    look = {"ha": "center", "va": "center", "fontsize": 8, "zorder": 6, "clip_on": True}
    ax.text(*place, text, path_effects=halo, **look)


def _draw_named(
    ax: Any, world: World, shape: Shape, name: str, steps: Sequence[int], look: dict[str, Any]
) -> None:
    """With its name, and with the steps at which it is there."""
    there = [k for k in steps if is_there(shape, k)]
    if len(steps) == 1:
        times = dict.fromkeys(there, "")
    elif any(shape.velocity or ()):
        times = {k: f"k = {k}" for k in there or (shape.steps or ())[:1]}
    else:
        times = {0: "k = {} to {}".format(*shape.steps) if shape.steps else ""}
    for k, when in times.items():
        for copy in world.copies([placed(shape, k)]):
            ax.add_patch(_patch(copy, world.bounds, linestyle="--" if when else "-", **look))
            seen = extents(copy, world.bounds)[:2].clip(*world.bounds[:2].T[:, :, None])
            if np.diff(seen).all():
                write_on(ax, _label_place(seen, world.bounds), f"{literal(name)}\n{when}".strip())


def _label_place(box: Array, bounds: Array) -> tuple[float, float]:
    """In the middle or, for a box that is too thin to hold a line, just above."""
    line, (x, y) = 0.03 * np.ptp(bounds[1]), box.mean(axis=1)
    thin = np.ptp(box[1]) < 2 * line and box[1, 1] + line < bounds[1, 1]
    return x, box[1, 1] + line / 2 if thin else y


def extents(shape: Shape, bounds: Array, cut: bool = True) -> Array:
    """The shape's range on each axis, by default cut off out of sight."""
    _, box = bounding_box(shape)
    span = np.diff(bounds) if cut else np.inf
    return np.r_[box, bounds[len(box) :]].clip(bounds[:, :1] - span, bounds[:, 1:] + span)


def _patch(shape: Shape, bounds: Array, **look: Any) -> Patch:
    if shape.polygon:
        return Polygon(shape.polygon, zorder=2, **look)
    if shape.ball and len(shape.ball.center) > 1:
        return Circle(
            (shape.ball.center[0], shape.ball.center[1]), shape.ball.radius, zorder=2, **look
        )
    (left, right), (bottom, top) = extents(shape, bounds)[:2]
    return Rectangle((left, bottom), right - left, top - bottom, zorder=2, **look)
