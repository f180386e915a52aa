"""A job's size, and the plan for it."""

from dataclasses import replace

import numpy as np

from jcc_dist.abstraction.grid import make_grid
from jcc_dist.abstraction.gridded import grid_model, stage_costs_of
from jcc_dist.abstraction.kernels.builder import build_part, make_builder
from jcc_dist.abstraction.layout import make_layout
from jcc_dist.abstraction.model import Model
from jcc_dist.dp.evaluate import COST, MASS, evaluate
from jcc_dist.dp.presolve import presolve
from jcc_dist.dp.sweep import Sweep
from jcc_dist.engine.estimate import ENTRY_BYTES, Size, check_fits
from jcc_dist.engine.plan import Plan, Resources, make_plan
from jcc_dist.errors import InputError
from jcc_dist.job.job import alpha_of, file_of
from jcc_dist.messages import naming_source
from jcc_dist.pipeline.prepare import Prepared, PreparedGrid, PreparedTable
from jcc_dist.search.policy_set import CLASSIC_COLUMNS, reach_for
from jcc_dist.threads import Threads

ROUGH_CELLS, ROUGH_SAMPLES = 2500, 200  # of the quick solve that foretells the budget axis


def plan_job(
    prepared: Prepared, resources: Resources, slabs: int | None, branches: int | None
) -> Plan:
    """Refuses a job that cannot fit. The estimate is only as careful as the job is large."""
    size = _size(prepared, _most_columns(prepared), probe=False)
    fullest = size.pairs * prepared.builder.entries if isinstance(prepared, PreparedGrid) else 0
    if size.memory() + ENTRY_BYTES * fullest > min(*resources.memory, resources.driver_memory):
        size = _size(prepared, size.columns)
    if size.memory() > min(*resources.memory, resources.driver_memory):
        size = size_of(prepared)
    plan = make_plan(resources, size.columns, size.column_bytes, slabs, branches)
    with naming_source(file_of(prepared.job)):
        check_fits(size, resources, plan)
    return plan


def size_of(prepared: Prepared) -> Size:
    """With the budget axis as long as the safest policy of a rough model suggests."""
    job, columns = prepared.job, _most_columns(prepared)
    model = prepared.model if isinstance(prepared, PreparedTable) else _rough_model(prepared)
    if model is None:
        return _size(prepared, columns)
    with Threads() as threads:
        safest = presolve(model, threads).safest
    safe = evaluate(model, Sweep.safest(), 0, lambda k: safest[k][:, None]).safe
    if (alpha := alpha_of(job)) is not None:
        if isinstance(prepared, PreparedTable):
            prepared.check_reachable(alpha, safe[MASS])
        if job.problem.objective == "safe-optimal" and safe[MASS] > 0:
            top = reach_for(model, alpha, safe[MASS], safe[COST] / safe[MASS])
            columns = min(columns, round(top / model.cost_step) + 1)
    return _size(prepared, columns)


def _size(prepared: Prepared, columns: int, probe: bool = True) -> Size:
    if isinstance(prepared, PreparedTable):
        return Size.of_table(prepared.model, columns, prepared.job.simulation.episodes)
    return Size.of_grid(
        prepared.builder, prepared.stage_costs, columns, prepared.job.simulation.episodes, probe
    )


def _most_columns(prepared: Prepared) -> int:
    problem = prepared.job.problem
    if problem.objective != "safe-optimal":
        return CLASSIC_COLUMNS
    if isinstance(prepared, PreparedTable):
        most, step = prepared.model.largest_cost, prepared.model.cost_step
    else:
        most = sum(cost.max(initial=0) for cost in prepared.stage_costs.costs)
        step = prepared.stage_costs.step
    return (
        round(min(most, prepared.highest_budget if problem.lam is None else problem.lam) / step) + 2
    )


def _rough_model(prepared: PreparedGrid) -> Model | None:
    """The job on a few large cells; None if it makes no sense there."""
    problem, grid = prepared.problem, prepared.source.grid
    factor = max(1.0, grid.cells / ROUGH_CELLS) ** (1 / len(grid.shape))
    cell, step = (grid.size * factor).tolist(), prepared.stage_costs.step
    rough = replace(prepared.source.settings, cell=cell, samples=ROUGH_SAMPLES, cost_step=step)
    spread = np.where(rough.spread_on(len(cell)) > 0, make_grid(problem.world, cell).size, 0)
    rough = replace(rough, spread=tuple(spread), cost_step_stated=False)
    try:
        layout = make_layout(problem, rough)
        return grid_model(
            layout, stage_costs_of(layout), build_part(make_builder(layout), layout.sources)
        )
    except InputError:
        return None
