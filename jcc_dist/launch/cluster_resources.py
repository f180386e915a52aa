"""The cores and memory of a Ray cluster's nodes. The process must be connected to Ray."""

import itertools
import math
import os
import time
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import ray
from ray.util.placement_group import placement_group, placement_group_table, remove_placement_group

from jcc_dist import machine

WAITING = "Waiting for the cluster's CPUs"
# Nodes that were started together join moments apart, so wait until none has joined for so long.
_SETTLE_SECONDS = 2.0
_MAX_GROUP_CPUS = 16  # an autoscaler meets a group's demand whole or not at all


class Node(NamedTuple):
    """What one node offers."""

    cores: int
    memory: float  # bytes
    free: int  # the cores that no other job is using


class Demand:
    """CPUs that the autoscaler is asked for, as placement groups in which nothing runs.

    Unlike Ray's `request_resources`, this replaces nobody else's demand, and ends with the driver.
    """

    def __init__(self) -> None:
        self.groups: list[Any] = []
        self._cpus = 0

    def ask_for(self, cpus: int) -> None:
        """Raise the demand to so many CPUs. The groups grow in size, so any part can be met."""
        while self._cpus < cpus:
            count = min(max(self._cpus, 1), _MAX_GROUP_CPUS, cpus - self._cpus)
            self.groups.append(placement_group([{"CPU": 1}] * count))
            self._cpus += count

    def withdraw(self) -> None:
        """Lower the demand to nothing."""
        while self.groups:
            remove_placement_group(self.groups.pop())
        self._cpus = 0


def has_autoscaler() -> bool:
    """Whether an autoscaler has surely started this node. Some leave no such sign."""
    return "RAY_NODE_TYPE_NAME" in os.environ


def worker_nodes(
    progress: Callable[[str, int, int], None],
    cpus_lacking: Callable[[Sequence[Node]], int] = lambda nodes: 0 if nodes else 1,
) -> list[Node]:
    """The nodes that have CPUs, once there are enough.

    Until then `cpus_lacking` says how many CPUs the autoscaler is asked for, and afterwards 0.
    """
    nodes = nodes_now()
    lacking = cpus_lacking(nodes)
    if not lacking:
        return nodes
    demand = Demand()
    try:
        changed = time.monotonic()
        while lacking or time.monotonic() < changed + _SETTLE_SECONDS:
            demand.ask_for(lacking)
            progress(WAITING, 0, 1)
            time.sleep(0.25)
            latest = nodes_now()
            if [node.cores for node in latest] != [node.cores for node in nodes]:
                nodes = latest
                lacking = cpus_lacking(nodes)
                changed = time.monotonic()
    finally:
        demand.withdraw()
    return nodes


def nodes_now(own_groups: Sequence[Any] = ()) -> list[Node]:
    """The live nodes that have CPUs. Those of the caller's `own_groups` count as free.

    Ray tells where placement groups lie, but not other work. That is taken to be spread evenly.
    """
    alive = {node["NodeID"]: node["Resources"] for node in ray.nodes() if node["Alive"]}
    cores = {name: int(node["CPU"]) for name, node in alive.items() if node.get("CPU", 0) >= 1}
    free = dict(cores)
    busy = sum(cores.values()) - ray.available_resources().get("CPU", 0)
    if busy > 0:
        groups = placement_group_table()
        own = _cpus_by_node([groups[group.id.hex()] for group in own_groups])
        reserved = _cpus_by_node(list(groups.values()))
        for name in free:
            free[name] -= math.ceil(round(reserved[name] - own[name], 3))
        unplaced = math.ceil(round(busy - sum(reserved[name] for name in free), 3))
        for name in itertools.cycle(sorted(free, key=free.__getitem__, reverse=True)):
            if unplaced <= 0 or max(free.values()) <= 0:
                break
            if free[name] > 0:
                free[name] -= 1
                unplaced -= 1

    def memory(name: str) -> float:
        """The node's bytes. A lone node is this machine, whose limits we know better than Ray."""
        return machine.memory() if len(alive) == 1 else memory_of(alive[name])

    return sorted(Node(cores[name], memory(name), max(free[name], 0)) for name in cores)


def _cpus_by_node(groups: Sequence[dict[str, Any]]) -> Counter[str]:
    """The CPUs that some placement groups hold, from their rows of Ray's table."""
    cpus: Counter[str] = Counter()
    for group in groups:
        if group["state"] in ("CREATED", "RESCHEDULING"):
            for bundle, node in group["bundles_to_node_id"].items():
                cpus[node] += group["bundles"][bundle].get("CPU", 0)
    return cpus


def memory_of(resources: dict[str, float]) -> float:
    """A node's whole memory in bytes, from the resources that Ray lists for it.

    Ray leaves the object store out of `memory`, but KubeRay puts the pod's whole limit there.
    """
    under_kuberay = "RAY_USAGE_STATS_KUBERAY_IN_USE" in os.environ  # how Ray itself tells
    store = 0 if under_kuberay else resources.get("object_store_memory", 0)
    return resources.get("memory", 0) + store
