"""A study's figure: simulated safety and cost, with their bounds, over the key that varies most."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jcc_dist.report import INK, SAFE, TARGET, UNSAFE, literal, new_figure

Job = Mapping[str, Any]  # an entry of a study's `jobs`
# For each series: a colour of Okabe and Ito's palette, a marker, and a line.
LOOKS = (
    (TARGET, "o", "-"),
    ("#E69F00", "s", "--"),
    (SAFE, "^", "-."),
    ("#CC79A7", "D", ":"),
    ("#56B4E9", "v", "-"),
)
_PANELS = {
    "safety": "safety",
    "cost_safe": "mean cost of safe episodes",
    "cost_tail": "mean cost of the tail",
}
_LOG_RATIO = 50  # of the largest value to the least, from which the axis is logarithmic
# So that a figure stays legible.
_MAX_TICKS = 25
_MAX_LABEL_LENGTH = 100

_RING = {"marker": "o", "markersize": 15, "markerfacecolor": "none", "color": UNSAFE}
_CROSS = {"marker": "x", "markersize": 7, "color": UNSAFE}
_DASH = {"marker": "_", "markersize": 14, "color": INK}


class _Layout(NamedTuple):
    """Where each job is drawn."""

    key: str  # along the horizontal axis
    places: list[float]  # of each job
    ticks: list[str] | None  # the values, unless they are numbers
    series: dict[str, list[int]]  # the jobs that agree in all other keys, by those keys' values


def draw(title: str, jobs: Sequence[Job]) -> Figure:
    """A panel for safety and one for each cost. Jobs with a warning or no result are marked."""
    simulated = [(job["summary"] or {}).get("simulated", {}) for job in jobs]
    has_tail = any(figures.get("cost_tail") is not None for figures in simulated)
    keys = [key for key in _PANELS if has_tail or key != "cost_tail"]
    layout = _layout(jobs)
    figure, panels = new_figure(4.6 * len(keys), 3.8, columns=len(keys))
    legend: dict[str, Any] = {}
    for ax, key in zip(panels, keys, strict=True):
        values = [figures.get(key) for figures in simulated]
        for (label, members), look in zip(layout.series.items(), LOOKS, strict=False):
            points = [(layout.places[i], simulated[i]) for i in members if values[i] is not None]
            line = _plot_series(ax, points, key, look, joined=layout.ticks is None)
            if label:
                legend[label] = line
        legend |= _mark(ax, jobs, layout.places, values, shows_alpha=key == "safety")
        _label_axis(ax, layout)
        ax.set_ylabel(_PANELS[key])
    undated = title.rpartition(", ")[0] or title
    panels[0].set_title(f"{literal(undated, 90)}, simulated", loc="left")
    if legend:
        place = {"loc": "upper left", "bbox_to_anchor": (1.02, 1), "frameon": False, "fontsize": 9}
        labels = [literal(label, _MAX_LABEL_LENGTH) for label in legend]
        panels[-1].legend(legend.values(), labels, **place)
        figure.set_figwidth(figure.get_figwidth() + 0.07 * max(map(len, labels)) + 0.6)
    return figure


def _layout(jobs: Sequence[Job]) -> _Layout:
    """Place the jobs along the key with the most values, in a series for each set of the others.

    With more series than looks, each job gets a place of its own.
    """
    rows = [{"job": str(job["name"]), **job["values"]} for job in jobs]
    keys = list(dict.fromkeys(key for job in jobs for key in job["values"]))
    if not keys or len({job["name"] for job in jobs} - {None}) > 1:
        keys.append("job")
    main = max(keys, key=lambda key: len({row.get(key) for row in rows}))
    series: dict[str, list[int]] = {}
    for index, row in enumerate(rows):
        others = [f"{key}={row.get(key)}" for key in keys if key != main]
        series.setdefault(", ".join(others), []).append(index)
    if len(series) > len(LOOKS):
        labels = [", ".join(str(row.get(key)) for key in keys) for row in rows]
        indices = list(range(len(rows)))
        return _Layout(", ".join(keys), list(map(float, indices)), labels, {"": indices})
    texts = [str(row.get(main)) for row in rows]
    numbers = [_number(text) for text in texts]
    if all(map(math.isfinite, numbers)):
        return _Layout(main, numbers, None, series)
    ticks = list(dict.fromkeys(texts))
    places = [float(ticks.index(text)) for text in texts]
    for number, members in enumerate(series.values()):  # side by side, so that none hides another
        for index in members:
            places[index] += 0.1 * (number - (len(series) - 1) / 2)
    return _Layout(main, places, ticks, series)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _plot_series(
    ax: Any,
    points: Sequence[tuple[float, Mapping[str, Any]]],
    key: str,
    look: tuple[str, str, str],
    joined: bool,
) -> Line2D:
    """Plot one figure of these jobs, each given as its place and its simulated figures."""
    colour, marker, style = look
    ordered = sorted(points, key=lambda point: point[0])
    for place, figures in ordered:
        bounds = [figures.get(f"{key}_low"), figures.get(f"{key}_high")]
        if None not in bounds:
            ax.plot([place, place], bounds, color=colour, marker="_", markersize=7, linewidth=1)
    (line,) = ax.plot(
        [place for place, _ in ordered],
        [figures[key] for _, figures in ordered],
        color=colour,
        marker=marker,
        markersize=6,
        markerfacecolor="none",  # so that series which coincide can both be seen
        linestyle=style if joined else "",
        linewidth=1,
    )
    assert isinstance(line, Line2D)
    return line


def _mark(
    ax: Any, jobs: Sequence[Job], places: Sequence[float], values: Sequence[Any], shows_alpha: bool
) -> dict[str, Line2D]:
    """Mark α, warnings and missing results. Returns the legend's entries for those that occur."""
    legend = {}
    for job, place, value in zip(jobs, places, values, strict=True):
        summary = job["summary"]
        if summary is None:
            on_axis = {"transform": ax.get_xaxis_transform(), "clip_on": False}
            (legend["no result"],) = ax.plot([place], [0], linestyle="", **_CROSS, **on_axis)
            ax.update_datalim([(place, 0)], updatey=False)
            continue
        if shows_alpha and summary["alpha"] is not None:
            (legend["α"],) = ax.plot([place], [summary["alpha"]], linestyle="", **_DASH)
        if summary.get("warnings") and value is not None:
            (legend["has a warning"],) = ax.plot([place], [value], linestyle="", **_RING)
    return legend


def _label_axis(ax: Any, layout: _Layout) -> None:
    ax.set_xlabel(literal(layout.key, 60))
    if layout.ticks is None:
        if 0 < min(layout.places) < max(layout.places) / _LOG_RATIO:
            ax.set_xscale("log")
        elif all(place % 1 == 0 for place in layout.places):
            ax.locator_params("x", integer=True)
        return
    stride = math.ceil(len(layout.ticks) / _MAX_TICKS)
    labels = [literal(tick) for tick in layout.ticks[::stride]]
    is_crowded = len(labels) * max(map(len, labels)) > 45
    slant = {"rotation": 40, "ha": "right"} if is_crowded else {}
    ax.set_xticks(range(0, len(layout.ticks), stride), labels, **slant)
    ax.set_xlim(-0.5, len(layout.ticks) - 0.5)
