"""`jcc check`: what a job will need, without solving it."""

from dataclasses import asdict
from typing import Any

from jcc_dist.abstraction.defaults.sizes import NoDefaultGridError
from jcc_dist.engine import estimate
from jcc_dist.engine.plan import Counts, Resources, this_machine
from jcc_dist.job.job import Job, file_of, guarantee_of
from jcc_dist.messages import naming_source
from jcc_dist.pipeline.planning import size_of
from jcc_dist.pipeline.prepare import Prepared, PreparedGrid, prepare
from jcc_dist.problem.task import Task


def check_job(job: Job, tiles: int | None = None) -> dict[str, Any]:
    """Validate a job, and estimate what solving it takes: here, or on one such node a tile."""
    found = {"name": job.name, "objective": job.problem.objective, "guarantee": guarantee_of(job)}
    try:
        prepared = prepare(job)
    except NoDefaultGridError:
        return found | {"kernel": None}
    nodes, stated = this_machine(), Counts(tiles=tiles).checked()
    if stated.tiles:
        cores, memory = [*nodes.cores] * stated.tiles, [*nodes.memory] * stated.tiles
        nodes, stated = Resources(cores, memory, nodes.driver_memory, True), Counts(1, 1, tiles)
    with naming_source(file_of(job)):
        size = size_of(prepared)
        plan = estimate.plan_for(size, nodes, stated)
        estimate.check_fits(size, nodes, plan)
    peak = estimate.memory(size, plan, nodes.actors)
    return found | {
        "kernel": prepared.kernel_name(),
        "proof": _proof_name(prepared),
        "states": size.space.states,
        "actions": prepared.abstraction.actions,
        **({"automaton": _automaton_size(task)} if (task := prepared.problem.task) else {}),
        "budgets": size.columns,
        "plan": asdict(plan),
        "memory_bytes": round(peak.driver + plan.workers * peak.worker),
        "driver_bytes": round(peak.driver),
        "worker_bytes": round(peak.worker),
        "disk_bytes": round(estimate.disk(size)),
        "seconds": estimate.seconds(size, estimate.multiply_rate(), nodes.cores[0], plan.tiles),
    }


def _proof_name(prepared: Prepared) -> str | None:
    if not isinstance(prepared, PreparedGrid) or prepared.proof is None:
        return None
    lipschitz = prepared.proof.enclosure.lipschitz
    return "by interval arithmetic" if lipschitz is None else f"assumes lipschitz = {lipschitz:g}"


def _automaton_size(task: Task) -> dict[str, int]:
    return {"states": task.automaton.size, "statuses": task.automaton.statuses}
