"""How the search on λ, or learning, closed in."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jcc_dist.report import INK, SAFE, TARGET, new_figure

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
    figure, (left, right) = new_figure(8, 3.2, 1, 2)
    for label, tried, style, colour in (
        ("grid", on_grid, "s", TARGET),
        ("simulated", simulated, "o-", SAFE),
        ("proved", proved, "^-", SAFE),
    ):
        if finite := sorted(point for point in tried if point[0] < np.inf):
            left.plot(*np.array(finite).T, style, color=colour, markersize=4, label=label)
            if finite[-1][0] > 30 * (middle := finite[len(finite) // 2][0]) > 0:
                left.set_xscale("symlog", linthresh=middle)
    if proved and alpha is not None and alpha > 0.999:
        left.set_xscale("log", nonpositive="mask")
        left.set_yscale("logit")
        left.set_ylim(0.5, 1 - (1 - alpha) / 100)
        left.minorticks_off()
    left.axhline(max(on_grid)[1], color=TARGET, linewidth=0.6, label="safest on the grid")
    if alpha is not None:
        left.axhline(alpha, color=INK, linestyle=":", label=f"α = {alpha:g}")
    if lam is not None:
        left.axvline(lam, color=INK, linestyle="--", label=f"λ = {lam:.4g}")
    left.set(xlabel="λ", ylabel="accepted probability")
    left.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize=8)

    if simulated and alpha is not None:
        rates = [*(rate for _, rate in simulated), rounds[-1]["simulated_accepted"]]
        errors = [abs(rate - alpha) for rate in rates]
        right.set(xlabel="policies simulated, then their mixture", ylabel="distance from α")
    else:
        errors = [row["gap"] for row in rounds]
        right.set(xlabel="round", ylabel="gap")
    shown = np.maximum(errors, 1e-16)
    right.semilogy(shown, "o-", color=INK)
    right.set(xlim=(-0.5, len(shown) - 0.5), ylim=(shown.min() / 5, shown.max() * 5))
    right.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    right.minorticks_off()
    return figure


def draw_learning(curves: Rows, alpha: float | None) -> Figure:
    figure, panels = new_figure(9.5, 3, 1, 3)
    names = {"safety": "safety", "cost_safe": "cost of safe episodes", "lambda": "λ"}
    for ax, (key, label) in zip(panels, names.items(), strict=True):
        for seed in dict.fromkeys(row["seed"] for row in curves):
            points = np.array(
                [(row["update"], row[key]) for row in curves if row["seed"] == seed], float
            )
            ax.plot(*points.T, label=f"seed {seed}")
        ax.set(xlabel="updates", ylabel=label)
        ax.xaxis.set_major_locator(MaxNLocator(4))
    if alpha is not None:
        panels[0].axhline(alpha, color=INK, linestyle=":", label=f"α = {alpha:g}")
    panels[0].legend(frameon=False, fontsize=8)
    return figure
