"""Pareto fronts: simulated cost against safety, with a curve for each objective."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from jcc_dist.messages import tail_label
from jcc_dist.numeric import Array
from jcc_dist.report import SAFE, TARGET, UNSAFE, literal, new_figure

POINTS_BETWEEN = 20  # on the curve, for each simulated policy


class _Look(NamedTuple):
    colour: str
    marker: str
    line: str


# For the objectives in the order in which the rows first name them.
LOOKS = (_Look(SAFE, "o", "-"), _Look(UNSAFE, "s", "--"), _Look(TARGET, "^", ":"))


def draw(rows: Sequence[Mapping[str, Any]], name: str) -> Figure:
    """The mean cost of accepted, of safe and of all episodes, from the rows of pareto.parquet.

    If the rows have a tail, its mean cost comes first.
    """
    labels = {each: f"mean cost of {each} episodes" for each in ("accepted", "safe", "all")}
    if (tail := rows[0].get("simulated_tail")) is not None:
        labels = {"tail": tail_label(tail)} | labels
    figure, panels = new_figure(3.5 * len(labels), 3.5, columns=len(labels))
    objectives = dict.fromkeys(row["objective"] for row in rows)
    for ax, episodes in zip(panels, labels, strict=True):
        of_accepted = episodes in ("tail", "accepted")
        key = "simulated_accepted" if of_accepted else "simulated_safety"
        for objective, look in zip(objectives, cycle(LOOKS)):
            own = [row for row in rows if row["objective"] == objective]
            probability = np.array([row[key] for row in own])
            cost = np.array([row[f"simulated_cost_{episodes}"] or 0 for row in own])
            share = np.ones(len(own)) if episodes == "all" else probability
            _plot_front(ax, probability, cost, share, look, label=objective)
        label = "accepted probability" if of_accepted else "safety"
        ax.set(xlabel=label, ylabel=labels[episodes], xlim=(0, 1.02))
    panels[0].set_title(f"{literal(name)}, simulated", loc="left")
    panels[0 if tail is None else -1].legend(frameon=False)  # a tail's panel has no room
    return figure


def _plot_front(
    ax: Any, probability: Array, cost: Array, share: Array, look: _Look, label: str
) -> None:
    """Plot each policy, and the curve of the mixtures of neighbours.

    `cost` is a mean over a `share` of the episodes. Only share·cost mixes linearly, and for a
    tail that is just an approximation.
    """
    policies = np.arange(len(cost))
    mixtures = np.linspace(0, len(cost) - 1, POINTS_BETWEEN * len(cost))
    mixed_probability = np.interp(mixtures, policies, probability)
    mixed_total = np.interp(mixtures, policies, cost * share)
    mixed_share = np.interp(mixtures, policies, share)
    defined = mixed_share > 0
    mixed_cost = mixed_total[defined] / mixed_share[defined]
    ax.plot(mixed_probability[defined], mixed_cost, look.line, color=look.colour)

    markers = {"color": look.colour, "marker": look.marker, "markersize": 3.5}
    ax.plot(probability[share > 0], cost[share > 0], linestyle="", **markers)
    ax.plot([], [], linestyle=look.line, label=label, **markers)  # for the legend
