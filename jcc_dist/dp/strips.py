"""How the product along the first axis is divided: into *strips* of the window.

A strip is some places of a row, in all of the rows that are needed. It is small enough to stay in
the cache, so the window's values never have to be held as a whole.
"""

import threading
from collections.abc import Callable
from typing import NamedTuple

from jcc_dist.dp.following import Following
from jcc_dist.numeric import Array
from jcc_dist.threads import Threads

STRIP_BYTES = 2**18  # half of a small second-level cache
VALUES_PER_THREAD = 2**17  # the fewest that are worth handing to a thread


class Strips(NamedTuple):
    """The strips of the window's rows [first_row, stop_row)."""

    first_row: int
    stop_row: int
    row_places: int
    places: int  # of a row, in one strip
    columns: int

    @classmethod
    def of(cls, rows: range, row_places: int, columns: int, itemsize: int) -> "Strips":
        places = 1 + STRIP_BYTES // (max(len(rows), 1) * columns * itemsize)
        return cls(rows.start, rows.stop, row_places, min(places, row_places), columns)

    def share(
        self,
        work: Callable[["Strips", Array, int, int], None],
        scratch: Following,
        threads: Threads,
        divisible: bool = True,
    ) -> None:
        """Call work(strips, a strip's buffer, start, stop) on ranges of a row's places."""
        size = (self.stop_row - self.first_row) * self.places * self.columns

        def work_with_own_buffer(start: int, stop: int) -> None:
            work(self, thread_buffer(scratch, "strip", size), start, stop)

        grain = self.places * (1 + VALUES_PER_THREAD // max(size, 1))
        threads.share(
            work_with_own_buffer, self.row_places, grain if divisible else self.row_places
        )


def thread_buffer(scratch: Following, name: str, size: int) -> Array:
    """A working array that no other thread uses."""
    return scratch.buffer(f"{name} of thread {threading.get_ident()}", size)
