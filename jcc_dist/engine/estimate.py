"""What a job will need, before it runs. docs/performance.md sets this beside measured runs."""

import math
import time
from dataclasses import dataclass

import numpy as np

from jcc_dist.abstraction.grid import Grid
from jcc_dist.abstraction.gridded import StageCosts
from jcc_dist.abstraction.kernels.builder import KernelBuilder
from jcc_dist.abstraction.kernels.stencils import fingerprints
from jcc_dist.abstraction.model import Kernel, Model
from jcc_dist.dp.vectors import lanes_for
from jcc_dist.engine.plan import COPIES, Plan, Resources, gibibytes, this_machine
from jcc_dist.errors import InputError
from jcc_dist.numeric import frozen
from jcc_dist.runs.arrays import CACHED_POLICY

PROBED = 48  # cells whose stencils are built for an estimate
BASE_BYTES = 560e6  # Python and the libraries, MLflow's process included
PAIR_BYTES = 90  # for each pair of state and action, at the peak
ENTRY_BYTES = 14  # for each entry of a distinct stencil, plain and in quads
EFFICIENCY = 0.42  # of the stage update, against a float32 matrix multiply
SUMMED = 0.13  # the share of a sweep's columns that pruning and the screen leave
PRESOLVE_COLUMNS = 60  # the presolve and evaluations take as long as so many columns
FIXED_SECONDS = 5.0  # imports, figures and tracking
STEP_SECONDS = 0.25e-6  # for one simulated step on one core
LINK_BYTES = 1.25e9  # a second: the 10 Gbit/s network of the projections


@dataclass(frozen=True)
class Size:
    """A job in the numbers that decide its cost."""

    states: int
    pairs: int
    horizon: int
    entries: float  # of one step, counted for every pair
    distinct: float  # those that are stored
    columns: int  # of the first sweep
    halo: int
    itemsize: int
    episodes: int
    build_seconds: float = 0.0  # on one core

    @classmethod
    def of_table(cls, model: Model, columns: int, episodes: int) -> "Size":
        pairs, entries = len(model.choices[0].cost), model.entries.sum()
        counts = model.states, pairs, model.horizon, entries, 2.5 * entries
        return cls(*counts, columns, model.largest_shift.max(), 8, episodes)

    @classmethod
    def of_grid(
        cls,
        builder: KernelBuilder,
        stage_costs: StageCosts,
        columns: int,
        episodes: int,
        probe: bool = True,
    ) -> "Size":
        """Without `probe`, the kernel is taken to be empty."""
        layout, horizon = builder.layout, len(stage_costs.costs)
        probed = probe and len(layout.sources)
        entries, distinct, seconds = _probe(builder) if probed else (0.0, 0.0, 0.0)
        halo = round(max(cost.max(initial=0) for cost in stage_costs.costs) / stage_costs.step)
        counts = layout.states, int(stage_costs.allowed.sum()), horizon, entries, distinct
        return cls(*counts, columns, halo, 4, episodes, seconds)

    @property
    def column_bytes(self) -> int:
        return self.states * self.itemsize

    @property
    def model_bytes(self) -> float:
        """Held by the driver, and once on each node."""
        presolved = 12 * self.horizon * self.states
        return PAIR_BYTES * self.pairs + ENTRY_BYTES * self.distinct + presolved

    def memory(self) -> float:
        """The peak of a solve in one process."""
        policy = min(self.horizon * self.states * self.columns, CACHED_POLICY)
        values = COPIES * self.columns * self.column_bytes
        return BASE_BYTES + self.model_bytes + max(values, policy) + 50 * self.episodes

    def disk(self) -> float:
        """At most: before compression, which usually halves it."""
        return self.horizon * self.columns * self.states * (self.itemsize + 1)

    def sweep_seconds(self, rate: float, cores: int, slabs: int = 1) -> float:
        """`rate` is one core's; each slab has a node's `cores`, and two blocks' work of its own."""
        lanes = lanes_for(f"f{self.itemsize}")
        columns = SUMMED * self.columns / slabs + 2 * lanes
        compute = self.entries * columns * self.itemsize / 4 / (EFFICIENCY * rate * cores)
        halo = min(self.halo, self.columns) * self.column_bytes / LINK_BYTES * (slabs > 1)
        return self.horizon * (compute + halo)

    def seconds(self, rate: float, cores: int, nodes: int = 1) -> float:
        """With one slab on each node. The presolve and the simulation stay on the driver's."""
        presolved = self.horizon * self.entries * PRESOLVE_COLUMNS / (EFFICIENCY * rate * cores)
        simulation = 4 * self.episodes * self.horizon * STEP_SECONDS / cores
        shared = self.build_seconds / (cores * nodes) + self.sweep_seconds(rate, cores, slabs=nodes)
        return FIXED_SECONDS + presolved + simulation + shared


def _probe(builder: KernelBuilder) -> tuple[float, float, float]:
    """Entries, distinct entries and seconds of the whole kernel, from a few cells' stencils."""
    layout = builder.layout
    sources, shape = layout.sources, layout.grid.shape
    chosen = np.random.default_rng(0).permutation(sources)[:PROBED]
    strides = np.r_[np.cumprod(shape[:0:-1])[::-1], 1]
    builder.build(chosen[:1])  # compiles
    entries = distinct = seconds = 0.0
    for source in chosen:
        around = np.r_[source, np.intersect1d(source - strides, sources)]
        began = time.thread_time()
        stencils = builder.build(around)
        keys = fingerprints(Kernel(*map(frozen, stencils)))[:, 0]
        seconds += (time.thread_time() - began) / len(around)
        # A stencil that an earlier neighbour or another action has too is not stored again.
        own, first = np.unique(keys[: len(layout.actions)], return_index=True)
        lengths = np.diff(stencils.first)[first]
        entries += lengths.sum()
        distinct += lengths[~np.isin(own, keys[len(layout.actions) :])].sum()
    scale = len(sources) / len(chosen)
    return entries * scale, distinct * scale, seconds * scale


def multiply_rate() -> float:
    """Multiply-adds a second of a float32 matrix multiply, for each second of processor time."""
    matrix, best = np.ones((768, 768), np.float32), math.inf
    for _ in range(4):
        began = time.process_time()
        np.matmul(matrix, matrix)
        best = min(best, time.process_time() - began)
    return len(matrix) ** 3 / max(best, 1e-4)


def check_pairs_fit(grid: Grid, actions: int, samples: int) -> None:
    """Before any array of the grid's size is made."""
    needed = grid.cells * (PAIR_BYTES * actions / 2 + 80 * len(grid.shape))
    needed, have = needed + samples * (1000 + 80 * actions), this_machine().driver_memory
    if needed > have:
        raise InputError(
            f"{grid.cells:,} cells, {actions:,} actions and {samples:,} samples need at least "
            f"{gibibytes(needed)} of memory; this machine has {gibibytes(have)}. Use a larger "
            "grid.cell, fewer actions or samples, or `jcc train`, which needs no grid."
        )


def check_fits(size: Size, resources: Resources, plan: Plan) -> None:
    """Every node holds the model; the slabs share out the values."""
    nodes = min(len(resources.memory), plan.slabs)
    each = BASE_BYTES + size.model_bytes + COPIES * size.columns * size.column_bytes / nodes
    driver = BASE_BYTES + size.model_bytes + 50 * size.episodes
    for needed, have in ((each, min(resources.memory)), (driver, resources.driver_memory)):
        if needed > have:
            raise InputError(
                f"The job needs about {gibibytes(needed)} of memory on a node that has "
                f"{gibibytes(have)}: {gibibytes(size.model_bytes)} for the model of "
                f"{size.states:,} states, the rest for {size.columns:,} budgets and "
                f"{size.episodes:,} episodes. Use a larger grid.cell or grid.cost_step, fewer "
                "actions or samples, or larger nodes."
            )
