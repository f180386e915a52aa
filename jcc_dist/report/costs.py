"""The distribution of episodes' costs."""

import numpy as np
from matplotlib.figure import Figure

from jcc_dist.policy.simulation import Episodes
from jcc_dist.report import INK, SAFE, UNSAFE, new_figure

BINS = 40


def draw(episodes: Episodes, lam: float | None) -> Figure:
    figure, (ax,) = new_figure(6.5, 3.4)
    levels = np.unique(episodes.cost.round(9))
    # Costs often lie on a lattice, and bins that do not would show a false pattern.
    spacing = np.diff(levels).min() if len(levels) > 1 else 1.0
    span = levels[-1] - levels[0]
    width = spacing * max(1.0, np.ceil(span / BINS / spacing))
    edges = levels[0] - spacing / 2 + width * np.arange(np.ceil((span + spacing) / width) + 1)
    floor = np.zeros(len(edges) - 1)
    dotted = {"facecolor": (SAFE, 0.25), "hatch": "..", "edgecolor": SAFE}
    crossed = {"facecolor": (UNSAFE, 0.25), "hatch": "xx", "edgecolor": UNSAFE}
    kinds = (
        ("accepted", episodes.accepted, {"facecolor": SAFE}),
        ("safe, not accepted", episodes.safe & ~episodes.accepted, dotted),
        ("unsafe", ~episodes.safe, crossed),
    )
    for name, chosen, look in kinds:
        if chosen.any():
            top = floor + np.histogram(episodes.cost[chosen], edges)[0] / len(chosen)
            ax.stairs(
                top, edges, baseline=floor, fill=True, label=f"{name} ({chosen.mean():.1%})", **look
            )
            floor = top
    if lam is not None:
        near = lam <= edges[-1] + span + width
        label = f"λ = {lam:.4g}" + ("" if near else ", off to the right")
        ax.axvline(
            lam if near else edges[-1] + width,
            color=INK,
            linestyle="--" if near else ":",
            label=label,
        )
    ax.set(xlabel="cost of the episode", ylabel="share of episodes", ylim=(0, 1.05 * floor.max()))
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, fontsize=9)
    return figure
