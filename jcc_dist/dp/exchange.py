"""What a pass needs from the other workers. engine/exchange.py provides it.

The states are cut into *tiles*, which are ranges of the grid's rows. A sweep's columns may also be
cut into *slabs*. Each worker computes one tile of one slab, and reads values from its neighbours.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol, TypeVar

from jcc_dist.numeric import Array

T = TypeVar("T")


class Piece(NamedTuple):
    """A rectangle of one step's values."""

    rows: range
    columns: range
    values: Array  # (statuses, the rows' cells, columns)


class Traded:
    """The pieces that a trade brings. Some are at hand, and `wait` gives those still on their way.

    Those at hand hold all that the worker reads of its own rows.
    """

    def __init__(self, at_hand: list[Piece], wait: Callable[[], list[Piece]] | None = None) -> None:
        self.at_hand = at_hand
        self._wait = wait
        self._arrived: list[Piece] = []

    @property
    def is_whole(self) -> bool:
        """Whether nothing but the pieces at hand will come."""
        return self._wait is None and not self._arrived

    def awaited(self) -> list[Piece]:
        """The pieces that were not at hand, once they have arrived."""
        if self._wait:
            self._arrived = self._wait()
            self._wait = None
        return self._arrived

    def __iter__(self) -> Iterator[Piece]:
        yield from self.at_hand
        yield from self.awaited()


class Exchange(Protocol):
    """One worker's link to the others of its pass. All must make the same calls, in one order."""

    def trade(
        self, values: Array, has: Sequence[range] = (), wants: Sequence[range] = ()
    ) -> Traded:
        """Give `values`, (the tile's states, columns), and get those of the tile's successors.

        With slabs, `has` and `wants` are the columns that each slab holds and reads. By default
        they are all columns. The result includes the worker's own values.
        """

    def trade_columns(self, own: Array, has: Sequence[range], wants: Sequence[range]) -> Array:
        """Give any array over the slab's columns, (..., columns), and get it with the slab's halo.

        Only the same tile of the other slabs takes part. `has` and `wants` are as for `trade`.
        """

    def trade_rows(self, own: Array, needs: Sequence[range]) -> Array:
        """Give any array over the tile's rows, (rows, ...), and get the same over other rows.

        Tile t gets the rows `needs[t]`.
        """

    def reduce(self, own: T, combine: Callable[[T, T], T]) -> T:
        """Give one small object, and get all workers' combined. The order must not matter."""

    def gather(self, own: T) -> list[T]:
        """Give one small object to all tiles, and get one from each, in the order of the tiles."""

    def add_up(self, values: Array, has: Sequence[range] = (), wants: Sequence[range] = ()) -> None:
        """The transpose of `trade`: sum each row of `values`, (any, rows, any), over the tiles.

        Tile t has terms in the rows `has[t]`, and gets the sums of the rows `wants[t]`. By default
        these are its successors' rows, and its own. Rows that only others want become 0 here.
        """

    def stepped(self, steps: int) -> None:
        """Report progress: this many more steps are done."""
