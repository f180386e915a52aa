"""A job's claim on a Ray cluster: the CPUs that it holds, and those that it asks for."""

import contextlib
import math
import time
from collections.abc import Sequence
from typing import Any

from ray.util.placement_group import placement_group, placement_group_table, remove_placement_group
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from jcc_dist.engine.base import Progress, WorkersOutgrown
from jcc_dist.engine.plan import Plan, Planner, Resources, TooLargeError, this_machine
from jcc_dist.engine.share import CURRENT_SHARE
from jcc_dist.launch import cluster_resources
from jcc_dist.launch.cluster_resources import WAITING, Demand, Node

LOOK_SECONDS = 5.0  # how often a running job looks for more cores
MOVE_SECONDS = 10.0  # rough: to end the actors and start others
DOUBT_SECONDS = 3  # of waiting for cores that seem free, after which their nodes are in doubt
RELEASE_SECONDS = 3.0  # the longest wait for Ray to count our own CPUs as free again


class Reservation:
    """Reserves all CPUs of a plan at once, so that two jobs never each hold half of their need."""

    plan: Plan

    def __init__(self, progress: Progress) -> None:
        self.progress = progress
        self._group: Any = None  # Ray's placement group, with a bundle for each actor
        self._actor_cpus = 0.0
        self._demand = Demand()
        self._share = CURRENT_SHARE.get()
        self._released_cpus = 0.0  # that Ray may still count as busy
        self._began = time.monotonic()
        self._looked = self._began
        self._seen: Sequence[Node] = ()  # when it last looked for more cores
        self._rejected: Sequence[Node] = ()  # the last of those that were not worth a move

    def wait_for_nodes(self, planner: Planner | None) -> Resources:
        """All nodes, once there is one. If an autoscaler can add more, once the job fits them."""

        def cpus_lacking(nodes: Sequence[Node]) -> int:
            if not nodes:
                return self._wanted(planner, this_machine().like_the_largest(1)) if planner else 1
            if planner and cluster_resources.has_autoscaler():
                try:
                    planner.plan_for(_whole(nodes))
                except TooLargeError as error:
                    return (error.nodes or 0) * max(node.cores for node in nodes)
            return 0

        nodes = cluster_resources.worker_nodes(self.progress, cpus_lacking)
        return _whole(_cut_to(self._share.cpus, nodes))

    def reserve(self, planner: Planner) -> Plan:
        """Reserve the best plan for the free cores, or wait for the busy ones if none fits."""
        self._wait_until_released()
        waited = 0
        while True:
            whole = self.wait_for_nodes(planner)
            plan = _best_now(planner, self._nodes(), is_doubtful=waited >= DOUBT_SECONDS)
            actor_cpus = _cpus_of_actor(plan, whole)
            if self._group is None or (plan, actor_cpus) != (self.plan, self._actor_cpus):
                self._remove_group()
                self.plan = plan
                self._actor_cpus = actor_cpus
                bundles = [{"CPU": actor_cpus}] * plan.workers
                self._group = placement_group(bundles, strategy="SPREAD")
                self._share.holds(self._reserved_cores())
            if self._group.wait(1):
                break
            waited += 1
            self.progress(WAITING, 0, 1)
        wanted = self._wanted(planner, whole)
        self._demand.ask_for(wanted - plan.cores)
        self._share.holds(max(wanted if wanted > plan.cores else 0, self._reserved_cores()))
        return plan

    def actor_options(self) -> dict[str, Any]:
        """What places an actor on the reserved CPUs."""
        strategy = PlacementGroupSchedulingStrategy(self._group)
        return {"num_cpus": self._actor_cpus, "scheduling_strategy": strategy}

    def is_whole(self) -> bool:
        """Whether all the reserved CPUs are still there."""
        return bool(placement_group_table(self._group)["state"] == "CREATED")

    def suits(self, planner: Planner) -> bool:
        """Whether a planner would choose the plan that is reserved."""
        return _best_now(planner, self._nodes()) == self.plan

    def raise_if_outgrown(self, planner: Planner) -> None:
        """Give up the plan if the job would be done sooner on more cores, even from its start."""
        now = time.monotonic()
        if now < self._looked + LOOK_SECONDS:
            return
        self._looked = now
        remaining = planner.seconds(self.plan) - (now - self._began)
        if remaining < MOVE_SECONDS:
            self._demand.withdraw()
            self._share.holds(self._reserved_cores())
            return
        nodes = self._nodes()
        has_settled = nodes == self._seen  # nodes that were started together come moments apart
        self._seen = nodes
        if not has_settled or nodes == self._rejected:
            return
        self._rejected = nodes
        plan = _best_now(planner, nodes)
        is_free = self.plan.cores < plan.cores <= sum(node.free for node in nodes)
        if is_free and planner.seconds(plan) + MOVE_SECONDS < remaining:
            self._began = now
            raise WorkersOutgrown(f"Moving from {self.plan.cores} to {plan.cores} cores.")

    def release(self) -> None:
        """Give back all CPUs, and ask for none."""
        if self._group is not None:
            self._released_cpus = sum(node.free for node in self._nodes())
        self._demand.withdraw()
        self._remove_group()

    def _nodes(self) -> list[Node]:
        """The nodes, with what this job holds counted as free, and no more free than its share."""
        own = [*self._demand.groups, *([self._group] if self._group else [])]
        nodes = _cut_to(self._share.cpus, cluster_resources.nodes_now(own))
        allowed = self._share.allowed()
        return nodes if allowed is None else _with_free(allowed, nodes)

    def _wanted(self, planner: Planner, resources: Resources) -> int:
        wanted = planner.cores_wanted(resources)
        return min(wanted, self._share.allowed() or wanted)

    def _reserved_cores(self) -> int:
        return math.ceil(self._actor_cpus * self.plan.workers)

    def _remove_group(self) -> None:
        if self._group is not None:
            remove_placement_group(self._group)
        self._group = None

    def _wait_until_released(self) -> None:
        deadline = time.monotonic() + RELEASE_SECONDS
        while self._released_cpus and time.monotonic() < deadline:
            if sum(node.free for node in self._nodes()) >= self._released_cpus:
                break
            time.sleep(0.1)
        self._released_cpus = 0.0


def _best_now(planner: Planner, nodes: Sequence[Node], is_doubtful: bool = False) -> Plan:
    """The best plan for the free cores if one fits them, and else the one for all cores.

    A node's memory is taken to be as busy as its cores. If it is doubtful on which nodes the free
    cores lie, each is planned for as a node of its own.
    """
    parts = [(node.free, node.memory * node.free / node.cores) for node in nodes if node.free]
    if is_doubtful and any(node.free < node.cores for node in nodes):
        parts = [(1, memory / cores) for cores, memory in parts for _ in range(cores)]
    if parts:
        free = _cluster_of(parts)
        with contextlib.suppress(TooLargeError):
            plan = planner.plan_for(free)
            if plan.cores <= sum(free.cores):
                return plan
    return planner.plan_for(_whole(nodes))


def _cut_to(cores: int | None, nodes: Sequence[Node]) -> list[Node]:
    """A cluster of at most so many cores, from the nodes that are most free, with their memory."""
    if cores is None:
        return list(nodes)
    kept = []
    for node in sorted(nodes, key=lambda node: (node.free, node.cores), reverse=True):
        taken = min(cores, node.cores)
        cores -= taken
        if taken:
            kept.append(Node(taken, node.memory, min(taken, node.free)))
    return sorted(kept)


def _with_free(cores: int, nodes: Sequence[Node]) -> list[Node]:
    """The same nodes, with at most so many cores counted as free."""
    limited = []
    for node in sorted(nodes, key=lambda node: node.free, reverse=True):
        limited.append(node._replace(free=min(cores, node.free)))
        cores -= limited[-1].free
    return sorted(limited)


def _whole(nodes: Sequence[Node]) -> Resources:
    return _cluster_of([(node.cores, node.memory) for node in nodes])


def _cluster_of(nodes: Sequence[tuple[int, float]]) -> Resources:
    cores, memory = zip(*nodes, strict=True)
    return Resources(cores, memory, this_machine().driver_memory, actors=True)


def _cpus_of_actor(plan: Plan, resources: Resources) -> float:
    """The plan's threads, or the largest part of one CPU if there are more actors than cores."""
    parts = (math.floor(1e4 / n) / 1e4 for n in range(2, plan.workers + 1))  # Ray's precision
    shares = (plan.threads, *parts)
    return next(share for share in shares if resources.capacity(share) >= plan.workers)
