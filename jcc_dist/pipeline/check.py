"""`jcc check`: what a job will need, without solving it."""

import math
from dataclasses import asdict
from typing import Any, NamedTuple

from jcc_dist.abstraction.defaults.sizes import NoDefaultGridError
from jcc_dist.engine import memory_model, planner, time_model
from jcc_dist.engine.plan import MAX_WORKERS, Counts, Resources, this_machine
from jcc_dist.errors import InputError
from jcc_dist.job.job import Job, file_of, guarantee_of
from jcc_dist.messages import naming_source, whole_argument
from jcc_dist.pipeline.diagnosis import warn_of_grid
from jcc_dist.pipeline.planning import JobPlanner
from jcc_dist.pipeline.prepare import Prepared, prepare
from jcc_dist.pipeline.refinement import asks_for_refinement
from jcc_dist.pipeline.solvers.refining import prepare_both
from jcc_dist.problem.task import Task
from jcc_dist.refine.rounds import Refinement


class Cluster(NamedTuple):
    """The equal nodes that a job is estimated for. What is left out is as on this machine."""

    nodes: int | None = None
    cores: int | None = None  # of each node
    memory: float | None = None  # of each node, in GiB

    def resources(self, stated: Counts) -> Resources:
        """Ray's nodes, by default one for each stated tile; or else one machine with no Ray."""
        here = this_machine()
        cores = here.cores[0]
        if self.cores is not None:
            cores = whole_argument("--cores", self.cores, least=1)
        memory = here.driver_memory if self.memory is None else self.memory * 2**30
        if not 0 < memory < math.inf:
            raise InputError(f"--memory must be a number of GiB above 0, not {self.memory:g}.")
        machine = Resources((cores,), (memory,), driver_memory=memory)
        nodes = (
            stated.tiles if self.nodes is None else whole_argument("--nodes", self.nodes, least=1)
        )
        if max(nodes or 1, cores) > MAX_WORKERS:
            raise InputError(f"--nodes and --cores may each be at most {MAX_WORKERS}.")
        return machine.like_the_largest(nodes) if nodes else machine


THIS_MACHINE = Cluster()


def check_job(
    job: Job, tiles: int | None = None, cluster: Cluster = THIS_MACHINE
) -> dict[str, Any]:
    """Validate a job, and estimate what solving it takes on a cluster or on this machine."""
    stated = Counts(tiles=tiles).checked()
    nodes = cluster.resources(stated)
    if tiles and not cluster.nodes:  # each node is to have one tile, and all its cores
        stated = stated._replace(slabs=1, branches=1)
    outline: dict[str, Any] = {
        "name": job.name,
        "objective": job.problem.objective,
        "guarantee": guarantee_of(job),
    }
    try:
        prepared, refinement = _prepared(job)
    except NoDefaultGridError:  # it may still be learned
        prepared = refinement = None
    outline["refinement"] = refinement and {
        "routes": refinement.effort.scouts + (prepared is not None),
        "nodes": refinement.effort.fineness(coarse=False).nodes,
    }
    if prepared is None:
        return outline | {"kernel": None}

    sizing = JobPlanner(prepared, stated)
    with naming_source(file_of(job)):
        size = sizing.best_size()
        plan = planner.checked_plan(size, nodes, stated)
    peak = memory_model.memory(size, plan, nodes.actors)
    return outline | {
        "kernel": prepared.kernel_name(),
        "proof": prepared.guarantee.assumption(),
        "states": size.space.states,
        "actions": prepared.abstraction.actions,
        **_automaton_size(prepared.problem.task),
        "budgets": size.columns,
        "plan": asdict(plan),
        "memory_bytes": round(peak.driver + plan.workers * peak.worker),
        "driver_bytes": round(peak.driver),
        "worker_bytes": round(peak.worker),
        "disk_bytes": round(memory_model.disk(size)),
        "seconds": time_model.seconds(size, plan, time_model.multiply_rate(), nodes.actors),
    }


def _prepared(job: Job) -> tuple[Prepared | None, Refinement | None]:
    """The job's uniform grid or table, and its refinement, as `jcc solve` would have them."""
    if asks_for_refinement(job):
        return prepare_both(job, chosen=None)
    prepared = prepare(job)
    warn_of_grid(prepared)
    return prepared, None


def _automaton_size(task: Task | None) -> dict[str, Any]:
    if task is None:
        return {}
    return {"automaton": {"states": task.automaton.size, "statuses": task.automaton.statuses}}
