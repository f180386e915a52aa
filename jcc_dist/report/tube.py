"""A refined policy: where its episodes are at each step, and which inputs it gives them."""

import math
from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jcc_dist.numeric import Array
from jcc_dist.policy.refined import RefinedPolicy
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.continuous.shapes import placed
from jcc_dist.problem.continuous.system import input_labels, state_labels
from jcc_dist.report import INK, SAFE, TARGET, literal, new_figure
from jcc_dist.report.maps import MAX_INPUTS, POINTS, cut_of
from jcc_dist.report.world import extents

# So that a figure stays legible.
COLUMNS = 3
SHOWN_STEPS = 4
MAX_DOTS = 200  # episodes that are marked in a slice

DEVIATIONS = 4  # standard deviations that a slice shows each way
BANDS = ((1, 99, 0.15), (25, 75, 0.35))  # two percentiles, and the opacity between them


class Visit(NamedTuple):
    """The states and inputs of the episodes that have one status at one step."""

    step: int
    status: int
    x: Array
    u: Array
    end: Array  # the next states


def draw(problem: ContinuousProblem, visits: Sequence[Visit]) -> Figure:
    """Each state and each input against the step: the median of the running episodes, and bands."""
    by_step = [list(own) for _, own in groupby(visits, key=lambda visit: visit.step)]
    states = [np.concatenate([visit.x for visit in own]) for own in by_step]
    states.append(np.concatenate([visit.end for visit in by_step[-1]]))
    inputs = [np.concatenate([visit.u for visit in own]) for own in by_step]
    axes = len(problem.start)
    labels = state_labels(problem.system, axes) + input_labels(problem.system)
    rows = math.ceil(len(labels) / COLUMNS)
    columns = math.ceil(len(labels) / rows)  # so that four panels make a square
    figure, panels = new_figure(3.4 * columns, 2.1 * rows + 0.4, rows, columns)
    for i, (ax, label) in enumerate(zip(panels, labels, strict=False)):
        if i < axes:
            _draw_bands(ax, [x[:, i] for x in states], SAFE)
            _mark_final_target(ax, problem, i)
        else:
            _draw_bands(ax, [u[:, i - axes] for u in inputs], TARGET)
        ax.set(xlabel="step", ylabel=literal(label))
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    for ax in panels[len(labels) :]:
        ax.set_visible(False)
    figure.suptitle("The median of the running episodes, with 50% and 98% of them", fontsize=10)
    return figure


def _draw_bands(ax: Any, samples: Sequence[Array], colour: str) -> None:
    """The median and the bands of one quantity, which has `samples` for each step from 0."""
    steps = np.arange(len(samples))
    for low, high, opacity in BANDS:
        band = np.array([np.percentile(each, [low, high]) for each in samples])
        ax.fill_between(steps, *band.T, color=colour, alpha=opacity, linewidth=0)
    ax.plot(steps, [np.median(each) for each in samples], ".-", color=colour, markersize=3)


def _mark_final_target(ax: Any, problem: ContinuousProblem, axis: int) -> None:
    """If episodes must end in a target at the horizon, draw its range on this axis as a bar."""
    if problem.spec.goal != "stay-safe":
        return
    horizon = problem.spec.horizon
    bounds = problem.world.bounds
    for shape in problem.world.target:
        low, high = extents(placed(shape, horizon), bounds)[axis].clip(*bounds[axis])
        if high - low < np.ptp(bounds[axis]):
            ax.plot([horizon] * 2, [low, high], "_-", color=INK, linewidth=1, label="target")
    if axis == 0 and ax.get_legend_handles_labels()[0]:
        ax.legend(handles=ax.lines[-1:], frameon=False, fontsize=8)


def draw_inputs(
    problem: ContinuousProblem, policy: RefinedPolicy, visits: Sequence[Visit]
) -> Figure:
    """The inputs of the likeliest member at a few steps, in slices through the episodes' middle."""
    busiest = [
        max(own, key=lambda visit: len(visit.x))
        for _, own in groupby(visits, key=lambda visit: visit.step)
    ]
    # Not the first step or the last, where the episodes are at one point, or few.
    places = np.linspace(0, len(busiest) - 1, SHOWN_STEPS + 2)[1:-1].round().astype(int)
    shown = [busiest[i] for i in np.unique(places)]
    inputs = min(MAX_INPUTS, len(problem.system.inputs))
    figure, panels = new_figure(3.5 * len(shown), 3.1 * inputs + 0.3, inputs, len(shown))
    for column, visit in enumerate(shown):
        _draw_slices(panels[column :: len(shown)], problem, policy, visit)
    dots = ". The dots are episodes" if len(problem.start) > 1 else ""
    figure.suptitle(f"The inputs, in slices through the middle of the tube{dots}", fontsize=10)
    return figure


def _draw_slices(
    panels: Sequence[Any], problem: ContinuousProblem, policy: RefinedPolicy, visit: Visit
) -> None:
    """One panel for each input, over the first two axes, or the only one."""
    middle = np.median(visit.x, axis=0)
    spread = np.maximum(visit.x.std(axis=0), 1e-4 * np.ptp(problem.world.bounds, axis=1))
    lines = (middle + DEVIATIONS * spread * np.linspace(-1, 1, POINTS)[:, None]).T[:2]
    x = np.tile(middle, (POINTS ** len(lines), 1))
    x[:, : len(lines)] = np.stack(np.meshgrid(*lines), axis=-1).reshape(len(x), -1)
    grid = policy.arrays["nearest_grid"][policy.weights.argmax(), visit.step, visit.status]
    u, _ = policy.inputs_on(grid, x)

    states = [literal(label) for label in state_labels(problem.system, len(middle))]
    for ax, values, label in zip(panels, u.T, input_labels(problem.system), strict=False):
        if len(lines) == 1:
            ax.plot(lines[0], values, color=TARGET)
            ax.set(xlabel=states[0], ylabel=literal(label))
        else:
            image = ax.pcolormesh(*lines, values.reshape(POINTS, POINTS), cmap="cividis")
            ax.figure.colorbar(image, shrink=0.8)
            ax.plot(*visit.x[:MAX_DOTS, :2].T, "o", color="white", markersize=2, mec=INK, mew=0.3)
            ax.set(
                xlabel=states[0], ylabel=states[1], xlim=lines[0, [0, -1]], ylim=lines[1, [0, -1]]
            )
        ax.locator_params(axis="x", nbins=3)  # a narrow slice has long labels
        title = f"{literal(label)}, step {visit.step}\n{cut_of(problem, middle)}"
        ax.set_title(title.strip(), loc="left", fontsize=9)
