"""The values of the following step, as far as a worker holds them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from jcc_dist.abstraction.space import Space
from jcc_dist.dp.vectors import lanes_for, put, zeros
from jcc_dist.numeric import Array

T = TypeVar("T")


class Piece(NamedTuple):
    rows: range
    columns: range
    values: Array  # (statuses, the rows' cells, columns)


class Exchange(Protocol):
    """How a worker gives its values to the others of a pass, and gets those that it reads."""

    @property
    def alone(self) -> bool:
        """Whether there are no others, so that it may skip steps."""

    def trade(
        self, values: Array, has: Sequence[range] = (), wants: Sequence[range] = ()
    ) -> list[Piece]:
        """`values` is (the tile's states, columns). All workers of a pass call this in step.

        With slabs, `has` and `wants` are the columns of each. Without, they are all columns.
        """

    def gather(self, own: T) -> list[T]:
        """From each tile of a pass of one slab."""

    def add_up(self, values: Array, has: range | None = None, wants: Sequence[range] = ()) -> None:
        """Add what others have to the rows that it wants, and give up what only they want.

        `values` is (any, rows, any). By default a tile has its successors' rows and wants its own.
        """

    def stepped(self, steps: int) -> None:
        """So many more steps are done."""


class Following:
    """Arrays over all states, of which only the pages with pieces in them take memory."""

    def __init__(self, space: Space, columns: range, dtype: Any) -> None:
        self.space, self.columns, self.dtype = space, columns, dtype
        self.pieces: Sequence[Piece] = ()
        self.kept: tuple[object, object] | None = None  # an operator, and what it has prepared
        self._whole: Array | None = None
        self._buffers: dict[str, Array] = {}

    @classmethod
    def of(cls, space: Space, pieces: Sequence[Piece], like: Array) -> "Following":
        following = cls(space, range(like.shape[1]), like.dtype)
        following.pieces = pieces
        return following

    def buffer(self, name: str, *shape: int) -> Array:
        """The same memory at every step, since fresh pages cost as much as a pass over them."""
        size = math.prod(shape)
        if name not in self._buffers or len(self._buffers[name]) < size:
            self._buffers.pop(name, None)
            self._buffers[name] = zeros((size,), self.dtype)
        return self._buffers[name][:size].reshape(shape)

    def held(self) -> list[slice]:
        """The states that have values."""
        spans = dict.fromkeys(piece.rows for piece in self.pieces)
        return [states for rows in spans for states in self._states(rows)]

    def whole(self, spare: int = 0) -> Array:
        """(states and `spare` more, columns). The next call overwrites it."""
        shape = self.space.states + spare, len(self.columns)
        if len(self.pieces) == 1 and not spare:
            values = self.pieces[0].values
            if values.size == shape[0] * shape[1] and values.flags.c_contiguous:
                return values.reshape(shape)
        if self._whole is None or self._whole.shape != shape:  # or other pages would be touched
            self._whole = zeros(shape, self.dtype)
        whole = self._whole
        for piece in self.pieces:
            first = piece.columns.start - self.columns.start
            for states, values in zip(self._states(piece.rows), piece.values, strict=True):
                whole[states, first : first + len(piece.columns)] = values
        return whole

    def blocked(self, spare: int = 0) -> Array:
        """(blocks, states and `spare` more, lanes). The next call overwrites it."""
        lanes = lanes_for(self.dtype)
        shape = -(-len(self.columns) // lanes), self.space.states + spare, lanes
        blocked = self.buffer("blocked", *shape)
        for piece in self.pieces:
            for states, values in zip(self._states(piece.rows), piece.values, strict=True):
                put(blocked[:, states], piece.columns.start - self.columns.start, values)
        return blocked

    def _states(self, rows: range) -> list[slice]:
        cells, firsts = self.space.cells_of(rows), range(0, self.space.states, self.space.cells)
        return [slice(first + cells.start, first + cells.stop) for first in firsts]


def first_alike(*by_step: Array) -> Array:
    """For each step, the earliest from which on all these arrays stay as they are there."""
    changed = np.r_[True, np.any([np.diff(each) != 0 for each in by_step], axis=0)]
    return np.maximum.accumulate(np.arange(len(changed)) * changed)


def settled(exchange: Exchange, earlier: int, new: Array, old: Array) -> bool:
    """Whether a step changed nothing, so that `earlier` steps like it need not be computed."""
    return exchange.alone and earlier > 32 and np.array_equal(new, old)
