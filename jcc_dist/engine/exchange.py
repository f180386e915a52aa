"""How the workers of a pass exchange values. dp/exchange.py says what each method gives.

At each step a worker pushes one message to each tile of its own slab that reads its rows, and one
to the same tile of the slab above. That one carries the whole halo of budgets, including what came
from other tiles and from lower slabs. So more slabs never add to a worker's messages.
"""

import operator
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jcc_dist.abstraction.space import Space
from jcc_dist.dp.exchange import Piece, Traded
from jcc_dist.engine.cuts import Tiling, overlap
from jcc_dist.engine.team import Team, Transport
from jcc_dist.numeric import Array

T = TypeVar("T")


class Place(NamedTuple):
    """Which part of a pass a worker computes."""

    slab: int
    tile: int


@dataclass(frozen=True)
class Group:
    """The workers of one pass. They are numbered from `first` on: by slab, and then by tile."""

    tiling: Tiling
    space: Space
    first: int = 0
    slabs: int = 1

    @property
    def tiles(self) -> int:
        return len(self.tiling.rows)

    @property
    def workers(self) -> range:
        return range(self.first, self.first + self.slabs * self.tiles)


class GroupExchange:
    """One worker's end of the exchange. It counts the bytes that it receives."""

    def __init__(self, group: Group, number: int, transport: Transport) -> None:
        self.group = group
        self.team = Team(group.workers, number, transport)
        self.place = Place(*divmod(self.team.rank, group.tiles))
        self.halo_bytes = 0  # from the slab below
        self.tile_bytes = 0  # from the other tiles of its own slab
        self._other_tiles = [tile for tile in range(group.tiles) if tile != self.place.tile]
        self._latest = Traded([])

    def trade(
        self, values: Array, has: Sequence[range] = (), wants: Sequence[range] = ()
    ) -> Traded:
        self.finish_trade()
        slab, tile = self.place
        space = self.group.space
        has = has or [range(values.shape[1])]
        needs = _columns_needed(has, wants or has)
        rows = self.group.tiling.rows[tile]
        shape = (space.statuses, len(rows) * space.row_cells, len(has[slab]))
        own = Piece(rows, has[slab], values.reshape(shape))

        columns = overlap(needs[slab], has[slab])
        if columns:
            self._send_to_readers(own, columns)
        at_hand = [own] if own.columns else []
        if _passed_up(slab - 1, has, needs):
            halo = self.team.receive(self.team.rank - self.group.tiles)
            self.halo_bytes += sum(piece.values.nbytes for piece in halo)
            at_hand += halo

        from_owners = partial(self._receive_from_owners, columns)
        passed_on = _passed_up(slab, has, needs)
        if not passed_on:
            self._latest = Traded(at_hand, from_owners if self._other_tiles else None)
            return self._latest

        def receive_and_pass_on() -> list[Piece]:
            received = from_owners()
            self._send_upward([*at_hand, *received], passed_on)
            return received

        # The slab above must not wait while this one computes with what it has.
        relay = ThreadPoolExecutor(1)
        self._latest = Traded(at_hand, relay.submit(receive_and_pass_on).result)
        relay.shutdown(wait=False)
        return self._latest

    def finish_trade(self) -> None:
        """Take the messages of the latest trade even if nothing has read them, and let them go."""
        self._latest.awaited()
        self._latest = Traded([])

    def trade_columns(self, own: Array, has: Sequence[range], wants: Sequence[range]) -> Array:
        slab = self.place.slab
        needs = _columns_needed(has, wants)
        if _passed_up(slab - 1, has, needs):
            halo = self.team.receive(self.team.rank - self.group.tiles)
            self.halo_bytes += halo.nbytes
            own = np.concatenate([halo, own], axis=-1)
        if passed_on := _passed_up(slab, has, needs):
            halo = np.ascontiguousarray(own[..., -len(passed_on) :])
            self.team.send(self.team.rank + self.group.tiles, self.team.share(halo))
        return own[..., own.shape[-1] - len(needs[slab]) :]

    def trade_rows(self, own: Array, needs: Sequence[range]) -> Array:
        self.finish_trade()
        tile = self.place.tile
        rows = self.group.tiling.rows

        def own_part(reader: int) -> Array:
            wanted = overlap(needs[reader], rows[tile])
            return own[wanted.start - rows[tile].start :][: len(wanted)]

        for reader in self._other_tiles:
            if overlap(needs[reader], rows[tile]):
                self._send(reader, self.team.share(own_part(reader)))
        parts = [
            own_part(tile) if owner == tile else self._receive(owner)
            for owner in range(len(rows))
            if overlap(needs[tile], rows[owner])
        ]
        return np.concatenate(parts) if len(parts) > 1 else parts[0]

    def reduce(self, own: T, combine: Callable[[T, T], T]) -> T:
        self.finish_trade()
        return self.team.reduce(own, combine)

    def gather(self, own: T) -> list[T]:
        by_tile = self.reduce({self.place.tile: own}, operator.or_)
        return [by_tile[tile] for tile in range(self.group.tiles)]

    def add_up(self, values: Array, has: Sequence[range] = (), wants: Sequence[range] = ()) -> None:
        """Only the entries that are not 0 are sent, since they are few."""
        tile = self.place.tile
        tiling = self.group.tiling
        _, rows, row_size = values.shape
        flat = values.reshape(-1)
        kept = (wants or tiling.rows)[tile]

        def common_rows(sender: int, receiver: int) -> range:
            return overlap(has[sender], wants[receiver]) if has else tiling.reads[sender][receiver]

        outgoing = {
            other: _nonzeros(values, common_rows(tile, other))
            for other in self._other_tiles
            if common_rows(tile, other)
        }
        for other, terms in outgoing.items():
            self._send(other, terms)
            row = terms.indices // row_size % rows
            flat[terms.indices[(row < kept.start) | (row >= kept.stop)]] = 0
        for other in self._other_tiles:
            if common_rows(other, tile):
                terms = self._receive(other)
                flat[terms.indices] += terms.values

    def _send_to_readers(self, own: Piece, columns: range) -> None:
        reads = self.group.tiling.reads
        messages: dict[range, Array] = {}  # tiles that read the same rows get the same copy
        for reader in self._other_tiles:
            if rows := reads[reader][self.place.tile]:
                if rows not in messages:
                    messages[rows] = self.team.share(self._cut_out(own, rows, columns).values)
                self._send(reader, messages[rows])

    def _receive_from_owners(self, columns: range) -> list[Piece]:
        reads = self.group.tiling.reads[self.place.tile]
        owners = [owner for owner in self._other_tiles if reads[owner] and columns]
        return [Piece(reads[owner], columns, self._receive(owner)) for owner in owners]

    def _send_upward(self, pieces: Sequence[Piece], columns: range) -> None:
        halo = [
            self._cut_out(piece, piece.rows, overlap(piece.columns, columns))
            for piece in pieces
            if overlap(piece.columns, columns)
        ]
        self.team.send(self.team.rank + self.group.tiles, self.team.share(halo))

    def _send(self, tile: int, message: Any) -> None:
        self.team.send(self.team.rank - self.place.tile + tile, message)

    def _receive(self, tile: int) -> Any:
        message = self.team.receive(self.team.rank - self.place.tile + tile)
        self.tile_bytes += message.nbytes
        return message

    def _cut_out(self, piece: Piece, rows: range, columns: range) -> Piece:
        """Some rows and columns of a piece, with contiguous values."""
        row_cells = self.group.space.row_cells
        first_cell = (rows.start - piece.rows.start) * row_cells
        first_column = columns.start - piece.columns.start
        values = piece.values[
            :,
            first_cell : first_cell + len(rows) * row_cells,
            first_column : first_column + len(columns),
        ]
        return Piece(rows, columns, np.ascontiguousarray(values))


def _columns_needed(has: Sequence[range], wants: Sequence[range]) -> list[range]:
    """For each slab, the columns that it reads, or has to pass on to a higher one."""
    lowest = min(columns.start for columns in has if columns)
    needs = []
    first = has[-1].stop
    for held, wanted in zip(reversed(has), reversed(wants), strict=True):
        if wanted:
            first = max(wanted.start, lowest)
        needs.append(range(first, held.stop))
    return needs[::-1]


def _passed_up(slab: int, has: Sequence[range], needs: Sequence[range]) -> range:
    """The columns that a slab sends to the one above. There are none if either does not exist."""
    if not 0 <= slab < len(has) - 1:
        return range(0)
    return range(needs[slab + 1].start, has[slab].stop)


class _Nonzeros(NamedTuple):
    """Some entries of a flat array."""

    indices: Array
    values: Array

    @property
    def nbytes(self) -> int:
        return self.indices.nbytes + self.values.nbytes


def _nonzeros(values: Array, rows: range) -> _Nonzeros:
    """The entries of `values`, (any, rows, any), that lie in some rows and are not 0."""
    flat = values.reshape(-1)
    row_size = values.shape[2]
    blocks = [np.zeros(0, np.int64)]
    for first in range(rows.start * row_size, len(flat), values[0].size):
        blocks.append(first + np.flatnonzero(flat[first : first + len(rows) * row_size] != 0))
    indices = np.concatenate(blocks)
    return _Nonzeros(indices, flat[indices])
