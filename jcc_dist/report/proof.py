"""The proved lower bound on safety from every start: along the axis, or over a plane."""

import numpy as np
from matplotlib.figure import Figure

from jcc_dist.abstraction.layout import Layout
from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.system import state_labels
from jcc_dist.report import INK, SAFE, UNSAFE, literal, new_figure
from jcc_dist.report.world import draw_world, plane_size

MOST_NINES = 9


def draw(layout: Layout, bounds: Array, alpha: float | None) -> Figure:
    """`bounds` has the grid's shape. Near 1 the scale counts nines, or all would look alike."""
    problem, grid = layout.problem, layout.grid
    home = np.unravel_index(grid.locate(problem.start[None])[0], grid.shape)
    shown = bounds[(slice(None),) * min(2, bounds.ndim) + home[2:]]
    top = int(_nines(max(float(bounds[home]), alpha or 0.0)) + 1.01)
    nines = top > 2
    top = min(top + 1, MOST_NINES) if nines else 1
    scale = _nines if nines else np.asarray
    ticks = np.arange(top + 1) if nines else np.linspace(0, 1, 6)
    labels = [f"{1 - 10.0**-tick if nines else tick:.10g}" for tick in ticks]
    edges = [
        np.minimum(grid.low[i] + grid.size[i] * np.arange(grid.shape[i] + 1), grid.high[i])
        for i in range(shown.ndim)
    ]

    if shown.ndim == 1:
        figure, (ax,) = new_figure(6, 3.4)
        ax.stairs(scale(shown), edges[0], color=SAFE, baseline=None, linewidth=1.5)
        ax.plot(problem.start[0], scale(bounds[home]), "*", color=INK, ms=11, label="start")
        ax.set(
            xlabel=literal(state_labels(problem.system, 1)[0]),
            xlim=edges[0][[0, -1]],
            ylim=(0, 1.03 * top),
        )
        ax.set_yticks(ticks, labels)
        if alpha is not None:
            ax.axhline(scale(alpha), color=UNSAFE, linestyle=":", label=f"α = {alpha:.10g}")
        ax.legend(frameon=False)
    else:
        width, height = plane_size(problem, 4.6)
        figure, (ax,) = new_figure(width + 1.2, height + 0.5)
        mesh = ax.pcolorfast(*edges, scale(shown).T, cmap="viridis", vmin=0, vmax=top)
        draw_world(ax, problem)
        bar = figure.colorbar(mesh, ax=ax, shrink=0.85)
        bar.set_ticks(ticks.tolist(), labels=labels)
        if alpha is not None and shown.min() < alpha < shown.max() and min(shown.shape) > 1:
            centres = [(edge[1:] + edge[:-1]) / 2 for edge in edges]
            ax.contour(*centres, 1.0 * (alpha <= shown.T), [0.5], colors=UNSAFE, linewidths=1.2)
            bar.ax.axhline(float(scale(alpha)), color=UNSAFE, linewidth=2)
            bar.set_label(f"the line marks α = {alpha:.10g}")
    ax.set_title("proved safety, from each start", loc="left", fontsize=10)
    return figure


def _nines(probability: Array | float) -> Array:
    return np.asarray(-np.log10(np.maximum(1 - np.asarray(probability), 10.0**-MOST_NINES)))
