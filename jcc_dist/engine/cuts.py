"""Where tiles and slabs meet, and so who needs which rows and columns from whom."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from jcc_dist.abstraction.model import Model
from jcc_dist.dp.sweep import Sweep
from jcc_dist.numeric import Array

UNEVEN = 1.06  # wider chunks are worth so much more work for the slowest part


@dataclass(frozen=True)
class Tiling:
    rows: Sequence[range]  # of each tile
    reads: Sequence[Sequence[range]] = ()  # [reader][owner]: the owner's rows that it needs

    @classmethod
    def cut(cls, work: Array, alignment: int, tiles: int) -> "Tiling":
        """Into tiles of nearly equal work. `work` is that of each row."""
        even = work + 0.05 * work.mean() + 1e-9  # rows in which nothing acts are still stored
        edges = _even_edges(even, tiles, alignment)[0]
        return cls([range(*pair) for pair in pairwise(edges)])

    def reading(self, successors: Sequence[Array]) -> "Tiling":
        """`successors` has for each tile whether each row holds a successor of its states."""

        def span(wanted: Array, rows: range) -> range:
            found = rows.start + np.flatnonzero(wanted[rows.start : rows.stop])
            return range(found[0], found[-1] + 1) if len(found) else range(0)

        reads = [[span(wanted, rows) for rows in self.rows] for wanted in successors]
        for tile, rows in enumerate(self.rows):
            reads[tile][tile] = rows
        return Tiling(self.rows, reads)

    def successors(self, tile: int) -> range:
        read = [rows for rows in self.reads[tile] if rows]
        return range(read[0].start, read[-1].stop)

    @property
    def chunk(self) -> int:
        """Tiles begin at multiples of this row; 0 if there is one."""
        return math.gcd(*(rows.start for rows in self.rows))


@dataclass(frozen=True)
class Cuts:
    """The slabs of one sweep."""

    edges: tuple[int, ...]
    chunk: int  # the width of the stored chunks, at whose borders the edges lie
    lowest: Array  # see Sweep
    halos: Array

    @classmethod
    def of(cls, model: Model, sweep: Sweep, slabs: int = 1, work: Array | None = None) -> "Cuts":
        """Into slabs of nearly equal work. `work` is that of each column."""
        edges, chunk = _even_edges(np.ones(sweep.width) if work is None else work, slabs, 1)
        return cls(tuple(edges), chunk, sweep.lowest(model), sweep.halos(model))

    @property
    def slabs(self) -> int:
        return len(self.edges) - 1

    def has(self, k: int) -> list[range]:
        """The columns that each slab computes at step k."""
        return [range(max(low, self.lowest[k]), high) for low, high in pairwise(self.edges)]

    def wants(self, k: int) -> list[range]:
        """The columns of step k + 1 that each slab reads for that: its own, and its halo."""
        return [own and range(max(own.start - self.halos[k], 0), own.stop) for own in self.has(k)]


def overlap(one: range, other: range) -> range:
    return range(max(one.start, other.start), min(one.stop, other.stop))


def _even_edges(work: Array, parts: int, alignment: int) -> tuple[list[int], int]:
    """Edges between chunks as wide as nearly equal parts allow, and that width."""
    units = -(-len(work) // alignment)
    if (parts := min(parts, units)) == 1:
        return [0, len(work)], len(work)
    done, widest = np.r_[0, np.cumsum(work)], units // parts
    chunks = alignment * np.unique(np.geomspace(max(1, widest // 12), widest, 40).astype(int))
    options = {int(chunk): _edges(done, chunk, parts) for chunk in chunks}
    slowest = {chunk: np.diff(done[edges]).max() for chunk, edges in options.items()}
    chunk = max(chunk for chunk in options if slowest[chunk] <= UNEVEN * min(slowest.values()))
    return options[chunk], chunk


def _edges(done: Array, chunk: int, parts: int) -> list[int]:
    """`done` is the work below each index. Every part gets at least one chunk."""
    marks, chosen = np.r_[0 : len(done) - 1 : chunk, len(done) - 1], [0]
    for i in range(1, parts):
        even = np.abs(done[marks] - done[-1] * i / parts).argmin()
        chosen.append(int(np.clip(even, chosen[-1] + 1, len(marks) - 1 - parts + i)))
    return marks[[*chosen, -1]].tolist()
