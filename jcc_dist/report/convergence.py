"""Figures of how the search on λ, refinement or learning converged."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jcc_dist.policy.simulation import Episodes
from jcc_dist.report import GREY, INK, SAFE, TARGET, new_figure

Rows = Sequence[Mapping[str, Any]]
Tried = Sequence[tuple[float, float]]  # each λ, with its accepted probability


def draw(
    rounds: Rows,
    on_grid: Tried,
    simulated: Tried,
    alpha: float | None,
    lam: float | None,
    proved: Tried = (),
) -> Figure:
    """The accepted probability against λ, beside the error of each round of the search."""
    figure, (left, right) = new_figure(8, 3.2, columns=2)
    _plot_tried(left, on_grid, "s", colour=TARGET, label="grid")
    _plot_tried(left, simulated, "o-", colour=SAFE, label="simulated")
    _plot_tried(left, proved, "^-", colour=SAFE, label="proved")
    if proved and alpha is not None and alpha > 0.999:  # a linear scale would hide the nines
        left.set_xscale("log", nonpositive="mask")
        left.set_yscale("logit")
        left.set_ylim(0.5, 1 - (1 - alpha) / 100)
        left.minorticks_off()
    _, safest = max(on_grid)
    left.axhline(safest, color=TARGET, linewidth=0.6, label="safest on the grid")
    if alpha is not None:
        left.axhline(alpha, color=INK, linestyle=":", label=f"α = {alpha:.10g}")
    if lam is not None:
        left.axvline(lam, color=INK, linestyle="--", label=f"λ = {lam:.4g}")
    left.set(xlabel="λ", ylabel="accepted probability")
    left.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize=8)

    if simulated and alpha is not None:
        rates = [rate for _, rate in simulated] + [rounds[-1]["simulated_accepted"]]
        _plot_errors(right, [abs(rate - alpha) for rate in rates])
        right.set(xlabel="policies simulated, then their mixture", ylabel="distance from α")
    else:
        _plot_errors(right, [row["gap"] for row in rounds])
        right.set(xlabel="round", ylabel="gap")
    return figure


def draw_learning(curves: Rows, alpha: float | None) -> Figure:
    """Safety, cost and λ against the number of updates, with a line for each seed."""
    figure, panels = new_figure(9.5, 3, columns=3)
    labels = {"safety": "safety", "cost_safe": "cost of safe episodes", "lambda": "λ"}
    seeds = dict.fromkeys(row["seed"] for row in curves)
    for ax, (key, label) in zip(panels, labels.items(), strict=True):
        for seed in seeds:
            rows = [row for row in curves if row["seed"] == seed]
            updates = np.array([row["update"] for row in rows], float)
            values = np.array([row[key] for row in rows], float)
            ax.plot(updates, values, label=f"seed {seed}")
        ax.set(xlabel="updates", ylabel=label)
        ax.xaxis.set_major_locator(MaxNLocator(4))
    if alpha is not None:
        panels[0].axhline(alpha, color=INK, linestyle=":", label=f"α = {alpha:.10g}")
    panels[0].legend(frameon=False, fontsize=8)
    return figure


def draw_rounds(rounds: Rows, alpha: float | None, uniform: Episodes | None) -> Figure:
    """The cost and the safety of each round of refinement. The first route is the best."""
    figure, (left, right) = new_figure(8, 3.2, columns=2)
    for place, route in enumerate(dict.fromkeys(row["route"] for row in rounds)):
        rows = [row for row in rounds if row["route"] == route]
        look = {"color": GREY, "label": "other routes" if place == 1 else None, "zorder": 1}
        if place == 0:
            look = {"color": SAFE, "label": "the best route", "marker": "o", "markersize": 4}
        left.plot([row["cost_safe"] for row in rows], **look)
        right.plot([row["safety"] for row in rows], **look)
    if uniform is not None and uniform.safe.any():
        cost = uniform.cost[uniform.safe].mean()
        left.axhline(cost, color=TARGET, linestyle="--", label=f"uniform grid: {cost:.4g}")
    if alpha is not None:
        right.axhline(alpha, color=INK, linestyle=":", label=f"α = {alpha:.10g}")
    for ax, label in ((left, "cost of safe episodes"), (right, "safety")):
        ax.set(xlabel="round", ylabel=label)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.legend(frameon=False, fontsize=8)
    return figure


def _plot_tried(ax: Any, tried: Tried, style: str, colour: str, label: str) -> None:
    """Plot the finite values of λ. If some are far above their median, the scale is logarithmic."""
    finite = sorted((lam, rate) for lam, rate in tried if lam < np.inf)
    if not finite:
        return
    lams, rates = np.array(finite).T
    ax.plot(lams, rates, style, color=colour, markersize=4, label=label)
    median = lams[len(lams) // 2]
    if median > 0 and lams[-1] > 30 * median:
        ax.set_xscale("symlog", linthresh=median)


def _plot_errors(ax: Any, errors: Sequence[float]) -> None:
    shown = np.maximum(errors, 1e-16)  # a logarithmic scale has no 0
    ax.semilogy(shown, "o-", color=INK)
    ax.set(xlim=(-0.5, len(shown) - 0.5), ylim=(shown.min() / 5, shown.max() * 5))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.minorticks_off()
