"""Building a grid's kernel, in parts that can run on any thread or node."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol

import numpy as np

from jcc_dist.abstraction.cells import check_target_is_seen
from jcc_dist.abstraction.kernels.gaussian import GaussianBuilder
from jcc_dist.abstraction.kernels.noise import sample_noise
from jcc_dist.abstraction.kernels.sampled import SampledBuilder
from jcc_dist.abstraction.kernels.shift_invariant import ShiftInvariantBuilder
from jcc_dist.abstraction.kernels.stencils import Pool
from jcc_dist.abstraction.layout import Layout
from jcc_dist.abstraction.model import Kernel
from jcc_dist.numeric import Array


class KernelBuilder(Protocol):
    layout: Layout
    name: str
    entries: int  # the most that one stencil can have
    batch: int  # how many sources to trace at a time

    def build(self, sources: Array) -> Kernel:
        """One stencil for each source and action, in that order."""

    def evidence(self) -> list[Any] | None:
        """All that the kernel depends on, beside the layout; None if some of it is out of sight."""


class KernelPart(NamedTuple):
    kernel: Kernel
    stencil: Array  # (sources × actions,)


def make_builder(layout: Layout) -> KernelBuilder:
    """The most exact way that applies, and of equals the fastest."""
    exact = GaussianBuilder.applies(layout)
    if exact or not layout.problem.world.ends_at_target:
        check_target_is_seen(layout.problem, layout.cells)
    if exact:
        return GaussianBuilder(layout)
    kind = ShiftInvariantBuilder if ShiftInvariantBuilder.applies(layout) else SampledBuilder
    return kind(layout, *sample_noise(layout.problem, layout.settings))


def split(builder: KernelBuilder, workers: int) -> list[Array]:
    """Parts small enough to share out evenly and to show progress."""
    sources = builder.layout.sources
    count = max(1, min(len(sources), max(8 * workers, len(sources) // (16 * builder.batch))))
    return np.array_split(sources, count)


def build_part(builder: KernelBuilder, sources: Array) -> KernelPart:
    pool = Pool(len(sources) * len(builder.layout.actions))
    batches = (sources[i : i + builder.batch] for i in range(0, len(sources), builder.batch))
    numbers = [pool.add(builder.build(batch)) for batch in batches]
    return KernelPart(pool.finish(), np.concatenate([np.empty(0, np.int32), *numbers]))


def join(layout: Layout, parts: Iterable[KernelPart]) -> KernelPart:
    pool = Pool(len(layout.sources) * len(layout.actions))
    numbers = [pool.add(part.kernel)[part.stencil] for part in parts]
    return KernelPart(pool.finish(), np.concatenate(numbers))
