"""How states are numbered, and how they fall into rows. A tile is a range of rows."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jcc_dist.numeric import Array


class Start(NamedTuple):
    """The distribution of the first state. What `weights` and `won` leave of 1 fails at once."""

    states: Array  # ascending
    weights: Array
    won: float = 0.0  # the probability of meeting the goal at once, at no cost

    @classmethod
    def of(cls, states: Array, weights: Array, won: float = 0.0) -> "Start":
        """Make a start from states in any order, adding up the weights of a repeated state."""
        distinct, which = np.unique(states, return_inverse=True)
        return cls(distinct, np.bincount(which, weights), won)


@dataclass(frozen=True)
class Space:
    """The numbering of states: state = status × cells + cell.

    A row is all states with one index on the grid's first axis. A table is a grid of one axis. A
    tile numbers its own states in the same order, from 0.
    """

    statuses: int
    grid: tuple[int, ...]  # the number of cells along each axis

    @property
    def shape(self) -> tuple[int, ...]:
        """The axes of the stored arrays."""
        return (self.statuses, *self.grid) if self.statuses > 1 else self.grid

    @property
    def rows(self) -> int:
        return self.grid[0]

    @property
    def row_cells(self) -> int:
        """The number of cells in one row."""
        return math.prod(self.grid[1:])

    @property
    def cells(self) -> int:
        return math.prod(self.grid)

    @property
    def states(self) -> int:
        return self.statuses * self.cells

    @property
    def squares(self) -> bool:
        """Whether the sweep's groups of four states are squares of two by two, and not lines."""
        return len(self.grid) > 1 and self.grid[-2] > 3

    @property
    def alignment(self) -> int:
        """Tiles begin at multiples of this row, so that no group of four states is split."""
        if not self.squares:
            return 4
        return 2 if len(self.grid) == 2 else 1

    def cells_of(self, rows: range) -> slice:
        return slice(rows.start * self.row_cells, rows.stop * self.row_cells)

    def states_of(self, rows: range) -> Array:
        """The model's numbers of the states in these rows, ascending."""
        cells = self.cells_of(rows)
        first = self.cells * np.arange(self.statuses)[:, None]
        return (first + np.arange(cells.start, cells.stop)).ravel()

    def row_of(self, states: Array) -> Array:
        return states % self.cells // self.row_cells

    def places(self, states: Array, rows: range) -> Array:
        """Each state's number in the tile of these rows; −1 if it is in another."""
        own = self.cells_of(rows)
        status, cell = np.divmod(states, self.cells)
        inside = (own.start <= cell) & (cell < own.stop)
        return np.where(inside, status * (own.stop - own.start) + cell - own.start, -1)
