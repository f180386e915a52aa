"""The arrays by which a controller finds the finite model's state for a real one.

Together they are the *state index*: all of a `LookupPolicy` but its mixture and its tables of
actions. docs/stored-runs.md describes each array.
"""

import numpy as np

from jcc_dist.abstraction.choices import MAX_SHIFT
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
    """The state index of a grid or a table.

    `idle` says for each of the model's states whether an episode ends there at once.
    """
    if isinstance(source, Layout):
        index = _of_grid(source, model, idle)
        task = source.problem.task
    else:
        index = _of_table(source, model)
        task = source.task
    index |= {"horizon": model.horizon, "cost_step": model.cost_step, **charges}
    if model.baseline.cost:
        index["end_charges"] = model.baseline.end_charges
    if task:
        index |= task.monitor.arrays
    return {name: np.asarray(value) for name, value in index.items()}


def names_of(system: System) -> Arrays:
    """The names of the system's axes and inputs, as any controller of it stores them."""
    names = {"state_names": system.state_names, "input_names": system.input_names}
    return {key: np.array(given, str) for key, given in names.items() if len(given)}


def _of_table(problem: TableProblem, model: Model) -> dict[str, object]:
    table = problem.table
    running = problem.task.automaton.statuses if problem.task else 1
    runs_on = problem.spec.on_failure == "continue"
    return {
        "states": table.states,
        "actions": table.actions,
        "axes": 0,
        "unsafe": problem.unsafe,
        "failed_offset": running * len(table.states) if runs_on else 0,
        **_outcomes(table, model.cost_step),
    }


def _outcomes(table: Table, cost_step: float) -> dict[str, object]:
    """The outcomes of those pairs of state and action whose rounded cost depends on the outcome."""
    pair = table.pair
    cheapest = np.rint(table.cost / cost_step)
    surcharge = np.rint(table.outcome_cost / cost_step) - cheapest[pair]
    rows = np.isin(pair, pair[surcharge > 0])
    if not rows.any():
        return {}
    key = (table.state * len(table.actions) + table.action)[pair] * len(table.states)
    return {
        "outcomes": (key + table.next_state)[rows],
        "outcome_costs": table.outcome_cost[rows],
        "surcharges": surcharge[rows].clip(max=MAX_SHIFT).astype(np.int32),
    }


def _of_grid(layout: Layout, model: Model, idle: Array) -> dict[str, object]:
    grid = layout.grid
    nearest = np.arange(model.states, dtype=np.int32)
    idle = idle[: grid.cells].reshape(grid.shape)
    if idle.any() and not idle.all():
        # A safe state in a cell that has no action takes that of the nearest cell that has.
        running = nearest[: layout.statuses.running * grid.cells].reshape(-1, grid.cells)
        running[:] = running[:, :1] + _nearest_acting(grid, idle).ravel()
    return {
        **grid._asdict(),
        "actions": layout.actions,
        "axes": len(grid.shape),
        **names_of(layout.problem.system),
        "nearest": nearest,
        "unsafe": (layout.cells.unsafe == 1) & ~layout.cells.cut,
        "failed_offset": max(layout.statuses.failed, 0) * grid.cells,
    }


def _nearest_acting(grid: Grid, idle: Array) -> Array:
    """For each cell, the flat index of the nearest that is not idle."""
    from scipy.ndimage import distance_transform_edt

    # On a periodic axis the nearest may lie across the seam, so half a turn is added at each end.
    margin = grid.periodic * (grid.shape // 2)
    padded = np.pad(idle, np.c_[margin, margin], mode="wrap")
    indices = distance_transform_edt(padded, grid.size, return_distances=False, return_indices=True)
    own = tuple(slice(pad, pad + count) for pad, count in zip(margin, grid.shape, strict=True))
    unpadded = tuple(along[own] - pad for along, pad in zip(indices, margin, strict=True))
    return np.ravel_multi_index(unpadded, grid.shape, mode="wrap")
