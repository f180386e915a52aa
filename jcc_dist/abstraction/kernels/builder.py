"""Building a grid's kernel, in parts that can run on any thread or node."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from jcc_dist.abstraction.kernels.gaussian import GaussianBuilder
from jcc_dist.abstraction.kernels.noise import sample_count, sample_noise
from jcc_dist.abstraction.kernels.sampled import SampledBuilder
from jcc_dist.abstraction.kernels.shift_invariant import ShiftInvariantBuilder
from jcc_dist.abstraction.kernels.stencils import Pool, fingerprints
from jcc_dist.abstraction.layout import Layout
from jcc_dist.abstraction.stored import Kernel
from jcc_dist.numeric import Array, frozen
from jcc_dist.threads import Threads


class KernelBuilder(Protocol):
    layout: Layout

    @property
    def entries(self) -> int:
        """The most that one stencil can have."""

    @property
    def batch(self) -> int:
        """How many sources to trace at a time."""

    def build(self, sources: Array) -> Kernel:
        """One stencil for each of these cells and each action, in that order.

        Its entries are outcomes, as in `Layout.bases`. With one status, those are the states.
        """

    def evidence(self, sources: Array) -> list[Any] | None:
        """All that their stencils depend on, beside the layout; None if some is out of sight."""


class KernelPart(NamedTuple):
    kernel: Kernel
    stencil: Array  # (sources × actions,)


def make_builder(layout: Layout) -> KernelBuilder:
    """The most exact way that applies, and of equals the fastest."""
    if GaussianBuilder.applies(layout):
        return GaussianBuilder(layout)
    kind = ShiftInvariantBuilder if ShiftInvariantBuilder.applies(layout) else SampledBuilder
    return kind(layout, *sample_noise(layout.problem, layout.settings))


def builder_name(layout: Layout) -> str:
    if GaussianBuilder.applies(layout):
        return "exact Gaussian cell probabilities"
    invariant = ", shift-invariant" * ShiftInvariantBuilder.applies(layout)
    return f"{sample_count(layout.settings):,} noise samples{invariant}"


def build_kernel(
    builder: KernelBuilder, sources: Array, threads: Threads, built: Callable[[float], None]
) -> KernelPart:
    """In parts small enough to share out evenly and to show progress."""
    count = max(1, min(len(sources), max(8 * threads.count, len(sources) // (16 * builder.batch))))
    pool, numbers = Pool(len(sources) * len(builder.layout.actions)), []
    for part in threads.map(partial(build_part, builder), np.array_split(sources, count)):
        numbers.append(pool.add(part.kernel)[part.stencil])
        built(len(numbers) / count)
    return KernelPart(pool.finish(), np.concatenate(numbers))


def build_part(builder: KernelBuilder, sources: Array) -> KernelPart:
    pool = Pool(len(sources) * len(builder.layout.actions))
    batches = (sources[i : i + builder.batch] for i in range(0, len(sources), builder.batch))
    numbers = [pool.add(builder.build(batch)) for batch in batches]
    return KernelPart(pool.finish(), np.concatenate([np.empty(0, np.int32), *numbers]))


def probe(builder: KernelBuilder, cell: int) -> tuple[int, int, float]:
    """One source's entries, those of them that have to be stored, and the seconds to build them."""
    layout, sources = builder.layout, builder.layout.sources
    before = cell - np.r_[np.cumprod(layout.grid.shape[:0:-1])[::-1], 1]
    known = sources[np.searchsorted(sources, before).clip(max=len(sources) - 1)] == before
    around, began = np.r_[cell, before[known]], time.thread_time()
    stencils = builder.build(around)
    keys, actions = fingerprints(Kernel(*map(frozen, stencils)))[:, 0], len(layout.actions)
    seconds = (time.thread_time() - began) / len(around)
    # A stencil that an earlier neighbour or another action has too is not stored again.
    own, first = np.unique(keys[:actions], return_index=True)
    lengths = np.diff(stencils.first)[first]
    return lengths.sum(), lengths[~np.isin(own, keys[actions:])].sum(), seconds
