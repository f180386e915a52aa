"""How much work refinement does. All of it is counted in nodes and tries, and none in seconds.

The counts were set by trials on systems of one to eight states: past them, costs fell by well under
one percent for each doubling of the work.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from jcc_dist.refine.mesh import MAX_NODES

MAX_AXES = 8  # a mesh has at least 3 nodes on each, and 3⁹ are too many for each step
MAX_HORIZON = 2000  # each step of each round takes some milliseconds, however few its nodes
FULL_HORIZON = 150  # a longer horizon gets no more nodes in all than this one
NODES = 250  # of a mesh, times the square of the number of axes
BEAM = 150  # states of a scout's beam, times the same
COARSE_SHARE = 0.4  # of the nodes, in the first rounds
SCOUTS = 3


class Fineness(NamedTuple):
    """How much work a sweep does at each place."""

    nodes: int  # of a mesh
    noise_points: int  # of a quadrature
    shared_tries: int  # random inputs that are tried at every node
    passes: int  # of the pattern search


@dataclass(frozen=True)
class Effort:
    """The amounts of work for one job. `factor` is its `grid.effort`."""

    factor: float
    axes: int
    horizon: int

    @property
    def scouts(self) -> int:
        """The number of scouts. A very long horizon gets fewer, as each step takes a fixed time."""
        share = min(1.0, 2 * FULL_HORIZON / self.horizon)
        return max(1, round(SCOUTS * math.sqrt(self.factor) * share))

    @property
    def beam(self) -> int:
        """The states in a scout's beam. Like the number of scouts, they grow as √factor."""
        return max(50, round(BEAM * self._size * math.sqrt(self.factor)))

    @property
    def min_rounds(self) -> int:
        """The fewest rounds. With more axes the grids are coarser, and a lull says less."""
        return 10 if self.axes <= 4 else 20

    def fineness(self, coarse: bool) -> Fineness:
        """The work of one sweep. With few axes, there is time for more noise and more tries."""
        scale = COARSE_SHARE * math.sqrt(self.factor) if coarse else self.factor
        scale *= max(1.0, self.axes / 4)  # the three nodes on each flat axis then take too many
        return Fineness(
            nodes=min(round(NODES * self._size * scale), MAX_NODES**self.axes),
            noise_points=max(4 * self.axes, 256 // self.axes**2),
            shared_tries=max(1, 32 // self.axes**2),
            passes=max(1, 4 - self.axes),
        )

    @property
    def _size(self) -> float:
        return self.axes**2 * min(1.0, FULL_HORIZON / self.horizon)
