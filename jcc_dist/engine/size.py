"""The numbers from which a job's memory and time are estimated. sizing.py measures them."""

import math
from dataclasses import dataclass

from jcc_dist.abstraction.space import Space

FLOAT32 = 4  # bytes
FLOAT64 = 8


@dataclass(frozen=True)
class Size:
    """A job in the numbers that decide what it needs. A *pair* is a state with an action."""

    space: Space
    horizon: int
    itemsize: int  # the bytes of one value
    pairs: float
    pair_bytes: float  # for each, with its costs at all steps
    halo: int  # the most cost steps that a pair spends
    stride: int  # the most cost steps that divide all that pairs spend
    reach: float  # the share of the rows that one row's successors span
    entries: float = 0.0  # the terms of one step's sums, over all pairs
    distinct: float = 0.0  # those that are stored, since pairs share them
    nodes: float = 0.0  # of the lattice of means, or 0 if a kernel is stored instead
    build_seconds: float = 0.0  # for the transitions, on one core
    builder_bytes: float = 0.0  # which every worker needs to build its rows
    acting: int = 1  # the statuses that take actions
    traced: int = 1  # the steps that differ in their moves
    kernels: int = 1  # the steps that differ in those or in the task
    columns: int = 1  # of the first sweep
    budgeted: bool = False  # whether they are budgets
    convex: bool = True  # whether the values are convex in the budget, so that a screen helps
    more_sweeps: int = 0  # of that size, which the search is sure to need
    episodes: int = 0  # that are simulated
    all_values: bool = True  # whether the values of all steps are stored, or only the first
    proof_points: float = 0.0  # of the proof's lattice, if there is a proof
    image_bytes: float = 0.0  # of the cells' images for it

    @property
    def exact(self) -> bool:
        """Whether it is a table, which alone has values in float64."""
        return self.itemsize == FLOAT64

    @property
    def max_tiles(self) -> int:
        return math.ceil(self.space.rows / self.space.alignment)

    @property
    def column_bytes(self) -> int:
        """The bytes of one column of values, at one step."""
        return self.space.states * self.itemsize

    def share_read(self, tiles: int) -> float:
        """The share of all states whose values one tile reads: its own, and their successors."""
        return min(1.0, 1 / tiles + self.reach)

    def share_received(self, tiles: int) -> float:
        """The part of `share_read` that comes from other tiles."""
        return self.share_read(tiles) - 1 / tiles
