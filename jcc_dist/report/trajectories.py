"""Simulated episodes: over the world, over time, or as a table's occupancy."""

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
from jcc_dist.report import SAFE, UNSAFE, literal, new_figure, progress
from jcc_dist.report.world import (
    TARGET_LOOK,
    draw_world,
    extents,
    named_shapes,
    plane_size,
    write_on,
)

SHOWN, MOST_STATES, MOST_AXES, MOST_MOMENTS, MOST_TURNS = 200, 20, 8, 4, 50


def draw(name: str, problem: ContinuousProblem | TableProblem, episodes: Episodes) -> Figure:
    if isinstance(problem, TableProblem):
        return _occupancy(name, problem, episodes)
    world, axes = problem.world, len(problem.start)
    spatial = world.ends_at_target or world.unsafe or world.regions or world.raster is not None
    rows, legend = min(axes, MOST_AXES), 0.8 * bool(problem.task)
    if axes == 2 or (axes > 2 and spatial):
        width, height = plane_size(problem, 5.5)
        figure, panels = new_figure(width, height + 0.5 + legend)
        draw_plane(panels[0], problem, episodes)
    else:
        figure, panels = new_figure(6.5, 1.8 + 1.5 * rows + legend, rows)
        for axis, panel in enumerate(panels):
            _over_time(panel, problem, episodes, axis)
    panels[0].set_title(f"{literal(name)}: {episodes.safe.mean():.1%} safe", loc="left")
    if task := problem.task:
        colours = progress.colours_of(progress.statuses_of(task, episodes), episodes)
        progress.add_legend(figure, task, colours)
    else:
        add_legend(panels[0])
    return figure


def draw_plane(ax: Any, problem: ContinuousProblem, episodes: Episodes) -> None:
    last = min(int(np.quantile(episodes.steps, 0.9)), episodes.states.shape[1] - 1)
    steps = range(0, last + 1, max(1, -(-last // MOST_MOMENTS)))
    draw_world(ax, problem, steps)
    _paths(ax, problem, episodes, episodes.states[:, :, :2], _turns(problem)[:2])
    if problem.world.changing or problem.world.regions_change:
        for k in steps[1:]:  # where a typical episode was, to set beside the shapes
            if len(x := episodes.states[episodes.steps[: len(episodes.states)] >= k, k, :2]):
                typical = x[abs(x - np.median(x, axis=0)).sum(axis=1).argmin()]
                ring = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "linewidth": 0.6}
                ax.text(*typical, k, ha="center", va="center", fontsize=7, bbox=ring, zorder=7)


def add_legend(ax: Any) -> None:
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


def busiest(visited: Array) -> Array:
    """A table's most visited states, in the order in which episodes tend to meet them."""
    states, first, counts = np.unique(visited.T, return_index=True, return_counts=True)
    kept = np.argsort(-counts, kind="stable")[:MOST_STATES]
    return states[kept[np.argsort(first[kept])]]


def _turns(problem: ContinuousProblem) -> Array:
    return np.where(problem.world.periodic, np.diff(problem.world.bounds).ravel(), np.inf)


def _paths(
    ax: Any, problem: ContinuousProblem, episodes: Episodes, points: Array, turns: Array
) -> None:
    """Coloured by their outcome or, with a task, by the status in which each move is made."""
    if task := problem.task:
        statuses = progress.statuses_of(task, episodes)
        colours = progress.colours_of(statuses, episodes)
    for safe, colour, style in ((True, SAFE, "solid"), (False, UNSAFE, "dashed")):
        chosen = np.flatnonzero(episodes.safe[: min(SHOWN, len(points))] == safe)
        pieces: list[Array] = []
        shades: list[str] = []
        for i in chosen:
            last = episodes.steps[i]
            cuts = np.flatnonzero(np.diff(statuses[i, :last] if task else [])) + 1
            for begin, end in pairwise([0, *cuts, last]):
                pieces += _unwrapped(points[i, begin : end + 1], turns)
                shade = colours.get(statuses[i, begin], "#c4c4c4") if task else colour
                shades += [shade] * (len(pieces) - len(shades))
        look: dict[str, Any] = {"colors": shades, "linestyles": style, "linewidths": 0.6}
        ax.add_collection(LineCollection(pieces, alpha=0.45, zorder=3, **look))
        if not safe and len(chosen):
            ends = points[chosen, episodes.steps[chosen]]
            ax.plot(*ends.T, "x", color=colour, markersize=4.5, zorder=4)


def _unwrapped(path: Array, turns: Array) -> list[Array]:
    """Cut where a periodic axis wraps round. That move is drawn leaving, and arriving."""
    moves = np.diff(path, axis=0)
    shifts = np.where(abs(moves) > turns / 2, np.copysign(turns, moves), 0)
    cuts = np.flatnonzero(shifts.any(axis=1))
    across = [
        np.array(ends)
        for i in cuts
        for ends in ((path[i], path[i + 1] - shifts[i]), (path[i] + shifts[i], path[i + 1]))
    ]
    return np.split(path, cuts + 1) + across


def _over_time(ax: Any, problem: ContinuousProblem, episodes: Episodes, axis: int) -> None:
    world, values = problem.world.still, episodes.states[:, :, axis]
    steps = np.broadcast_to(np.arange(values.shape[1]), values.shape)
    turns = np.array([np.inf, _turns(problem)[axis]])
    _paths(ax, problem, episodes, np.stack([steps, values], axis=-1), turns)
    (low, high), last = world.bounds[axis], values.shape[1] - 1
    margin = 0.08 * (high - low) * (not world.periodic[axis])
    bands = [] if world.periodic[axis] else [(low - margin, low), (high, high + margin)]
    bands += [
        extents(shape, world.bounds)[0]
        for shape in world.copies(world.unsafe)
        if len(world.bounds) == 1
    ]
    for band in bands:
        ax.axhspan(*band, color="#c4c4c4", linewidth=0)
    for band in np.unique(
        [extents(s, world.bounds)[axis] for s in world.copies(world.target)], axis=0
    ):
        when = (0, last) if world.ends_at_target else (0.985 * last, 1.015 * last)
        ax.fill_between(when, *band, zorder=2, **TARGET_LOOK)
    for name, shapes, look in named_shapes(problem.world):
        for shape in shapes:
            _band(ax, problem, shape, axis, name, look)
    label = literal(state_labels(problem.system, len(world.bounds))[axis])
    ax.set(xlim=(0, 1.02 * last), ylim=(low - margin, high + margin), xlabel="step", ylabel=label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))


def _band(
    ax: Any, problem: ContinuousProblem, shape: Shape, axis: int, name: str, look: dict[str, Any]
) -> None:
    """Where a shape is on one axis, for as long as it is there."""
    world, horizon = problem.world, problem.spec.horizon
    first, last = shape.steps or (0, horizon)
    if first > horizon:
        return
    times = np.array([first - 0.2, min(last, horizon) + 0.2])
    edges = np.array([extents(placed(shape, t), world.bounds, cut=False)[axis] for t in times])
    (low, high), turns = world.bounds[axis], range(1)
    if world.periodic[axis] and np.isfinite(edges).all():
        least, most = np.floor((low - np.array([edges.max(), edges.min()])) / (high - low))
        turns = range(int(least), int(most) + 2)
    for turn in turns[:MOST_TURNS]:
        band = np.nan_to_num(
            edges + turn * (high - low), neginf=2 * low - high, posinf=2 * high - low
        )
        ax.fill_between(times, *band.T, zorder=2, **look)
        if name and np.diff(seen := band.mean(axis=0).clip(low, high)):
            write_on(ax, (times.mean(), seen.mean()), literal(name))


def _occupancy(name: str, problem: TableProblem, episodes: Episodes) -> Figure:
    states = busiest(episodes.states)
    task, height = problem.task, 1.6 + 0.25 * len(states)
    figure, (ax, *below) = new_figure(8, height + 2.5, 2) if task else new_figure(6.5, height)
    shares = (episodes.states == states[:, None, None]).mean(axis=1)
    image = ax.imshow(shares, cmap="Greys", vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    ax.set_yticks(range(len(states)), [_described(problem, state) for state in states])
    ax.set_xlabel("step")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_title(f"{literal(name)}: {episodes.safe.mean():.1%} safe", loc="left")
    if task:
        progress.draw_shares(below[0], task, episodes)
        below[0].xaxis.set_major_locator(MaxNLocator(integer=True))
    beside = ax.inset_axes((1.04, 0, 0.03, 1)) if task else None  # keeps both panels one width
    figure.colorbar(image, beside, label="share of episodes")
    return figure


def _described(problem: TableProblem, state: int) -> str:
    """Its name, and the sets that hold it."""
    name = problem.table.states[state]
    sets = ["unsafe"] * int(problem.unsafe[state]) + ["target"] * int(problem.target[state])
    if task := problem.task:
        sets += task.automaton.regions_in(task.monitor.letters(0, state))
    others = literal(", ".join(other for other in sets if other != name or not task))
    return literal(name) + f" ({others})" * bool(others)
