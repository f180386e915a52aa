"""The values of the following step, k + 1, as far as one worker holds them."""

import math
from typing import Any

from jcc_dist.abstraction.space import Space
from jcc_dist.dp.exchange import Piece, Traded
from jcc_dist.dp.vectors import zeros
from jcc_dist.numeric import Array


class Following:
    """Joins the `pieces` that a trade has brought into the array that an operator reads.

    That array spans all states of the model, so a successor's number is its index. Only the pages
    that pieces are written to take memory. One object serves a whole pass, and also keeps the
    pass's working arrays.
    """

    def __init__(self, space: Space, columns: range, dtype: Any) -> None:
        self.space = space
        self.columns = columns
        self.dtype = dtype
        self.pieces = Traded([])
        self.kept: object = None  # an operator's cache, which the pass clears when it is stale
        self._whole: Array | None = None
        self._buffers: dict[str, Array] = {}

    def buffer(self, name: str, *shape: int) -> Array:
        """A working array. It is reused at every step, as fresh pages cost as much as a pass."""
        size = math.prod(shape)
        if name not in self._buffers or len(self._buffers[name]) < size:
            self._buffers.pop(name, None)  # frees the old one first
            self._buffers[name] = zeros((size,), self.dtype)
        return self._buffers[name][:size].reshape(shape)

    def whole(self, spare: int = 0) -> Array:
        """The values as (states + `spare`, columns). The next call overwrites them."""
        shape = (self.space.states + spare, len(self.columns))
        if self.pieces.is_whole and len(self.pieces.at_hand) == 1 and not spare:
            values = self.pieces.at_hand[0].values
            if values.size == math.prod(shape) and values.flags.c_contiguous:
                return values.reshape(shape)
        # Not a `buffer`: under another shape, the same pieces would touch other pages of it.
        if self._whole is None or self._whole.shape != shape:
            self._whole = zeros(shape, self.dtype)
        for piece in self.pieces:
            first = piece.columns.start - self.columns.start
            for states, values in self.by_status(piece):
                self._whole[states, first : first + len(piece.columns)] = values
        return self._whole

    def by_status(self, piece: Piece) -> list[tuple[slice, Array]]:
        """For each status, the piece's range of states, and their values as (states, columns)."""
        cells = self.space.cells_of(piece.rows)
        firsts = range(0, self.space.states, self.space.cells)
        states = [slice(first + cells.start, first + cells.stop) for first in firsts]
        return list(zip(states, piece.values, strict=True))
