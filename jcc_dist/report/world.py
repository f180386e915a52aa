"""A world seen on its first two axes."""

from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Circle, Patch, Polygon, Rectangle
from matplotlib.transforms import Affine2D

from jcc_dist.job.schema import Shape
from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.continuous.shapes import bounding_box
from jcc_dist.problem.specification import UNSAFE
from jcc_dist.report import INK, TARGET

PIXELS = 500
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


def draw_world(ax: Any, problem: ContinuousProblem) -> None:
    world, extent = problem.world, problem.world.bounds[:2].ravel()
    unsafe = problem.event_at(plane_points(problem, PIXELS)).reshape(PIXELS, PIXELS) == UNSAFE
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
    ax.plot(
        *problem.start[:2], "*", color="white", markeredgecolor="black", markersize=13, zorder=5
    )
    spans = np.diff(world.bounds[:2]).ravel()
    ax.set(xlim=extent[:2], ylim=extent[2:], xlabel="x0", ylabel="x1")
    ax.set_aspect("equal" if 0.2 < spans[0] / spans[1] < 5 else "auto")
    ax.spines[:].set_visible(True)


def extents(shape: Shape, bounds: Array) -> Array:
    """The shape's range on each axis, cut off out of sight."""
    _, box = bounding_box(shape)
    span = np.diff(bounds)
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
