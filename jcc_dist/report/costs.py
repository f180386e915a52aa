"""The distribution of episodes' costs."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jcc_dist.messages import tail_label
from jcc_dist.numeric import Array
from jcc_dist.objectives.cvar import tail_terms, threshold_of
from jcc_dist.policy.simulation import Episodes
from jcc_dist.report import INK, SAFE, TARGET, UNSAFE, new_figure

BINS = 40  # at most about so many


def draw(episodes: Episodes, lam: float | None) -> Figure:
    """A histogram of the costs, stacked by the episodes' outcomes, with λ and any tail marked."""
    figure, (ax,) = new_figure(6.5, 3.4)
    levels = np.unique(episodes.cost.round(9))
    span = levels[-1] - levels[0]
    edges, width = _bins(levels)
    dotted = {"facecolor": (SAFE, 0.25), "hatch": "..", "edgecolor": SAFE}
    crossed = {"facecolor": (UNSAFE, 0.25), "hatch": "xx", "edgecolor": UNSAFE}
    outcomes = (
        ("accepted", episodes.accepted, {"facecolor": SAFE}),
        ("safe, not accepted", episodes.safe & ~episodes.accepted, dotted),
        ("unsafe", ~episodes.safe, crossed),
    )
    stacked = np.zeros(len(edges) - 1)
    for name, chosen, look in outcomes:
        if chosen.any():
            counts, _ = np.histogram(episodes.cost[chosen], edges)
            top = stacked + counts / len(chosen)
            label = f"{name} ({chosen.mean():.1%})"
            ax.stairs(top, edges, baseline=stacked, fill=True, label=label, **look)
            stacked = top

    if episodes.tail is not None and episodes.accepted.any():
        _mark_tail(ax, episodes.cost[episodes.accepted], episodes.tail)
    if lam is not None and lam <= edges[-1] + span + width:
        ax.axvline(lam, color=INK, linestyle="--", label=f"λ = {lam:.4g}")
    elif lam is not None:
        label = f"λ = {lam:.4g}, off to the right"
        ax.axvline(edges[-1] + width, color=INK, linestyle=":", label=label)
    pooled = ", all scenarios together" if episodes.scenarios else ""
    ax.set(xlabel=f"cost of the episode{pooled}", ylabel="share of episodes")
    ax.set(ylim=(0, 1.05 * stacked.max()))
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, fontsize=9)
    return figure


def _mark_tail(ax: Any, costs: Array, tail: float) -> None:
    """Shade the range of the dearest accepted `costs`, and draw a line at their mean."""
    if tail:
        begin = threshold_of(costs, tail)
        label = f"the tail, from {begin:.4g}"
        ax.axvspan(begin, costs.max(), color=TARGET, alpha=0.15, linewidth=0, label=label, zorder=0)
    mean = tail_terms(costs, tail).mean()
    ax.axvline(mean, color=TARGET, label=f"{tail_label(tail)}: {mean:.4g}")


def _bins(levels: Array) -> tuple[Array, float]:
    """The edges and the width of bins for these sorted, distinct costs.

    Costs often lie on a lattice, and bins that do not would show a false pattern. So the width is
    a multiple of the smallest spacing.
    """
    spacing = np.diff(levels).min() if len(levels) > 1 else 1.0
    span = levels[-1] - levels[0]
    width = spacing * max(1.0, np.ceil(span / BINS / spacing))
    count = np.ceil((span + spacing) / width)
    return levels[0] - spacing / 2 + width * np.arange(count + 1), width
