"""Simulated episodes: as paths over the world, or as each axis against the step."""

import math
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from jcc_dist.job.schema import Shape
from jcc_dist.numeric import Array
from jcc_dist.policy.simulation import Episodes
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.continuous.shapes import placed
from jcc_dist.problem.continuous.system import state_labels
from jcc_dist.problem.tables.problem import TableProblem
from jcc_dist.report import GREY, SAFE, UNSAFE, literal, new_figure, occupancy, progress
from jcc_dist.report.world import (
    TARGET_LOOK,
    draw_world,
    extents,
    named_shapes,
    plane_size,
    write_on,
)

# So that a figure stays legible.
MAX_PATHS = 200
MAX_AXES = 8
MAX_ROWS = 3  # of panels, with one axis in each
MAX_MOMENTS = 4  # after step 0, at which moving shapes are drawn
MAX_TURNS = 50  # of a shape that moves round a periodic axis


def draw(name: str, problem: ContinuousProblem | TableProblem, episodes: Episodes) -> Figure:
    """The recorded episodes, in the kind of figure that suits the problem."""
    title = f"{literal(name)}: {episodes.safety:.1%} safe"
    if episodes.scenarios:
        title += " at worst"
    if isinstance(problem, TableProblem):
        return occupancy.draw(title, problem, episodes)
    world = problem.world
    task = problem.task
    axes = len(problem.start)
    spatial = world.ends_at_target or world.unsafe or world.regions or world.raster is not None
    legend_height = 0.8 if task else 0.0
    if axes == 2 or (axes > 2 and spatial):
        width, height = plane_size(problem, 5.5)
        figure, panels = new_figure(width, height + 0.5 + legend_height)
        draw_plane(panels[0], problem, episodes)
    else:
        count = min(axes, MAX_AXES)
        columns = math.ceil(count / MAX_ROWS)
        rows = math.ceil(count / columns)
        height = 1.8 + 1.5 * rows + legend_height
        figure, panels = new_figure(2.5 + 4 * columns, height, rows, columns)
        for axis, panel in enumerate(panels[:count]):
            _draw_over_time(panel, problem, episodes, axis)
        for panel in panels[count:]:
            panel.remove()
    panels[0].set_title(title, loc="left")
    if task:
        colours = progress.colours_of(progress.statuses_of(task, episodes), episodes)
        progress.add_legend(figure, task, colours)
    else:
        add_legend(panels[0])
    return figure


def draw_plane(ax: Any, problem: ContinuousProblem, episodes: Episodes) -> None:
    """The world on its first two axes, and the episodes' paths over it."""
    last = min(int(np.quantile(episodes.steps, 0.9)), episodes.states.shape[1] - 1)
    moments = range(0, last + 1, max(1, math.ceil(last / MAX_MOMENTS)))
    draw_world(ax, problem, moments)
    _draw_paths(ax, problem, episodes, episodes.states[:, :, :2], _periods(problem)[:2])
    if problem.world.changing or problem.world.regions_change:
        for k in moments[1:]:
            _mark_typical_state(ax, episodes, k)


def _mark_typical_state(ax: Any, episodes: Episodes, k: int) -> None:
    """Write k where a typical episode is at that step, to compare with the moving shapes."""
    running = episodes.steps[: len(episodes.states)] >= k
    points = episodes.states[running, k, :2]
    if not len(points):
        return
    x, y = points[abs(points - np.median(points, axis=0)).sum(axis=1).argmin()]
    ring = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "linewidth": 0.6}
    ax.text(x, y, k, ha="center", va="center", fontsize=7, bbox=ring, zorder=7)


def add_legend(ax: Any) -> None:
    """Explain the lines of safe and unsafe episodes above the panel."""
    handles = [
        Line2D([], [], color=SAFE, label="safe"),
        Line2D([], [], color=UNSAFE, linestyle="--", marker="x", label="unsafe"),
    ]
    ax.legend(
        handles=handles,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=2,
        frameon=False,
        borderaxespad=0,
    )


def _periods(problem: ContinuousProblem) -> Array:
    """The period of each axis, which is infinite if it does not wrap round."""
    return np.where(problem.world.periodic, np.diff(problem.world.bounds).ravel(), np.inf)


def _draw_paths(
    ax: Any, problem: ContinuousProblem, episodes: Episodes, points: Array, periods: Array
) -> None:
    """Draw `points`, (recorded, steps, 2), and mark where unsafe episodes end.

    Paths are coloured by their outcome or, with a task, by the status in which each move is made.
    """
    task = problem.task
    statuses = np.zeros(points.shape[:2], int)
    status_colours = {}
    if task:
        statuses = progress.statuses_of(task, episodes)
        status_colours = progress.colours_of(statuses, episodes)
    for safe, outcome_colour, style in ((True, SAFE, "solid"), (False, UNSAFE, "dashed")):
        chosen = np.flatnonzero(episodes.safe[: min(MAX_PATHS, len(points))] == safe)
        lines: list[Array] = []
        colours: list[str] = []
        for i in chosen:
            last = episodes.steps[i]
            status_changes = np.flatnonzero(np.diff(statuses[i, :last])) + 1
            for begin, end in pairwise([0, *status_changes, last]):
                pieces = _cut_at_seams(points[i, begin : end + 1], periods)
                colour = status_colours.get(statuses[i, begin], GREY) if task else outcome_colour
                lines += pieces
                colours += [colour] * len(pieces)
        look: dict[str, Any] = {"colors": colours, "linestyles": style, "linewidths": 0.6}
        ax.add_collection(LineCollection(lines, alpha=0.45, zorder=3, **look))
        if not safe and len(chosen):
            x, y = points[chosen, episodes.steps[chosen]].T
            ax.plot(x, y, "x", color=outcome_colour, markersize=4.5, zorder=4)


def _cut_at_seams(path: Array, periods: Array) -> list[Array]:
    """The path's pieces between the moves that wrap round. Such a move is drawn at both ends."""
    moves = np.diff(path, axis=0)
    shifts = np.where(abs(moves) > periods / 2, np.copysign(periods, moves), 0)
    cuts = np.flatnonzero(shifts.any(axis=1))
    pieces = np.split(path, cuts + 1)
    for i in cuts:
        leaving = np.array([path[i], path[i + 1] - shifts[i]])
        arriving = np.array([path[i] + shifts[i], path[i + 1]])
        pieces += [leaving, arriving]
    return pieces


def _draw_over_time(ax: Any, problem: ContinuousProblem, episodes: Episodes, axis: int) -> None:
    """One axis of the episodes against the step, with the world's shapes as bands."""
    values = episodes.states[:, :, axis]
    last = values.shape[1] - 1
    steps = np.broadcast_to(np.arange(last + 1), values.shape)
    periods = np.array([np.inf, _periods(problem)[axis]])
    _draw_paths(ax, problem, episodes, np.stack([steps, values], axis=-1), periods)

    world = problem.world.still
    low, high = world.bounds[axis]
    margin = 0.0 if world.periodic[axis] else 0.08 * (high - low)
    unsafe = [] if world.periodic[axis] else [(low - margin, low), (high, high + margin)]
    if len(world.bounds) == 1:  # with more axes, a shape's range on one is not all unsafe
        unsafe += [extents(shape, world.bounds)[0] for shape in world.copies(world.unsafe)]
    for bottom, top in unsafe:
        ax.axhspan(bottom, top, color=GREY, linewidth=0)

    targets = [extents(shape, world.bounds)[axis] for shape in world.copies(world.target)]
    when = (0, last) if world.ends_at_target else (0.985 * last, 1.015 * last)
    for bottom, top in np.unique(targets, axis=0):
        ax.fill_between(when, bottom, top, zorder=2, **TARGET_LOOK)
    for name, shapes, look in named_shapes(problem.world):
        for shape in shapes:
            _draw_band(ax, problem, shape, axis, name, look)

    label = literal(state_labels(problem.system, len(world.bounds))[axis])
    right = 1.02 * max(last, 1)  # every episode may be over at its start
    ax.set(xlim=(0, right), ylim=(low - margin, high + margin), xlabel="step", ylabel=label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))


def _draw_band(
    ax: Any, problem: ContinuousProblem, shape: Shape, axis: int, name: str, look: dict[str, Any]
) -> None:
    """Shade a shape's range on one axis against the step, for as long as it is there."""
    world = problem.world
    horizon = problem.spec.horizon
    first, last = shape.steps or (0, horizon)
    if first > horizon:
        return
    times = np.array([first - 0.2, min(last, horizon) + 0.2])
    edges = np.array([extents(placed(shape, t), world.bounds, cut=False)[axis] for t in times])
    low, high = world.bounds[axis]
    span = high - low
    turns = range(1)
    if world.periodic[axis] and np.isfinite(edges).all():
        turns = range(
            math.floor((low - edges.max()) / span), math.floor((low - edges.min()) / span) + 2
        )
    for turn in turns[:MAX_TURNS]:
        band = np.nan_to_num(edges + turn * span, neginf=2 * low - high, posinf=2 * high - low)
        ax.fill_between(times, band[:, 0], band[:, 1], zorder=2, **look)
        bottom, top = band.mean(axis=0).clip(low, high)
        if name and bottom != top:
            write_on(ax, (times.mean(), (bottom + top) / 2), literal(name))
