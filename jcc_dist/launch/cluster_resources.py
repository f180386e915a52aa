"""What the nodes of a Ray cluster offer, and waiting until there are some. Needs a connection."""

import os
import time
from collections.abc import Callable
from typing import NamedTuple

import ray
from ray.util.placement_group import placement_group, remove_placement_group

from jcc_dist import machine

WAITING = "Waiting for the cluster's CPUs"
_SETTLE = 2.0  # seconds with no new node: workers that were started together join moments apart


class NodeResources(NamedTuple):
    cores: int
    memory: float


def worker_nodes(progress: Callable[[str, int, int], None]) -> list[NodeResources]:
    """The nodes that have CPUs. While there is none, waits and asks the autoscaler for one."""
    if nodes := _nodes_now():
        return nodes
    # Unlike request_resources, this demand replaces nobody else's, and ends with the driver.
    demand = placement_group([{"CPU": 1}])
    try:
        changed = time.monotonic()
        while not nodes or time.monotonic() < changed + _SETTLE:
            progress(WAITING, 0, 1)
            time.sleep(0.25)
            if (now := _nodes_now()) != nodes:
                nodes, changed = now, time.monotonic()
        return nodes
    finally:
        remove_placement_group(demand)


def _nodes_now() -> list[NodeResources]:
    alive = [node["Resources"] for node in ray.nodes() if node["Alive"]]
    return sorted(
        NodeResources(int(node["CPU"]), machine.memory() if len(alive) == 1 else memory_of(node))
        for node in alive
        if node.get("CPU", 0) >= 1
    )


def memory_of(resources: dict[str, float]) -> float:
    """Ray leaves the object store out of a node's `memory`; KubeRay puts the pod's limit there."""
    under_kuberay = "RAY_USAGE_STATS_KUBERAY_IN_USE" in os.environ  # how Ray itself tells
    store = 0 if under_kuberay else resources.get("object_store_memory", 0)
    return resources.get("memory", 0) + store
