"""Measures a job's `Size` without building its model: a grid's from a sample of its cells."""

import time
from dataclasses import replace
from functools import partial

import numpy as np

from jcc_dist.abstraction.choices import rounded
from jcc_dist.abstraction.costs import Pairs, stage_costs
from jcc_dist.abstraction.gridded import GridAbstraction
from jcc_dist.abstraction.kernels.builder import probe
from jcc_dist.abstraction.kernels.gaussian import GaussianBuilder
from jcc_dist.abstraction.kernels.noise import sample_count
from jcc_dist.abstraction.layout import Layout
from jcc_dist.abstraction.tables import TableAbstraction
from jcc_dist.abstraction.timeline import count_alike
from jcc_dist.engine import memory_model, time_model
from jcc_dist.engine.size import FLOAT32, FLOAT64, Size
from jcc_dist.numeric import Array
from jcc_dist.threads import Threads

# Each of these bounds the work of measuring, so that a job of any size takes a moment.
SAMPLED_PAIRS = 2**14  # whose moves and costs are looked at
SAMPLED_STEPS = 8  # at which costs are looked at
PROBED_CELLS = 48  # whose stencils are built
MAX_PROBED_MOVES = 2**25  # fewer cells are probed if they would take more sampled moves than this
MAX_PROBE_BYTES = 2**29  # none are if the builder alone needs more than this
REACH_MARGIN = 1.2  # the longest of all moves is longer than the longest of a sample


def table_size(source: TableAbstraction) -> Size:
    table = source.problem.table
    spec = source.problem.spec
    halo, stride = _halo_and_stride(rounded(table.outcome_cost, source.cost_step))
    acting = source.statuses.running + (spec.on_failure == "continue")
    entries = len(table.next_state) * acting
    kernels = len(np.unique(source.statuses.schedule))
    return Size(
        space=source.space,
        horizon=spec.horizon,
        itemsize=FLOAT64,
        pairs=len(table.state) * acting,
        pair_bytes=memory_model.table_pair_bytes(kernels),
        halo=halo,
        stride=stride,
        reach=1.0,
        entries=entries,
        distinct=memory_model.TABLE_ENTRY_FACTOR * entries * kernels,
    )


def grid_size(source: GridAbstraction) -> Size:
    """The size with the most entries that the kernel can have. `probed` finds how many it has."""
    layout = source.layout
    grid = layout.grid
    horizon = layout.problem.spec.horizon
    sample, acting_share = layout.sample(max(2, SAMPLED_PAIRS // source.actions))
    pairs = grid.cells * acting_share * source.actions  # of one status
    acting = layout.statuses.running + layout.statuses.keeps_failed

    steps = layout.problem.spec.spaced_steps(SAMPLED_STEPS)
    with Threads(1) as threads:
        costs = stage_costs(layout.problem, sample, threads, steps)[0]  # the distinct tables
    shifts = np.concatenate([rounded(table, source.cost_step).ravel() for table in costs])
    halo, stride = _halo_and_stride(shifts)
    reach, move_seconds = _reach_and_seconds(layout, sample)
    dynamics, traced, kernels = count_alike(layout, sample)
    # Costs are taken to change as often between all steps as between the sampled ones.
    cost_tables = max(kernels, 1 + (len(costs) - 1) * (horizon - 1) / max(1, len(steps) - 1))

    size_with = partial(
        Size,
        space=layout.space,
        horizon=horizon,
        itemsize=FLOAT32,
        halo=halo,
        stride=stride,
        reach=reach,
    )
    lattice = source.lattice
    if lattice is not None:
        costs_differ_by_cell = len(costs[0]) > 1
        pair_bytes = memory_model.separable_pair_bytes(
            position_bytes=len(lattice.nodes) * np.dtype(lattice.dtype).itemsize * dynamics,
            cost_tables=cost_tables if costs_differ_by_cell else 0,
            has_forbidden=layout.problem.defines("allowed"),
            traced=traced,
            actions=source.actions,
        )
        return size_with(
            pairs=pairs,  # all statuses share them
            pair_bytes=pair_bytes,
            entries=pairs * float(lattice.taps.prod()) * acting,
            nodes=lattice.size,
            build_seconds=time_model.build_seconds(pairs, 2 * dynamics, move_seconds),
        )

    gaussian = GaussianBuilder.applies(layout)
    terms = GaussianBuilder(layout).terms if gaussian else sample_count(layout.settings)
    entries = pairs * acting * min(terms, layout.states)
    return size_with(
        pairs=pairs * acting,
        pair_bytes=memory_model.stored_pair_bytes(cost_tables, kernels),
        entries=entries,
        distinct=entries * kernels,
        build_seconds=time_model.build_seconds(pairs, terms * traced, move_seconds),
        builder_bytes=memory_model.builder_bytes(
            terms, source.actions, len(grid.shape), grid.cells
        ),
        acting=acting,
        traced=traced,
        kernels=kernels,
    )


def probed(source: GridAbstraction, size: Size) -> Size:
    """Refine a stored kernel's entries and seconds, by building the stencils of a few cells."""
    layout = source.layout
    if size.nodes or not size.pairs:
        return size
    entries_of_pair = size.entries / max(size.pairs, 1)
    moves_of_cell = source.actions * (len(layout.grid.shape) + 1) * entries_of_pair
    if moves_of_cell > MAX_PROBED_MOVES or size.builder_bytes > MAX_PROBE_BYTES:
        return size
    if not layout.small:
        return _probed_coarser(source, size)

    builder = source.builder
    count = min(PROBED_CELLS, int(MAX_PROBED_MOVES / moves_of_cell))
    cells = np.random.default_rng(0).permutation(layout.sources)[:count]
    builder.build(cells[:1])  # so that compiling is not timed
    mean_cell = np.mean([probe(builder, cell) for cell in cells], axis=0)
    entries, distinct, seconds = mean_cell * len(layout.sources)
    return replace(
        size,
        entries=entries * size.acting,
        distinct=distinct * size.acting * size.kernels,
        build_seconds=seconds * size.traced,
    )


def _probed_coarser(source: GridAbstraction, size: Size) -> Size:
    """A grid too large to classify at once has at most the distinct share of a coarser one."""
    cells = 2**16 >> len(size.space.grid)  # fewer with more axes, as each has more successors
    coarse = replace(source, layout=source.layout.coarsened(cells))
    if coarse.lattice is not None or not coarse.layout.small:
        return size
    coarse_size = probed(coarse, grid_size(coarse))
    return replace(size, distinct=size.entries * coarse_size.distinct / max(coarse_size.entries, 1))


def _halo_and_stride(shifts: Array) -> tuple[int, int]:
    """The range of some rounded costs, from 0 or below, and their greatest common divisor."""
    return int(shifts.max(initial=0)) - int(shifts.min(initial=0)), int(np.gcd.reduce(shifts)) or 1


def _reach_and_seconds(layout: Layout, sample: Pairs) -> tuple[float, float]:
    """Move some pairs once. Returns the share of the rows that moves span, and one move's time."""
    x, u = (rows[:SAMPLED_PAIRS] for rows in sample.rows(slice(None)))
    if not len(x):
        return 0.0, 0.0
    w = layout.problem.noise(np.random.default_rng(0), len(x))
    began = time.thread_time()
    along_rows: Array = layout.problem.step(x, u, w)[:, 0] - x[:, 0]
    seconds = (time.thread_time() - began) / len(x)
    span = np.ptp(np.r_[along_rows, 0])
    return float(REACH_MARGIN * span / (layout.grid.high[0] - layout.grid.low[0])), seconds
