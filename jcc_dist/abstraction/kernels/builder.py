"""Chooses how a grid's stencils are computed, and builds them in parts on a pool of threads."""

import time
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from jcc_dist.abstraction.kernels.gaussian import GaussianBuilder
from jcc_dist.abstraction.kernels.noise import all_values, sample_count, sample_noise
from jcc_dist.abstraction.kernels.sampled import SampledBuilder
from jcc_dist.abstraction.kernels.shift_invariant import ShiftInvariantBuilder
from jcc_dist.abstraction.kernels.stencils import Pool, fingerprints
from jcc_dist.abstraction.layout import Layout
from jcc_dist.abstraction.model import Built
from jcc_dist.abstraction.stored import Kernel
from jcc_dist.numeric import Array, frozen
from jcc_dist.threads import Threads


class KernelBuilder(Protocol):
    """A way to compute the stencils of some cells, which are called *sources*."""

    layout: Layout

    @property
    def entries(self) -> int:
        """The maximum number of entries in one stencil."""

    @property
    def batch(self) -> int:
        """How many sources to pass to `build` at a time."""

    def build(self, sources: Array) -> Kernel:
        """One stencil for each of these cells and each action, in that order.

        Its entries are outcomes, as in `Layout.bases`. With one status, those are the states.
        """

    def evidence(self, sources: Array) -> list[Any] | None:
        """All that their stencils depend on beside the layout, for the key of the cache.

        It is None if some of that cannot be known, and then nothing is cached.
        """


class KernelPart(NamedTuple):
    """The distinct stencils of some sources."""

    kernel: Kernel
    stencil: Array  # (sources × actions,) the number of each pair's stencil


def make_builder(layout: Layout) -> KernelBuilder:
    """The most exact builder that applies. Of the two that sample, the faster is preferred."""
    if GaussianBuilder.applies(layout):
        return GaussianBuilder(layout)
    noise, weights = sample_noise(layout.problem, layout.settings)
    if ShiftInvariantBuilder.applies(layout):
        return ShiftInvariantBuilder(layout, noise, weights)
    return SampledBuilder(layout, noise, weights)


def builder_name(layout: Layout) -> str:
    """What `make_builder` chooses, in words for the user."""
    if GaussianBuilder.applies(layout):
        return "exact Gaussian cell probabilities"
    name = f"{sample_count(layout.settings):,} noise samples"
    if all_values(layout.problem, layout.settings) is not None:
        name = "every measured disturbance"
    return f"{name}, shift-invariant" if ShiftInvariantBuilder.applies(layout) else name


def build_kernel(
    builder: KernelBuilder, sources: Array, threads: Threads, built: Built
) -> KernelPart:
    """Build the stencils of these sources. `built` is called with the share that is done."""
    # The parts are small enough to share out evenly and to show progress.
    parts = max(8 * threads.count, len(sources) // (16 * builder.batch))
    parts = max(1, min(len(sources), parts))
    pool = Pool(len(sources) * len(builder.layout.actions))
    numbers = []
    for part in threads.map(partial(build_part, builder), np.array_split(sources, parts)):
        numbers.append(pool.add(part.kernel)[part.stencil])
        built(len(numbers) / parts)
    return KernelPart(pool.finish(), np.concatenate(numbers))


def build_part(builder: KernelBuilder, sources: Array) -> KernelPart:
    """Build the stencils of these sources on one thread, a batch at a time."""
    pool = Pool(len(sources) * len(builder.layout.actions))
    numbers: list[Array] = [np.empty(0, np.int32)]
    for first in range(0, len(sources), builder.batch):
        numbers.append(pool.add(builder.build(sources[first : first + builder.batch])))
    return KernelPart(pool.finish(), np.concatenate(numbers))


def probe(builder: KernelBuilder, cell: int) -> tuple[int, int, float]:
    """Build one cell's stencils, as a sample for estimates of memory and time.

    Returns the number of entries in its distinct stencils, the number of those that would be
    stored because no preceding neighbour has the same stencil, and the seconds for one cell.
    """
    layout = builder.layout
    sources = layout.sources
    actions = len(layout.actions)
    neighbours = cell - layout.grid.strides
    position = np.searchsorted(sources, neighbours).clip(max=len(sources) - 1)
    cells = np.r_[cell, neighbours[sources[position] == neighbours]]

    began = time.thread_time()
    stencils = builder.build(cells)
    keys = fingerprints(Kernel._make(map(frozen, stencils)))[:, 0]
    seconds = (time.thread_time() - began) / len(cells)

    own_keys, first = np.unique(keys[:actions], return_index=True)
    lengths = np.diff(stencils.first)[first]
    is_new = ~np.isin(own_keys, keys[actions:])
    return lengths.sum(), lengths[is_new].sum(), seconds
