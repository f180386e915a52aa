"""The value and the policy: over a plane through the start, or over state and step."""

import math
import textwrap
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jcc_dist.abstraction.layout import Layout
from jcc_dist.numeric import Array
from jcc_dist.policy.controller import Policy
from jcc_dist.policy.simulation import Episodes
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.continuous.system import input_labels, state_labels
from jcc_dist.problem.tables.problem import TableProblem
from jcc_dist.report import literal, new_figure, progress
from jcc_dist.report.occupancy import busiest
from jcc_dist.report.world import draw_world, plane_points, plane_size
from jcc_dist.runs.arrays import BranchArrays

# So that a figure stays legible.
MAX_INPUTS = 3
MAX_STEPS = 40
MAX_STATUSES = 4
MAX_ACTION_LABELS = 12
TITLE_WIDTH = 36  # characters
POINTS = 80  # along each axis, at which a learned policy is sampled


class View(NamedTuple):
    """The policy to draw: that of one λ in a branch, for episodes that have spent nothing yet."""

    source: Layout | TableProblem
    arrays: BranchArrays
    columns: Array  # for each step. They differ only if negative costs are counted from a baseline
    lam: float  # infinite for the safest policy
    proved: bool = False

    def at(self, steps: Array, states: Array) -> tuple[Array, Array]:
        """Values and actions, (states, steps). If `first_only`, the values are those of step 0."""
        arrays = self.arrays

        def read(array: Any, steps: list[int]) -> Array:
            runs = groupby(steps, key=lambda k: int(self.columns[k]))
            return np.hstack([arrays.column(array, [*ks], states, column) for column, ks in runs])

        value_steps = [0] if self.first_only else steps.tolist()
        return read(arrays.value, value_steps), read(arrays.policy, steps.tolist())

    @property
    def first_only(self) -> bool:
        """Whether only the values of step 0 were stored."""
        return bool(self.arrays.value.shape[0] == 1)

    @property
    def title(self) -> str:
        """What the values are."""
        if self.lam < math.inf:
            return f"value at λ = {self.lam:.4g}"
        return "proved probability of safety" if self.proved else "highest probability of safety"


class _PanelRow(NamedTuple):
    """What one row of panels shows. An image is (y, x) for a plane, and otherwise (x, steps)."""

    images: list[Array]  # the value, if there is one, and then the inputs
    step: int = 0  # that a plane shows
    status: str = ""  # the name of the task's status


def draw(view: View, episodes: Episodes) -> Figure:
    """The value and the inputs of a solved policy. With a task, each common status gets a row."""
    if isinstance(view.source, TableProblem):
        return _draw_table(view, view.source, episodes)
    layout = view.source
    task = layout.problem.task
    if task:
        rows = [
            _grid_row(view, layout, step, status)._replace(status=progress.name_of(task, status))
            for step, status in progress.stages(task, episodes, MAX_STATUSES)
        ]
    else:
        rows = [_grid_row(view, layout, step=0, status=0)]
    grid = layout.grid
    extent = np.c_[grid.low, grid.low + grid.size * grid.shape][:2]
    return _draw_rows(layout.problem, rows, extent, view)


def draw_learned(problem: ContinuousProblem, policy: Policy) -> Figure:
    """The inputs of a learned policy's likeliest member, with nothing spent."""
    is_plane = len(problem.start) > 1
    low, high = problem.world.bounds.T
    x = plane_points(problem, POINTS) if is_plane else np.linspace(low, high, POINTS)
    member = np.full(len(x), policy.weights.argmax())
    spent = np.zeros(len(x))
    failed = np.zeros(len(x), bool)
    steps = [0] if is_plane else _shown_steps(problem)
    u = np.stack([policy.decide(k, x, member, spent, failed)[0] for k in steps], axis=-1)
    images = [u[:, i].reshape(POINTS, -1) for i in range(u.shape[1])]
    return _draw_rows(problem, [_PanelRow(images)], problem.world.bounds[:2], view=None)


def cut_of(problem: ContinuousProblem, point: Array) -> str:
    """Where a slice over the first two axes is cut on the others; nothing if there are none."""
    labels = state_labels(problem.system, len(point))
    # A value that is nothing beside its bounds would be shown as noise, such as 3.1e-05.
    values = np.where(abs(point) < 1e-3 * np.ptp(problem.world.bounds, axis=1), 0, point)
    cuts = [f"{literal(labels[i], 12)} = {values[i]:.3g}" for i in range(2, len(point))]
    # Spaces that do not break keep each name with its value.
    text = ", ".join(cut.replace(" ", "\N{NO-BREAK SPACE}") for cut in cuts)
    return textwrap.fill(f"at {text}", TITLE_WIDTH, break_on_hyphens=False) if cuts else ""


def _shown_steps(problem: ContinuousProblem | TableProblem) -> Array:
    horizon = problem.spec.horizon
    return np.linspace(0, horizon - 1, min(horizon, MAX_STEPS)).round().astype(int)


def _grid_row(view: View, layout: Layout, step: int, status: int) -> _PanelRow:
    """The images for one status. They are NaN, and so blank, where no action is taken."""
    grid = layout.grid
    is_plane = len(grid.shape) > 1
    start_cell = np.unravel_index(grid.locate(layout.problem.start[None])[0], grid.shape)
    plane = np.ix_(*map(np.arange, grid.shape[:2]))
    cells = np.ravel_multi_index((*plane, *start_cell[2:]), grid.shape).T
    steps = np.array([step]) if is_plane else _shown_steps(layout.problem)

    value, action = view.at(steps, status * grid.cells + cells.ravel())
    acting = action < len(layout.actions)
    value = np.where(acting[:, : value.shape[1]], value, np.nan)
    inputs = np.where(acting[..., None], layout.actions[np.where(acting, action, 0)], np.nan)
    images = [value, *np.moveaxis(inputs, -1, 0)]
    if is_plane:
        images = [image.reshape(cells.shape) for image in images]
    return _PanelRow(images, step)


def _draw_rows(
    problem: ContinuousProblem, rows: list[_PanelRow], extent: Array, view: View | None
) -> Figure:
    """A panel for each image. `extent` is their range on the first one or two axes."""
    system = problem.system
    is_plane = len(extent) > 1
    columns: list[tuple[str, Any]] = [(view.title, {"cmap": "viridis"})] if view else []
    for i, (low, high) in enumerate(system.inputs[:MAX_INPUTS]):
        colours = "hsv" if i in system.periodic_inputs else "cividis"
        title = literal(input_labels(system)[i])
        columns.append((title, {"cmap": colours, "vmin": low, "vmax": high}))
    width, height = plane_size(problem, 3.4) if is_plane else (3.4, 2.8)
    figure, panels = new_figure(
        width=(width + 0.8) * len(columns),
        height=(height + 0.6) * len(rows),
        rows=len(rows),
        columns=len(columns),
    )

    for r, row in enumerate(rows):
        for c, (title, look) in enumerate(columns):
            ax = panels[r * len(columns) + c]
            only_step_0 = c == 0 and view is not None and view.first_only
            step = 0 if only_step_0 else row.step
            step_count = 1 if only_step_0 else problem.spec.horizon
            image = ax.imshow(
                row.images[c],
                extent=extent.ravel() if is_plane else (-0.5, step_count - 0.5, *extent[0]),
                origin="lower",
                aspect="auto",
                interpolation="nearest",
                **look,
            )
            if is_plane:
                draw_world(ax, problem, [step])
            else:
                ax.set(xlabel="step", ylabel=literal(state_labels(system, 1)[0]))
                ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
            when = f"step {step}" if is_plane else "nothing spent"
            heading = f"{row.status}\n{title}, {when}\n{cut_of(problem, problem.start)}"
            ax.set_title(heading.strip(), loc="left", fontsize=10)
            figure.colorbar(image, shrink=0.8)
    return figure


def _draw_table(view: View, problem: TableProblem, episodes: Episodes) -> Figure:
    """The value and the action of a table's most visited states, against the step."""
    states, labels = _visited_states(problem, episodes)
    value, action = view.at(_shown_steps(problem), states)
    figure, (left, right) = new_figure(10, 1.8 + 0.25 * len(states), columns=2)

    def show(ax: Any, image: Array, step_count: int, **colours: Any) -> Any:
        extent = (-0.5, step_count - 0.5, len(states) - 0.5, -0.5)
        return ax.imshow(image, extent=extent, aspect="auto", interpolation="nearest", **colours)

    horizon = problem.spec.horizon
    figure.colorbar(show(left, value, step_count=1 if view.first_only else horizon))

    # Only the actions that are taken get a colour.
    all_names = problem.table.actions
    taken, colour_index = np.unique(action, return_inverse=True)
    names = [literal(all_names[a], max_length=16) for a in taken if a < len(all_names)]
    colour_count = max(2, len(names))
    image = show(
        right,
        np.where(action < len(all_names), colour_index, np.nan),
        step_count=horizon,
        cmap=colormaps["viridis"].resampled(colour_count),
        vmin=-0.5,
        vmax=colour_count - 0.5,
    )
    every = math.ceil(colour_count / MAX_ACTION_LABELS)
    figure.colorbar(image).set_ticks(range(0, len(names), every), labels=names[::every])

    for ax, title in ((left, view.title), (right, "action")):
        ax.set_yticks(range(len(states)), labels)
        ax.set_title(f"{title}, nothing spent", loc="left", fontsize=10)
        ax.set_xlabel("step")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure


def _visited_states(problem: TableProblem, episodes: Episodes) -> tuple[Array, list[str]]:
    """The most visited states of the finite model, and their labels.

    With a task, such a state is status · (the table's states) + the table's state.
    """
    task = problem.task
    count = len(problem.table.states)
    visited = episodes.states
    if task:
        visited = visited + count * progress.statuses_of(task, episodes)
        visited = visited.T[progress.acting(episodes).T]
    states = busiest(visited)
    statuses, table_states = np.divmod(states, count)
    labels = [literal(problem.table.states[state]) for state in table_states]
    if task and statuses.any():
        labels = [
            f"{label} ({progress.name_of(task, status)})"
            for label, status in zip(labels, statuses, strict=True)
        ]
    return states, labels
