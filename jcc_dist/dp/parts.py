"""How much of the lattice is held at a time.

With little noise a lattice has many nodes for each state, and the more axes, the more. So it is
made and read in pieces that take only a share of the memory which the states need anyway. Going
backward a piece is a *part*, a range of the sheets. Going forward it is a range of the columns.
engine/memory_model.py estimates the memory with these same functions.
"""

import math
from typing import NamedTuple

import numpy as np

from jcc_dist.abstraction.kernels.bands import GROUP
from jcc_dist.abstraction.kernels.separable import Means
from jcc_dist.numeric import Array

BACKWARD_SHARE = 0.25  # of the bytes of a tile's values and means
FORWARD_SHARE = 0.5  # of the bytes of the episodes, of which there is one copy and not two
MIN_BYTES = 2**27  # each piece costs a pass over the pairs, so smaller ones are not worth it
MIN_COLUMNS = 4  # going forward, the last bin and the excess beyond it move together: see Flow


class Part(NamedTuple):
    """The nodes that some pairs read: those whose position on the first axis is in [low, high)."""

    low: int
    high: int
    first_node: int
    lattice: Array  # (nodes from that one on, columns), with a vector's room before and after
    is_first: bool = True
    is_last: bool = True


def part_bytes(tile_bytes: float) -> float:
    """The bytes that a part may take, in a tile whose values and means take `tile_bytes`."""
    return max(BACKWARD_SHARE * tile_bytes, MIN_BYTES)


def sheets_at_once(room: float, sheet_bytes: float, threads: int) -> int:
    """How many sheets are smoothed together: whole groups, and at least one for each thread.

    While they are still by cell, they may take half of the `room` for a part.
    """
    return GROUP * max(int(room / 2 / sheet_bytes / GROUP), math.ceil(threads / GROUP))


def columns_at_once(states: float, columns: int, values_in_column: float) -> int:
    """How many of the episodes' columns go forward together: whole bins, of two columns each.

    All three numbers are of the whole model, so that any tiles take the same turns.
    """
    room = max(FORWARD_SHARE * states * columns, MIN_BYTES / np.dtype(float).itemsize)
    return min(max(2 * int(room / max(values_in_column, 1) / 2), MIN_COLUMNS), columns)


def cut_into_parts(means: Means, max_nodes: float) -> tuple[list[range], list[int]]:
    """The sheets of each part, and the positions that divide the pairs among them.

    Parts overlap, so that each pair finds all that it reads in one. A part has more than
    `max_nodes` only if the sheets that a single pair reads have.
    """
    start = means.footprint.sheet_start
    sheets = len(start) - 1
    offset, width = (int(each[0]) for each in means.lattice.neighbourhood)
    parts = []
    edges = [0]
    first = 0
    while True:
        fitting = int(np.searchsorted(start, start[first] + max_nodes, side="right")) - 1
        parts.append(range(first, min(max(fitting, first + width), sheets)))
        if parts[-1].stop == sheets:
            return parts, [*edges, means.forbidden]
        first = parts[-1].stop - width + 1
        node = int(means.footprint.first[0]) + first - offset
        edges.append(min(node << means.lattice.bits, means.forbidden))
