"""Chooses a job's plan: of those that fit in memory, the one with the best modelled time."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from jcc_dist.engine import time_model
from jcc_dist.engine.estimate import fits, too_large
from jcc_dist.engine.memory_model import memory
from jcc_dist.engine.plan import BREADTH, MAX_WORKERS, Counts, Plan, Resources
from jcc_dist.engine.size import Size

# A plan is judged by its time × its cores to such a power. So twice the cores are taken if they are
# free and save a tenth of the time, and new nodes are asked for if they save 29 %.
FREE_CORES = 0.15
NEW_CORES = 0.5
NODE_START_SECONDS = 120  # rough: a job that is done sooner gains nothing from asking for nodes
MAX_WANTED_CORES = 1024
# Columns are computed in blocks, and the last block of a slab is partly wasted. Narrower slabs than
# this waste too much, so they are made only if the user states them.
MIN_SLAB_COLUMNS = 48
# Messages are the least certain part of the model. So a plan that gives a worker more of them than
# the best plan for a few workers does must promise to be faster by a margin.
FEW_WORKERS = 16
MESSAGE_MARGIN = 1.25


def best_plan(size: Size, resources: Resources, stated: Counts, price: float = FREE_CORES) -> Plan:
    """The best plan that fits. If none does, it is the one that needs the least memory."""
    plans = ranked_plans(size, resources, stated, price)
    fitting = next(filter(partial(fits, size, resources), plans), None)
    return fitting or min(plans, key=partial(_bytes_of_node, size, resources))


def checked_plan(size: Size, resources: Resources, stated: Counts) -> Plan:
    """The best plan. Raises TooLargeError if it does not fit."""
    plan = best_plan(size, resources, stated)
    if not fits(size, resources, plan):
        raise too_large(size, resources, plan, _nodes_needed(size, like=resources))
    return plan


def cores_wanted(size: Size, resources: Resources, stated: Counts) -> int:
    """How many cores the job can use well on nodes like these, if it lasts until they come."""
    plan = best_plan(size, resources, stated)
    if time_model.seconds(size, plan) < NODE_START_SECONDS:
        return 1
    unlimited = resources.like_the_largest(math.ceil(MAX_WANTED_CORES / max(resources.cores)))
    return best_plan(size, unlimited, stated, NEW_CORES).cores


def ranked_plans(
    size: Size, resources: Resources, stated: Counts, price: float = FREE_CORES
) -> list[Plan]:
    """The plans for these machines, best first, whether they fit or not."""
    stated = stated.checked()
    if stated.tiles:
        stated = stated._replace(tiles=min(stated.tiles, size.max_tiles))
    if not resources.actors:
        return _plans_for_threads(sum(resources.cores), stated)
    scores = {
        plan: time_model.seconds(size, plan) * plan.cores**price
        for plan in _plans_for_actors(size, resources, stated)
    }
    if not scores:  # the stated workers have to share cores
        return [Plan(stated.slabs or 1, stated.branches or 1, threads=1, tiles=stated.tiles or 1)]
    messages = {plan: time_model.messages(size, plan.tiles, plan.slabs) for plan in scores}
    few = min(scores, key=lambda plan: (plan.workers > FEW_WORKERS, scores[plan]))

    def with_margin(plan: Plan) -> float:
        return scores[plan] * (MESSAGE_MARGIN if messages[plan] > messages[few] else 1)

    return sorted(scores, key=with_margin)


def _plans_for_threads(cores: int, stated: Counts) -> list[Plan]:
    """The plans for one process, best first.

    Its workers share all cores, so tiles and slabs gain nothing, and are made only if stated.
    """
    branch_counts = [stated.branches] if stated.branches else range(BREADTH, 0, -1)
    return [
        Plan(slabs=stated.slabs or 1, branches=branches, threads=cores, tiles=stated.tiles or 1)
        for branches in branch_counts
    ]


def _plans_for_actors(size: Size, resources: Resources, stated: Counts) -> Iterator[Plan]:
    """Plans whose actors have cores of their own.

    All actors of a plan are alike. A larger node takes more of them, and so is used in full.
    """
    max_slabs = max(1, size.columns // MIN_SLAB_COLUMNS)
    for threads in _thread_counts(resources):
        capacity = min(resources.capacity(threads), MAX_WORKERS)
        for branches in _counts(stated.branches, capacity, useful=BREADTH):
            for slabs in _counts(stated.slabs, capacity // branches, useful=max_slabs):
                room = capacity // (branches * slabs)
                for tiles in _counts(stated.tiles, room, useful=size.max_tiles):
                    yield Plan(slabs=slabs, branches=branches, threads=threads, tiles=tiles)


def _thread_counts(resources: Resources) -> list[int]:
    """The threads of an actor that leave no core of some node idle, and also powers of two."""
    max_cores = max(resources.cores)
    sizes = {*resources.cores, 2 ** max_cores.bit_length()}
    return [n for n in range(1, max_cores + 1) if any(cores % n == 0 for cores in sizes)]


def _counts(stated: int | None, room: int, useful: int) -> list[int]:
    """The stated count if there is room for it, or else a ladder of counts down from the most."""
    if stated:
        return [stated] if stated <= room else []
    counts = []
    count = min(room, useful)
    while count > 0:
        counts.append(count)
        count -= 1 + count // 12
    return counts


def _bytes_of_node(size: Size, resources: Resources, plan: Plan) -> float:
    """The peak memory of the fullest node, if the workers are spread evenly."""
    peak = memory(size, plan, resources.actors)
    return max(peak.driver, peak.worker * math.ceil(plan.workers / len(resources.cores)))


def _nodes_needed(size: Size, like: Resources) -> int | None:
    """The fewest nodes like these that hold the job; None if no number does."""
    nodes = 2
    while nodes <= MAX_WORKERS:
        cluster = like.like_the_largest(nodes)
        slab_counts = _counts(None, nodes, useful=max(1, size.columns // MIN_SLAB_COLUMNS))
        whole_node = Plan(slabs=1, branches=1, threads=cluster.cores[0])
        plans = (
            replace(whole_node, slabs=slabs, tiles=min(nodes // slabs, size.max_tiles))
            for slabs in slab_counts
        )
        if any(fits(size, cluster, plan) for plan in plans):
            return nodes
        nodes += 1 + nodes // 16  # near enough, and soon at the limit
    return None
