"""A job's size and plan, and `jcc check`."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from jcc_dist.abstraction.gridded import grid_model, price
from jcc_dist.abstraction.layout import make_layout
from jcc_dist.abstraction.model import Model
from jcc_dist.abstraction.tracing import make_tracer, trace_part
from jcc_dist.api.preparing import Prepared, PreparedGrid, PreparedTable, prepare
from jcc_dist.dp.evaluate import COST, MASS, evaluate
from jcc_dist.dp.survey import survey
from jcc_dist.dp.sweep import Sweep
from jcc_dist.engine.estimate import ENTRY_BYTES, Size, check_fits, multiply_rate
from jcc_dist.engine.plan import Plan, Resources, make_plan, this_machine
from jcc_dist.errors import InputError
from jcc_dist.problem.build import build_problem
from jcc_dist.problem.job import Job, alpha_of, file_of, guarantee_of
from jcc_dist.problem.load import with_changes
from jcc_dist.problem.wording import blaming
from jcc_dist.search.explorer import CLASSIC_COLUMNS, reach_for
from jcc_dist.threads import Threads

ROUGH_CELLS, ROUGH_SAMPLES = 2500, 200  # of the quick solve that foretells the budget axis


def plan_job(
    prepared: Prepared, resources: Resources, slabs: int | None, branches: int | None
) -> Plan:
    """Refuses a job that cannot fit. The estimate is only as careful as the job is large."""
    size = _size(prepared, _most_columns(prepared), probe=False)
    fullest = size.pairs * prepared.tracer.entries if isinstance(prepared, PreparedGrid) else 0
    if size.memory() + ENTRY_BYTES * fullest > min(*resources.memory, resources.driver_memory):
        size = _size(prepared, size.columns)
    if size.memory() > min(*resources.memory, resources.driver_memory):
        size = size_of(prepared)
    plan = make_plan(resources, size.columns, size.column_bytes, slabs, branches)
    with blaming(file_of(prepared.problem.job)):
        check_fits(size, resources, plan)
    return plan


def size_of(prepared: Prepared) -> Size:
    """With the budget axis as long as the safest policy of a rough model suggests."""
    job, columns = prepared.problem.job, _most_columns(prepared)
    model = prepared.model if isinstance(prepared, PreparedTable) else _rough_model(prepared)
    if model is None:
        return _size(prepared, columns)
    with Threads() as threads:
        safest = survey(model, threads).safest
    safe = evaluate(model, Sweep.safest(), 0, lambda k: safest[k][:, None]).safe
    if (alpha := alpha_of(job)) is not None:
        if isinstance(prepared, PreparedTable):
            prepared.check_reachable(alpha, safe[MASS])
        if job.problem.objective == "safe-optimal" and safe[MASS] > 0:
            top = reach_for(model, alpha, safe[MASS], safe[COST] / safe[MASS])
            columns = min(columns, round(top / model.cost_step) + 1)
    return _size(prepared, columns)


def check(job: Job) -> dict[str, Any]:
    """Validate a job, and estimate what solving it in this process takes."""
    found = {"name": job.name, "objective": job.problem.objective, "guarantee": guarantee_of(job)}
    if job.system.table is None and job.grid.cell is None and job.grid.actions is None:
        build_problem(job)
        return found | {"kernel": None}
    prepared, machine = prepare(job), this_machine()
    size = size_of(prepared)
    plan = make_plan(machine, size.columns, size.column_bytes)
    with blaming(file_of(job)):
        check_fits(size, machine, plan)
    return found | {
        "kernel": prepared.tracer.name if isinstance(prepared, PreparedGrid) else "a table",
        "states": size.states,
        "actions": len(prepared.actions()["actions"][1]),
        "budgets": size.columns,
        "plan": asdict(plan),
        "memory_bytes": round(size.memory()),
        "disk_bytes": round(size.disk()),
        "seconds": size.seconds(multiply_rate(), machine.cores[0]),
    }


def _size(prepared: Prepared, columns: int, probe: bool = True) -> Size:
    if isinstance(prepared, PreparedTable):
        return Size.of_table(prepared.model, columns, prepared.problem.job.simulation.episodes)
    return Size.of_grid(prepared.tracer, prepared.prices, columns, probe)


def _most_columns(prepared: Prepared) -> int:
    problem = prepared.problem.job.problem
    if problem.objective != "safe-optimal":
        return CLASSIC_COLUMNS
    if isinstance(prepared, PreparedTable):
        most, step = prepared.model.largest_cost, prepared.model.cost_step
    else:
        most = sum(cost.max(initial=0) for cost in prepared.prices.costs)
        step = prepared.prices.step
    return round(min(most, np.inf if problem.lam is None else problem.lam) / step) + 2


def _rough_model(prepared: PreparedGrid) -> Model | None:
    """The job on a few large cells; None if it makes no sense there."""
    problem, grid = prepared.problem, prepared.source.grid
    factor = max(1.0, grid.cells / ROUGH_CELLS) ** (1 / len(grid.shape))
    changes = {
        "cell": grid.size * factor,
        "samples": ROUGH_SAMPLES,
        "cost_step": prepared.prices.step,
    }
    job = with_changes(problem.job, {f"grid.{key}": value for key, value in changes.items()})
    try:
        layout = make_layout(replace(problem, job=job))
        return grid_model(layout, price(layout), trace_part(make_tracer(layout), layout.sources))
    except InputError:
        return None
