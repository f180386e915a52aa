"""A job in the numbers that decide what it needs, from a sample of its cells."""

import time
from dataclasses import dataclass, replace

import numpy as np

from jcc_dist.abstraction.choices import rounded
from jcc_dist.abstraction.costs import Pairs, stage_costs
from jcc_dist.abstraction.gridded import GridAbstraction
from jcc_dist.abstraction.kernels.builder import probe
from jcc_dist.abstraction.kernels.gaussian import GaussianBuilder
from jcc_dist.abstraction.kernels.noise import sample_count
from jcc_dist.abstraction.layout import Layout
from jcc_dist.abstraction.space import Space
from jcc_dist.abstraction.tables import TableAbstraction
from jcc_dist.abstraction.timeline import count_alike
from jcc_dist.numeric import Array
from jcc_dist.threads import Threads

PROBED = 48  # cells whose stencils are built for an estimate
PROBED_MOVES = 2**25  # or fewer, if they would take more sampled moves than this
SAMPLED_PAIRS = 2**14  # whose moves and costs are looked at
PAIR_BYTES = 90  # for each pair of state and action of a stored kernel, at the peak
ENTRY_BYTES = 14  # for each entry of a distinct stencil, plain and in quads


@dataclass(frozen=True)
class Size:
    space: Space
    horizon: int
    itemsize: int
    pairs: float
    pair_bytes: float  # for each, with its costs at all steps
    halo: int  # the most cost steps that a pair spends
    stride: int
    reach: float  # the share of the rows that one row's successors span
    entries: float = 0.0  # the terms of one step's sums, over all pairs
    distinct: float = 0.0  # those that are stored
    nodes: float = 0.0  # of the lattice of means, if no kernel is stored
    build_seconds: float = 0.0  # on one core
    builder_bytes: float = 0.0  # which every worker needs to build its rows
    acting: int = 1  # statuses
    traced: int = 1  # distinct steps, by their moves alone
    kernels: int = 1  # distinct steps, by those and by the task
    columns: int = 1  # of the first sweep
    budgeted: bool = False
    episodes: int = 0
    all_values: bool = True
    proof_points: float = 0.0  # of the proof's lattice, if there is a proof
    image_bytes: float = 0.0  # of the cells' images for it

    @property
    def most_tiles(self) -> int:
        return -(-self.space.rows // self.space.alignment)

    @property
    def kernel_bytes(self) -> float:
        return self.pair_bytes * self.pairs + ENTRY_BYTES * self.distinct

    @property
    def column_bytes(self) -> int:
        return self.space.states * self.itemsize

    def window(self, tiles: int) -> float:
        """The share of all states whose values a tile holds."""
        return min(1.0, 1 / tiles + self.reach)


def table_size(source: TableAbstraction) -> Size:
    table, space, horizon = source.problem.table, source.space, source.problem.spec.horizon
    shifts, entries = rounded(table.outcome_cost, source.cost_step), len(table.next_state)
    costs = int(shifts.max(initial=0)), int(np.gcd.reduce(shifts)) or 1
    acting = source.statuses.running + (source.problem.spec.on_failure == "continue")
    entries, pairs = entries * acting, len(table.state) * acting
    kernels = len(np.unique(source.statuses.schedule))
    stored = PAIR_BYTES * kernels, *costs, 1.0, entries, 2.5 * entries * kernels
    return Size(space, horizon, 8, pairs, *stored)


def grid_size(source: GridAbstraction) -> Size:
    """With the most entries that the kernel can have. This takes a moment at any size."""
    layout, horizon = source.layout, source.layout.problem.spec.horizon
    _, pairs, share = layout.sample(max(2, SAMPLED_PAIRS // source.actions))
    steps = np.unique(np.linspace(0, horizon - 1, 8).round().astype(int)).tolist()
    with Threads(1) as threads:
        tables = stage_costs(layout.problem, pairs, threads, steps)[0]
    shifts = np.concatenate([rounded(table, source.cost_step).ravel() for table in tables])
    costs = int(shifts.max(initial=0)), int(np.gcd.reduce(shifts)) or 1
    variants = 1 + (len(tables) - 1) * (horizon - 1) / max(1, len(steps) - 1)
    count, (reach, seconds) = layout.grid.cells * share * source.actions, _moves(layout, pairs)
    outline, (dynamics, traced, kernels) = (layout.space, horizon, 4), count_alike(layout, pairs)
    acting = layout.statuses.running + layout.statuses.keeps_failed
    variants = max(variants, kernels)
    if (lattice := source.lattice) is not None:
        each = len(lattice.nodes) * np.dtype(lattice.dtype).itemsize * dynamics + 1.0
        each += 12 * variants * (len(tables[0]) > 1) + 2 * layout.problem.defines("allowed")
        each += 4 * (traced - 1) / source.actions  # the kinds of the cells
        terms, building = count * float(lattice.taps.prod()), 2 * count * seconds * dynamics
        return Size(
            *outline, count, each, *costs, reach, terms * acting, 0.0, lattice.size, building
        )
    gaussian = GaussianBuilder.applies(layout)
    terms = GaussianBuilder(layout).terms if gaussian else sample_count(layout.settings)
    entries = count * acting * min(terms, layout.states)
    each = PAIR_BYTES + 24 * (variants - 1) + 16 * (kernels - 1)
    builder = terms * (1000 + 80 * source.actions) + 8 * len(layout.grid.shape) * layout.grid.cells
    work = entries, entries * kernels, 0.0, count * terms * seconds * traced, builder
    return Size(*outline, count * acting, each, *costs, reach, *work, acting, traced, kernels)


def probed(source: GridAbstraction, size: Size) -> Size:
    """With the entries and seconds of a stored kernel, from a few cells' stencils."""
    layout, actions = source.layout, source.actions
    moves = actions * (len(layout.grid.shape) + 1) * size.entries / max(size.pairs, 1)
    if size.nodes or not size.pairs or moves > PROBED_MOVES or size.builder_bytes > 2**29:
        return size
    if not layout.small:
        return _probed_coarser(source, size)
    builder, sources = source.builder, layout.sources
    chosen = np.random.default_rng(0).permutation(sources)[: min(PROBED, int(PROBED_MOVES / moves))]
    builder.build(chosen[:1])  # compiles
    entries, distinct, seconds = np.mean([probe(builder, c) for c in chosen], axis=0) * len(sources)
    entries, distinct = entries * size.acting, distinct * size.acting * size.kernels
    return replace(size, entries=entries, distinct=distinct, build_seconds=seconds * size.traced)


def _probed_coarser(source: GridAbstraction, size: Size) -> Size:
    """A grid too large to classify at once has at most the distinct share of a coarser one."""
    coarse = replace(source, layout=source.layout.coarsened(2**16 >> len(size.space.grid)))
    if coarse.lattice is not None or not coarse.layout.small:
        return size
    found = probed(coarse, grid_size(coarse))
    return replace(size, distinct=size.entries * found.distinct / max(found.entries, 1))


def _moves(layout: Layout, pairs: Pairs) -> tuple[float, float]:
    """The `reach`, and the seconds of one move."""
    x, u = (rows[:SAMPLED_PAIRS] for rows in pairs.rows(slice(None)))
    if not len(x):
        return 0.0, 0.0
    w, began = layout.problem.noise(np.random.default_rng(0), len(x)), time.thread_time()
    moved: Array = layout.problem.step(x, u, w)[:, 0] - x[:, 0]
    seconds, grid = (time.thread_time() - began) / len(x), layout.grid
    return float(1.2 * np.ptp(np.r_[moved, 0]) / (grid.high[0] - grid.low[0])), seconds
