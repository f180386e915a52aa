"""What a job will need, before it runs. docs/performance.md sets this beside measured runs."""

import math
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jcc_dist.dp.evaluate import LONG, TOGETHER
from jcc_dist.dp.vectors import lanes_for
from jcc_dist.engine.plan import MOST_WORKERS, Counts, Plan, Resources, gibibytes, make_plan
from jcc_dist.engine.size import Size
from jcc_dist.engine.worker import LEAD
from jcc_dist.errors import InputError
from jcc_dist.runs.chunks import CACHED

DRIVER_BYTES = 330e6  # Python and the libraries
ACTOR_BYTES = 260e6
RAY_BYTES = 130e6  # more for a driver on Ray
EFFICIENCY = 0.42  # of the stage update, against a float32 matrix multiply
READ_EFFICIENCY = 0.1  # the same for reading a lattice of means
SUMMED = 0.13  # the share of a sweep's columns that pruning and the screen leave
REACHED = 0.75  # the share of a sweep's budgets that lies below the λ which are evaluated
PRESOLVE_COLUMNS = 60  # the presolve and evaluations take as long as so many columns
FIXED_SECONDS = 3.0  # imports, figures and tracking
STEP_SECONDS = 0.25e-6  # for one simulated step on one core
PASS_SECONDS = 1e-3  # of all passes' overhead, for each step
PROOF_VALUES, PROOF_LATTICES = 7, 3  # the arrays that a step of the proof holds at once
PROOF_SECONDS = 25e-9  # for each axis of one read of its lattice
LINK_BYTES = 1.25e9  # a second: the 10 Gbit/s network of the projections


class Memory(NamedTuple):
    """Peaks, in bytes. In one process, the driver's is everything."""

    driver: float
    worker: float


def memory(size: Size, plan: Plan, actors: bool) -> Memory:
    space, tiles = size.space, plan.tiles if actors else 1
    # What it receives lies in Ray's store, at another place for each step that is under way.
    window = size.window(tiles) + (tiles > 1) * (LEAD + 1) * (size.window(tiles) - 1 / tiles)
    shared = 20 * space.states + 60 * size.horizon  # cells, the controller's index, schedules
    presolved = min(size.horizon, 2**26 // space.states + 1000) * (5 if size.nodes else 9)
    model = (size.kernel_bytes + (presolved + 60) * space.states) / tiles + size.builder_bytes

    columns = size.columns / plan.slabs + min(size.halo, size.columns) * (plan.slabs > 1)
    columns = columns if actors else size.columns
    sweep = size.column_bytes * columns * (2.5 / tiles + window * (tiles > 1 or not size.nodes))
    bins = min(size.columns // size.stride + 1, size.columns) if size.budgeted else 1
    together = size.budgeted and 80 * bins * max(space.states, size.nodes) <= TOGETHER
    row, copies = 80.0 * bins if together else 32 * bins, 2 / tiles + window * (tiles > 1)
    if size.budgeted and size.itemsize < 8 and size.horizon <= LONG:  # forward
        row, copies = 16 * bins * REACHED, 1 / tiles if size.nodes else 2 * size.window(tiles)
    evaluation = space.states * row * copies
    if size.nodes:
        wide = 8 * lanes_for(float) if size.columns > 1 else 8
        passes = (2 * wide + 8) * max(size.nodes, space.cells) * size.window(tiles)
        sweep += passes + size.nodes * max(size.itemsize * columns, wide) * size.window(tiles)
        evaluation += passes + size.nodes * row * size.window(tiles)
    policy = min(size.horizon * space.states * size.columns / 2, CACHED)
    proof = 0.0
    if size.proof_points:  # in float64, with all of a branch's columns on one slab
        model += size.image_bytes / tiles
        points = size.proof_points * size.window(tiles)
        proof = size.columns * proof_bytes(space.states / tiles, points)
    worker = model + max(sweep, evaluation, proof) + policy
    driver = DRIVER_BYTES + shared + 50 * size.episodes
    if actors:
        return Memory(driver + RAY_BYTES, ACTOR_BYTES + shared + worker)
    return Memory(driver + worker + (plan.branches - 1) * sweep / size.stride, 0.0)


def proof_bytes(states: float, points: float) -> float:
    """For each column of a pass."""
    return 8 * (PROOF_VALUES * states + PROOF_LATTICES * points)


def disk(size: Size) -> float:
    """At most: before compression, which usually halves it."""
    values = size.itemsize * (size.horizon if size.all_values else 1)
    return size.columns * size.space.states * (values + size.horizon)


def seconds(size: Size, rate: float, cores: int, nodes: int = 1) -> float:
    """With one tile on each node. `rate` is one core's multiply-adds a second."""
    if size.nodes:
        columns, efficiency = size.columns + lanes_for(f"f{size.itemsize}") / 2, READ_EFFICIENCY
    else:
        columns = SUMMED * size.columns + 2 * lanes_for(f"f{size.itemsize}") + PRESOLVE_COLUMNS
        efficiency = EFFICIENCY
    step = size.entries * columns * size.itemsize / 4 / (efficiency * rate * cores * nodes)
    step += (size.window(nodes) - 1 / nodes) * size.columns * size.column_bytes / LINK_BYTES
    if size.proof_points:  # a choice among all actions, then some passes over all columns
        reads = size.pairs / 3 + 2 * size.columns * (size.space.states + size.proof_points)
        step += reads * len(size.space.grid) * PROOF_SECONDS / (cores * nodes)
    simulation = 4 * size.episodes * min(size.horizon, 1000) * STEP_SECONDS / min(cores * nodes, 4)
    building = size.build_seconds / (cores * nodes)
    return FIXED_SECONDS + simulation + building + size.horizon * (step + PASS_SECONDS)


def multiply_rate() -> float:
    """Multiply-adds a second of a float32 matrix multiply, for each second of processor time."""
    matrix, best = np.ones((768, 768), np.float32), math.inf
    for _ in range(4):
        began = time.process_time()
        np.matmul(matrix, matrix)
        best = min(best, time.process_time() - began)
    return len(matrix) ** 3 / max(best, 1e-4)


def fits(size: Size, resources: Resources, plan: Plan) -> bool:
    return all(needed <= have for needed, have in _needs(size, resources, plan))


def plan_for(size: Size, resources: Resources, stated: Counts) -> Plan:
    return make_plan(
        resources, size.most_tiles, size.columns, lambda plan: fits(size, resources, plan), stated
    )


def nodes_needed(size: Size, like: Resources) -> int | None:
    """The fewest nodes like the smallest of these that hold the job; None if no number does."""
    nodes = 2
    while nodes <= MOST_WORKERS:
        cluster = Resources([1] * nodes, [min(like.memory)] * nodes, like.driver_memory, True)
        if fits(size, cluster, plan_for(size, cluster, Counts())):
            return nodes
        nodes += 1 + nodes // 16
    return None


def check_fits(size: Size, resources: Resources, plan: Plan) -> None:
    for needed, have in _needs(size, resources, plan):
        if needed > have:
            nodes = nodes_needed(size, resources)
            scale = f"solve it on {nodes:,} such nodes with --ray" if nodes else "use larger nodes"
            raise InputError(
                f"The job needs about {gibibytes(needed)} of memory on a node that has "
                f"{gibibytes(have)}, {_cause(size, plan, resources.actors)}; or {scale}."
            )


def _cause(size: Size, plan: Plan, actors: bool) -> str:
    """What takes most of the memory, and the mend."""

    def halved_by(smaller: Size) -> bool:
        return max(memory(smaller, plan, actors)) < max(memory(size, plan, actors)) / 2

    states, grid = f"{size.space.states:,} states", size.itemsize < 8
    if halved_by(replace(size, episodes=0)):
        return f"mostly for {size.episodes:,} episodes. Use fewer simulation.episodes"
    if size.budgeted and halved_by(replace(size, columns=1)):
        keys = "grid.cost_step" + " or grid.cell" * grid
        return f"mostly for {size.columns:,} budgets of {states}. Use a larger {keys}"
    mend = "a larger grid.cell, or fewer actions or samples" if grid else "a smaller table"
    return f"mostly for the transitions and values of {states}. Use {mend}"


def _needs(size: Size, resources: Resources, plan: Plan) -> list[tuple[float, float]]:
    """What is needed and what there is: on the fullest node, and on the driver's."""
    peak = memory(size, plan, resources.actors)
    sharing = -(-plan.workers // len(resources.memory))
    return [(peak.worker * sharing, min(resources.memory)), (peak.driver, resources.driver_memory)]
