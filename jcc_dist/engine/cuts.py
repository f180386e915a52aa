"""Where to cut the states into tiles and the columns into slabs, so that all have equal work.

No two workers may write to one stored chunk. So every cut lies at a multiple of the chunks' width,
and that width is chosen together with the cuts.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from jcc_dist.abstraction.model import Model
from jcc_dist.dp.slab import Slabs
from jcc_dist.dp.sweep import Sweep
from jcc_dist.numeric import Array

MAX_IMBALANCE = 1.02  # wider chunks are worth this factor more work for the slowest part
MAX_CHUNKS_PER_PART = 12  # in the mean, which sets the narrowest width that is tried
WIDTHS_TRIED = 40
LIMIT_PRECISION = 1.002  # to which the least work of the slowest part is found
MAX_CHUNK_STEPS = 8
MIN_CHECKPOINTS = 4  # in a sweep whose chunks were given more steps
MAX_HELD_BYTES = 2**27  # of the values that a worker gathers for such chunks
STORING_WORK = 0.05  # a row is stored even if nothing acts in it: this share of a mean row's work


@dataclass(frozen=True)
class Tiling:
    """How the rows of the grid are divided."""

    rows: Sequence[range]  # of each tile
    reads: Sequence[Sequence[range]] = ()  # [reader][owner]: the owner's rows that the reader needs

    @classmethod
    def cut(cls, work: Array, alignment: int, tiles: int) -> "Tiling":
        """Cut into at most so many tiles, at multiples of `alignment`. `work` is each row's."""
        edges, _ = even_edges(work + STORING_WORK * work.mean() + 1e-9, tiles, alignment)
        return cls([range(low, high) for low, high in pairwise(edges)])

    def with_reads(self, successors: Sequence[Array]) -> "Tiling":
        """Fill in `reads`. successors[t] says of each row whether tile t has a successor in it."""

        def span(wanted: Array, rows: range) -> range:
            read = rows.start + np.flatnonzero(wanted[rows.start : rows.stop])
            return range(read[0], read[-1] + 1) if len(read) else range(0)

        reads = [[span(wanted, rows) for rows in self.rows] for wanted in successors]
        for tile, rows in enumerate(self.rows):
            reads[tile][tile] = rows
        return Tiling(self.rows, reads)

    @property
    def chunk(self) -> int:
        """The most rows that a stored chunk can have, or 0 if there is only one tile."""
        return math.gcd(*(rows.start for rows in self.rows))

    def chunk_steps(self, horizon: int, step_bytes: int) -> int:
        """The fewest steps of a stored chunk, if one step of all tiles has so many bytes.

        Even tiles need thin chunks, and each chunk's file takes time to write and to read. So they
        hold several steps, as far as a worker's memory and the need for checkpoints allow.
        """
        chunks_of_tile = min(map(len, self.rows)) // self.chunk if self.chunk else 1
        widest_bytes = step_bytes * max(map(len, self.rows)) / self.rows[-1].stop
        fitting = int(MAX_HELD_BYTES / widest_bytes)
        return max(1, min(chunks_of_tile, horizon // MIN_CHECKPOINTS, fitting, MAX_CHUNK_STEPS))


@dataclass(frozen=True)
class Cuts(Slabs):
    """The slabs of one sweep, and the chunks in which it is stored."""

    chunk: int  # the columns of a stored chunk; the edges lie at its multiples

    @classmethod
    def of(cls, model: Model, sweep: Sweep, slabs: int = 1, work: Array | None = None) -> "Cuts":
        """Cut into at most so many slabs. `work` is each column's, and by default the same."""
        work = np.ones(sweep.width) if work is None else work
        edges, chunk = even_edges(work, slabs, alignment=1)
        return cls(tuple(edges), sweep.lowest(model), sweep.halos(model), chunk)


def overlap(one: range, other: range) -> range:
    return range(max(one.start, other.start), min(one.stop, other.stop))


def even_edges(work: Array, parts: int, alignment: int) -> tuple[list[int], int]:
    """The edges of nearly equal parts, and the widest chunk that allows such parts."""
    units = math.ceil(len(work) / alignment)
    parts = min(parts, units)
    if parts == 1:
        return [0, len(work)], len(work)
    work_before = np.r_[0, np.cumsum(work)]
    widest = units // parts
    narrowest = max(1, widest // MAX_CHUNKS_PER_PART)
    chunks = alignment * np.unique(np.geomspace(narrowest, widest, WIDTHS_TRIED).astype(int))
    options = {int(chunk): _edges_at_chunks(work_before, chunk, parts) for chunk in chunks}
    slowest = {chunk: np.diff(work_before[edges]).max() for chunk, edges in options.items()}
    acceptable = MAX_IMBALANCE * min(slowest.values())
    chunk = max(chunk for chunk in options if slowest[chunk] <= acceptable)
    return options[chunk], chunk


def _edges_at_chunks(work_before: Array, chunk: int, parts: int) -> list[int]:
    """The multiples of `chunk` that give the slowest part the least work, with no part empty."""
    size = len(work_before) - 1
    borders = np.r_[0:size:chunk, size]
    before = work_before[borders]

    def filled_up_to(limit: float) -> list[int]:
        """The borders, if each part but the last takes all that it can within the limit."""
        chosen = [0]
        for part in range(1, parts):
            furthest = int(np.searchsorted(before, before[chosen[-1]] + limit, side="right")) - 1
            latest = len(borders) - 1 - (parts - part)  # which leaves a chunk for each later part
            chosen.append(min(max(furthest, chosen[-1] + 1), latest))
        return [*chosen, len(borders) - 1]

    low = max(before[-1] / parts, np.diff(before).max())
    high = before[-1] / parts + np.diff(before).max()
    while high > LIMIT_PRECISION * low:
        limit = (low + high) / 2
        if np.diff(before[filled_up_to(limit)]).max() <= limit:
            high = limit
        else:
            low = limit
    return borders[filled_up_to(high)].tolist()
