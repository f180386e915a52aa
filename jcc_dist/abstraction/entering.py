"""The outcomes of entering each cell, for kernels that know only the cell in which a move ends."""

from typing import NamedTuple

import numpy as np

from jcc_dist.abstraction.cells import Cells
from jcc_dist.numeric import Array, as_keys, frozen

OUTSIDE, PLAIN = 0, 1  # the kinds of what is out of bounds, and of a free cell in no region


class Mixtures(NamedTuple):
    """For each kind of cell, the shares of its outcomes."""

    first: Array  # (kinds + 1,) each kind's range in the next two
    outcome: Array  # numbered as in Statuses
    share: Array


def entering(cells: Cells, letters: int, ends_at_target: bool) -> tuple[Array, Mixtures]:
    """Each cell's kind, and the kinds."""
    target = cells.target * ends_at_target
    marked = np.union1d(np.flatnonzero((cells.unsafe > 0) | (target > 0)), cells.lettered)
    outcomes = np.unique(np.r_[0, cells.letter, letters, letters + 1])
    shares = np.zeros((len(marked), len(outcomes)), np.float32)
    places = np.searchsorted(marked, cells.lettered), np.searchsorted(outcomes, cells.letter)
    shares[places], shares[:, -2], shares[:, -1] = (
        cells.letter_share,
        target[marked],
        cells.unsafe[marked],
    )
    shares[:, 0] = 1 - shares.sum(axis=1)
    _, distinct, which = np.unique(as_keys(shares), return_index=True, return_inverse=True)
    kinds = np.full(len(cells.live), PLAIN, np.uint32)
    kinds[marked] = which + 2
    table = np.r_[np.eye(len(outcomes))[[-1, 0]], shares[distinct]]
    kind, column = np.nonzero(table)
    first = np.searchsorted(kind, np.arange(len(table) + 1))
    parts = frozen(first, np.int64), frozen(outcomes[column], np.int64), frozen(table[kind, column])
    return frozen(kinds), Mixtures(*parts)
