"""Simulated episodes: over the world, over time, or as a table's occupancy."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from jcc_dist.numeric import Array
from jcc_dist.policy.simulation import Episodes
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.tables.problem import TableProblem
from jcc_dist.report import SAFE, UNSAFE, literal, new_figure
from jcc_dist.report.world import TARGET_LOOK, draw_world, extents, plane_size

SHOWN, MOST_STATES, MOST_AXES = 200, 20, 8


def draw(name: str, problem: ContinuousProblem | TableProblem, episodes: Episodes) -> Figure:
    if isinstance(problem, TableProblem):
        return _occupancy(name, problem, episodes)
    world, axes = problem.world, len(problem.start)
    spatial = world.ends_at_target or world.unsafe or world.raster is not None
    if axes == 2 or (axes > 2 and spatial):
        width, height = plane_size(problem, 5.5)
        figure, panels = new_figure(width, height + 0.5)
        draw_plane(panels[0], problem, episodes)
    else:
        figure, panels = new_figure(6.5, 1.8 + 1.5 * min(axes, MOST_AXES), min(axes, MOST_AXES))
        for axis, panel in enumerate(panels):
            _over_time(panel, problem, episodes, axis)
    panels[0].set_title(f"{literal(name)}: {episodes.safe.mean():.1%} safe", loc="left")
    add_legend(panels[0])
    return figure


def draw_plane(ax: Any, problem: ContinuousProblem, episodes: Episodes) -> None:
    draw_world(ax, problem)
    _paths(ax, episodes, episodes.states[:, :, :2], _turns(problem)[:2])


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


def busiest(episodes: Episodes) -> Array:
    """A table's most visited states, in the order in which episodes tend to meet them."""
    states, first, counts = np.unique(episodes.states.T, return_index=True, return_counts=True)
    kept = np.argsort(-counts, kind="stable")[:MOST_STATES]
    return states[kept[np.argsort(first[kept])]]


def _turns(problem: ContinuousProblem) -> Array:
    return np.where(problem.world.periodic, np.diff(problem.world.bounds).ravel(), np.inf)


def _paths(ax: Any, episodes: Episodes, points: Array, turns: Array) -> None:
    for safe, colour, style in ((True, SAFE, "solid"), (False, UNSAFE, "dashed")):
        chosen = np.flatnonzero(episodes.safe[: min(SHOWN, len(points))] == safe)
        paths = [points[i, : episodes.steps[i] + 1] for i in chosen]
        pieces = [piece for path in paths for piece in _unwrapped(path, turns)]
        look: dict[str, Any] = {"colors": colour, "linestyles": style, "linewidths": 0.6}
        ax.add_collection(LineCollection(pieces, alpha=0.45, zorder=3, **look))
        if not safe and paths:
            ends = np.array([path[-1] for path in paths])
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
    world, values = problem.world, episodes.states[:, :, axis]
    steps = np.broadcast_to(np.arange(values.shape[1]), values.shape)
    _paths(
        ax, episodes, np.stack([steps, values], axis=-1), np.array([np.inf, _turns(problem)[axis]])
    )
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
    ax.set(
        xlim=(0, 1.02 * last), ylim=(low - margin, high + margin), xlabel="step", ylabel=f"x{axis}"
    )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))


def _occupancy(name: str, problem: TableProblem, episodes: Episodes) -> Figure:
    states = busiest(episodes)
    figure, (ax,) = new_figure(6.5, 1.6 + 0.25 * len(states))
    shares = (episodes.states == states[:, None, None]).mean(axis=1)
    image = ax.imshow(shares, cmap="Greys", vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    roles = np.where(problem.unsafe, " (unsafe)", np.where(problem.target, " (target)", ""))
    ax.set_yticks(range(len(states)), [literal(problem.table.states[s]) + roles[s] for s in states])
    ax.set_xlabel("step")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_title(f"{literal(name)}: {episodes.safe.mean():.1%} safe", loc="left")
    figure.colorbar(image, label="share of episodes")
    return figure
