"""How a controller finds the model's state for a real one."""

import numpy as np

from jcc_dist.abstraction.choices import MOST_SHIFT
from jcc_dist.abstraction.grid import Grid
from jcc_dist.abstraction.layout import Layout
from jcc_dist.abstraction.model import Model
from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.system import System
from jcc_dist.problem.tables.problem import Table, TableProblem

Arrays = dict[str, Array]


def make_state_index(
    source: Layout | TableProblem, model: Model, idle: Array, charges: Arrays
) -> Arrays:
    """A LookupPolicy's arrays, but for its mixture and tables."""
    state_index = (
        _of_grid(source, model, idle) if isinstance(source, Layout) else _of_table(source, model)
    )
    state_index |= {"horizon": model.horizon, "cost_step": model.cost_step, **charges}
    if task := (source.problem if isinstance(source, Layout) else source).task:
        state_index |= task.monitor.arrays
    return {name: np.asarray(value) for name, value in state_index.items()}


def names_of(system: System) -> Arrays:
    """For any controller of the system."""
    names = {"state_names": system.state_names, "input_names": system.input_names}
    return {key: np.array(given, str) for key, given in names.items() if len(given)}


def _of_table(problem: TableProblem, model: Model) -> dict[str, object]:
    table, running = problem.table, problem.task.automaton.statuses if problem.task else 1
    return {
        "states": table.states,
        "actions": table.actions,
        "axes": 0,
        "unsafe": problem.unsafe,
        "failed_offset": running * len(table.states) * (problem.spec.on_failure == "continue"),
        **_outcomes(table, model.cost_step),
    }


def _outcomes(table: Table, step: float) -> dict[str, object]:
    """The outcomes of the pairs whose rounded cost depends on the outcome."""
    pair = table.pair
    extra = np.rint(table.outcome_cost / step).clip(0) - np.rint(table.cost / step).clip(0)[pair]
    rows = np.isin(pair, pair[extra > 0])
    if not rows.any():
        return {}
    key = (table.state * len(table.actions) + table.action)[pair] * len(table.states)
    return {
        "outcomes": (key + table.next_state)[rows],
        "outcome_costs": table.outcome_cost[rows],
        "surcharges": extra[rows].clip(max=MOST_SHIFT).astype(np.int32),
    }


def _of_grid(layout: Layout, model: Model, idle: Array) -> dict[str, object]:
    grid, nearest = layout.grid, np.arange(model.states, dtype=np.int32)
    idle = idle[: grid.cells].reshape(grid.shape)
    if idle.any() and not idle.all():
        # A safe point in a cell that the grid gave up on acts as the nearest cell that it kept.
        running = nearest[: layout.statuses.running * grid.cells].reshape(-1, grid.cells)
        running[:] = running[:, :1] + _nearest_kept(grid, idle).ravel()
    return {
        **grid._asdict(),
        "actions": layout.actions,
        "axes": len(grid.shape),
        **names_of(layout.problem.system),
        "nearest": nearest,
        "unsafe": (layout.cells.unsafe == 1) & ~layout.cells.cut,
        "failed_offset": max(layout.statuses.failed, 0) * grid.cells,
    }


def _nearest_kept(grid: Grid, idle: Array) -> Array:
    from scipy.ndimage import distance_transform_edt

    margin = grid.periodic * (grid.shape // 2)  # the nearest may lie across the seam
    around = np.pad(idle, np.c_[margin, margin], mode="wrap")
    index = distance_transform_edt(around, grid.size, return_distances=False, return_indices=True)
    own = tuple(slice(m, m + n) for m, n in zip(margin, grid.shape, strict=True))
    found = tuple(along[own] - m for along, m in zip(index, margin, strict=True))
    return np.ravel_multi_index(found, grid.shape, mode="wrap")
