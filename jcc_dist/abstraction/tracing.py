"""Building a grid's kernel, in parts that can run on any thread or node."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol

import numpy as np

from jcc_dist.abstraction.cells import check_target_is_seen
from jcc_dist.abstraction.gaussian import GaussianTracer
from jcc_dist.abstraction.layout import Layout
from jcc_dist.abstraction.model import Kernel
from jcc_dist.abstraction.noise import sample_noise
from jcc_dist.abstraction.sampled import SampledTracer
from jcc_dist.abstraction.shifted import ShiftedTracer
from jcc_dist.abstraction.stencils import Pool
from jcc_dist.numeric import Array


class Tracer(Protocol):
    layout: Layout
    name: str
    entries: int  # the most that one stencil can have
    batch: int  # how many sources to trace at a time

    def trace(self, sources: Array) -> Kernel:
        """One stencil for each source and action, in that order."""

    def evidence(self) -> list[Any] | None:
        """All that the kernel depends on, beside the layout; None if some of it is out of sight."""


class Traced(NamedTuple):
    kernel: Kernel
    stencil: Array  # (sources × actions,)


def make_tracer(layout: Layout) -> Tracer:
    """The most exact way that applies, and of equals the fastest."""
    exact = GaussianTracer.applies(layout)
    if exact or not layout.problem.world.ends_at_target:
        check_target_is_seen(layout.problem, layout.cells)
    if exact:
        return GaussianTracer(layout)
    kind = ShiftedTracer if ShiftedTracer.applies(layout) else SampledTracer
    return kind(layout, *sample_noise(layout.problem))


def split(tracer: Tracer, workers: int) -> list[Array]:
    """Parts small enough to share out evenly and to show progress."""
    sources = tracer.layout.sources
    count = max(1, min(len(sources), max(8 * workers, len(sources) // (16 * tracer.batch))))
    return np.array_split(sources, count)


def trace_part(tracer: Tracer, sources: Array) -> Traced:
    pool = Pool(len(sources) * len(tracer.layout.actions))
    batches = (sources[i : i + tracer.batch] for i in range(0, len(sources), tracer.batch))
    numbers = [pool.add(tracer.trace(batch)) for batch in batches]
    return Traced(pool.finish(), np.concatenate([np.empty(0, np.int32), *numbers]))


def join(layout: Layout, parts: Iterable[Traced]) -> Traced:
    pool = Pool(len(layout.sources) * len(layout.actions))
    numbers = [pool.add(part.kernel)[part.stencil] for part in parts]
    return Traced(pool.finish(), np.concatenate(numbers))
