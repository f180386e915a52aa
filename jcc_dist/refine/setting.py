"""What both halves of a sweep's step need to know."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.refine.effort import Fineness
from jcc_dist.refine.merit import Merit
from jcc_dist.refine.mesh import Cloud, Mesh, fit_mesh
from jcc_dist.refine.paths import Paths, Place
from jcc_dist.refine.plant import Plant

# Computes some rows from as many others. It may be sent to another worker, which has the plant.
Work = Callable[[Plant, Array], Array]
# Does a work on each of some parts, perhaps in parallel, and returns the results in order.
Share = Callable[[Work, Sequence[Array]], list[Array]]
# Gives the inputs from which to search, for a place and some states.
Guess = Callable[[Place, Array], Array]


@dataclass(frozen=True)
class Setting:
    """What one sweep solves, how finely, and who shares its work."""

    plant: Plant
    fitted: Paths  # the moves to which the tube was fitted
    merit: Merit
    fineness: Fineness
    risk: float  # the probability of failure that matters, which says how far a mesh must reach
    guess: Guess
    damping: float  # the share of the way back from a node's best input to its guess
    share: Share
    rng: np.random.Generator

    def mesh(self, cloud: Cloud) -> Mesh:
        return fit_mesh(cloud, self.plant.period, self.fineness.nodes, self.risk)

    def in_parts(self, work: Work, rows: Array, size: int) -> Array:
        """The work on all rows, in parts of at most `size`, whoever computes them."""
        count = -(-len(rows) // size)  # rounded up
        return np.concatenate(self.share(work, np.array_split(rows, count)))
