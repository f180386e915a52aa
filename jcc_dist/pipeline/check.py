"""`jcc check`: what a job will need, without solving it."""

from dataclasses import asdict
from typing import Any

from jcc_dist.abstraction.defaults.sizes import NoDefaultGridError
from jcc_dist.engine.estimate import check_fits, multiply_rate
from jcc_dist.engine.plan import make_plan, this_machine
from jcc_dist.job.job import Job, file_of, guarantee_of
from jcc_dist.messages import naming_source
from jcc_dist.pipeline.planning import size_of
from jcc_dist.pipeline.prepare import PreparedGrid, prepare


def check_job(job: Job) -> dict[str, Any]:
    """Validate a job, and estimate what solving it in this process takes."""
    found = {"name": job.name, "objective": job.problem.objective, "guarantee": guarantee_of(job)}
    try:
        prepared, machine = prepare(job), this_machine()
    except NoDefaultGridError:
        return found | {"kernel": None}
    size = size_of(prepared)
    plan = make_plan(machine, size.columns, size.column_bytes)
    with naming_source(file_of(job)):
        check_fits(size, machine, plan)
    return found | {
        "kernel": prepared.builder.name if isinstance(prepared, PreparedGrid) else "a table",
        "states": size.states,
        "actions": len(prepared.actions()["actions"][1]),
        "budgets": size.columns,
        "plan": asdict(plan),
        "memory_bytes": round(size.memory()),
        "disk_bytes": round(size.disk()),
        "seconds": size.seconds(multiply_rate(), machine.cores[0]),
    }
