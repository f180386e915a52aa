"""What holds a tile, on threads of this process or in a Ray actor, and trades values with others.

A worker posts the pieces that others read, and they collect them. Values never pass the driver.
"""

import threading
import time
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jcc_dist.abstraction.model import Tile
from jcc_dist.dp.following import Piece, T
from jcc_dist.dp.operator import Operator
from jcc_dist.dp.presolve import Presolve
from jcc_dist.engine.cuts import Tiling, overlap
from jcc_dist.numeric import Array
from jcc_dist.proof.tile import ProofTile
from jcc_dist.runs.arrays import BranchArrays
from jcc_dist.threads import Threads

LEAD = 2  # trades that a worker may run ahead of those that read it
Collect = Callable[[Sequence[tuple[int, Hashable]]], list[Any]]  # from workers, by their keys
Share = Callable[[Any], Any]  # what to post in place of something that several will collect


class Stopped(Exception):
    """Another worker failed, or the job was cancelled."""


class Mailbox:
    def __init__(self) -> None:
        self._changed, self._stopped = threading.Condition(), False
        self._batches: list[dict[Hashable, Any]] = []

    def post(self, batch: dict[Hashable, Any]) -> None:
        with self._changed:
            self._wait_for(lambda: len(self._batches) < LEAD or not batch)
            if batch:
                self._batches.append(batch)
                self._changed.notify_all()

    def collect(self, key: Hashable) -> Any:
        """Once, and as soon as it is posted."""
        with self._changed:
            self._wait_for(lambda: any(key in batch for batch in self._batches))
            found = next(batch.pop(key) for batch in self._batches if key in batch)
            self._batches = [batch for batch in self._batches if batch]
            self._changed.notify_all()
            return found

    def stop(self) -> None:
        with self._changed:
            self._stopped = True
            self._changed.notify_all()

    def _wait_for(self, condition: Callable[[], bool]) -> None:
        self._changed.wait_for(lambda: self._stopped or condition())
        if self._stopped:
            raise Stopped


class Worker:
    """Does one piece of work at a time. Others call its mailbox from other threads meanwhile."""

    tile: Tile
    operators: Sequence[Operator]
    presolved: Presolve
    simulated: Any  # what simulation needs, once the driver has sent it

    def __init__(
        self, threads: Threads, collect: Collect, node: str = "", share: Share = lambda held: held
    ) -> None:
        self.threads, self.collect, self.node, self.share = threads, collect, node, share
        self.mailbox, self.policies = Mailbox(), dict[str, BranchArrays]()
        self.proof: ProofTile | None = None  # of this tile, once a proof has asked for it
        self.done = 0.0  # of the current work, in its own unit


@dataclass(frozen=True)
class Group:
    """The workers of one pass: from `first` on, slab by slab, and within that by tile."""

    name: str  # of no other pass
    tiling: Tiling
    first: int = 0
    slabs: int = 1

    @property
    def tiles(self) -> int:
        return len(self.tiling.rows)

    @property
    def workers(self) -> range:
        return range(self.first, self.first + self.slabs * self.tiles)


class Report(NamedTuple):
    """Of one worker in one pass."""

    slab: int
    tile: int
    started: float
    ended: float
    waited: float  # seconds, for others' values
    halo_bytes: int  # received from other slabs
    tile_bytes: int  # received from the other tiles of its own slab
    node: str


class Member:
    """One worker's part in a pass. It is the `Exchange` that the passes know."""

    def __init__(self, worker: Worker, group: Group, number: int) -> None:
        self.worker, self.group = worker, group
        self.slab, self.tile = divmod(number - group.first, group.tiles)
        self.alone = len(group.workers) == 1
        self._started, self._waited, self._trades, self._bytes = time.time(), 0.0, 0, [0, 0]

    def trade(
        self, values: Array, has: Sequence[range] = (), wants: Sequence[range] = ()
    ) -> list[Piece]:
        group, space, me = self.group, self.worker.tile.space, (self.slab, self.tile)
        has, wants = has or [range(values.shape[1])], wants or [range(values.shape[1])]
        rows, columns = group.tiling.rows[self.tile], has[self.slab]
        cells = len(rows) * space.row_cells
        own = Piece(rows, columns, values.reshape(space.statuses, cells, len(columns)))
        self._trades += 1

        def needed(reader: tuple[int, int], owner: tuple[int, int]) -> tuple[range, range] | None:
            both = overlap(wants[reader[0]], has[owner[0]])
            read = group.tiling.reads[reader[1]][owner[1]]
            return (read, both) if read and both and reader != owner else None

        others = [divmod(i, group.tiles) for i in range(len(group.workers))]
        owing = {other: part for other in others if (part := needed(other, me))}
        parts = {p: self.worker.share(_part(own, *p, space.row_cells)) for p in {*owing.values()}}
        self.worker.mailbox.post(
            {(group.name, self._trades, other): parts[part] for other, part in owing.items()}
        )
        owed = {other: part for other in others if (part := needed(me, other))}
        began, key = time.monotonic(), (group.name, self._trades, me)
        got = self.worker.collect([(group.first + s * group.tiles + t, key) for s, t in owed])
        self._waited += time.monotonic() - began
        pieces = [own] if columns else []
        for ((slab, _), part), received in zip(owed.items(), got, strict=True):
            self._bytes[slab == self.slab] += received.nbytes
            pieces.append(Piece(*part, received))
        return pieces

    def trade_rows(self, own: Array, needs: range) -> Array:
        """For a pass of one slab with arrays of its own, (rows, ...): the rows that it needs."""
        rows = self.group.tiling.rows

        def part(wanted: range) -> Array:
            first = rows[self.tile].start
            return own[max(wanted.start - first, 0) : max(wanted.stop - first, 0)]

        parts = self._all_to_all([part(wanted) for wanted in self.gather(needs)])
        self._bytes[True] += sum(each.nbytes for each in parts) - parts[self.tile].nbytes
        return np.concatenate(parts) if len(parts) > 1 else parts[0]

    def gather(self, own: T) -> list[T]:
        return self._all_to_all([own] * self.group.tiles)

    def add_up(self, values: Array, has: range | None = None, wants: Sequence[range] = ()) -> None:
        if self.alone:
            return
        tiling, flat, row = self.group.tiling, values.reshape(-1), values.shape[2]
        has, wants = tiling.successors(self.tile) if has is None else has, wants or tiling.rows

        def sparse(rows: range) -> tuple[Array, Array]:
            """Most of it is 0."""
            firsts = range(rows.start * row, len(flat), values[0].size)
            found = [at + np.flatnonzero(flat[at : at + len(rows) * row] != 0) for at in firsts]
            at = np.concatenate([np.zeros(0, np.int64), *found])
            return at, flat[at]

        own = wants[self.tile]
        given = [
            sparse(overlap(has, rows) if t != self.tile else range(0))
            for t, rows in enumerate(wants)
        ]
        for at, _ in given:
            flat[at[(at // row % values.shape[1] - own.start).astype(np.uint64) >= len(own)]] = 0
        for at, added in self._all_to_all(given):
            flat[at] += added
            self._bytes[True] += at.nbytes + added.nbytes

    def _all_to_all(self, given: list[Any]) -> list[Any]:
        """One thing to each tile, and one from each."""
        self._trades += 1
        key = self.group.name, self._trades
        others = [tile for tile in range(len(given)) if tile != self.tile]
        self.worker.mailbox.post({(*key, tile): given[tile] for tile in others})
        began = time.monotonic()
        got = self.worker.collect([(self.group.first + t, (*key, self.tile)) for t in others])
        self._waited += time.monotonic() - began
        return [*got[: self.tile], given[self.tile], *got[self.tile :]]

    def stepped(self, steps: int) -> None:
        self.worker.done += steps

    def report(self) -> Report:
        times = self._started, time.time(), self._waited
        halo, tiles = self._bytes
        return Report(self.slab, self.tile, *times, halo, tiles, self.worker.node)


def _part(piece: Piece, rows: range, columns: range, row_cells: int) -> Array:
    first, low = (rows.start - piece.rows.start) * row_cells, columns.start - piece.columns.start
    cells = slice(first, first + len(rows) * row_cells)
    return np.ascontiguousarray(piece.values[:, cells, low : low + len(columns)])
