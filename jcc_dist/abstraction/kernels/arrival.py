"""The transpose of smoothing: it carries mass from the lattice of means to one tile's cells.

The forward evaluation needs it. Any tile can put mass on the lattice, so this starts from a box of
the lattice that holds the means of all tiles.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jcc_dist.abstraction.kernels.bands import Bands, noise_bands, span
from jcc_dist.abstraction.kernels.separable import SeparableTransitions
from jcc_dist.abstraction.kernels.window import Window, cells_along
from jcc_dist.numeric import Array, frozen


class Arrival(NamedTuple):
    """How the mass on a box of the lattice reaches a tile."""

    sheets: range  # those of the box from which the noise reaches the tile
    bands: Bands  # from the nodes of those sheets to the window
    window: Window  # the cells that are reached
    in_tile: Array  # for each of the window's rows; across a periodic seam, some between are not


def arrival_from(transitions: SeparableTransitions, box: Sequence[range]) -> Arrival:
    """How the mass on this box reaches the tile of these transitions."""
    backward = transitions.window
    lattice = transitions.means.lattice
    across, *others = (band.transposed() for band in noise_bands(lattice, box, backward.outside))

    # Tiles divide the first axis, so keep only the span of it that holds this tile's rows.
    row = cells_along(backward.grid, 0, across.rows)
    in_tile = (transitions.rows.start <= row) & (row < transitions.rows.stop)
    kept = span(np.flatnonzero(in_tile))
    bands = [across.in_rows(across.rows[kept.start : kept.stop]), *others]

    nodes = bands[0].columns
    return Arrival(
        sheets=range(nodes.start - box[0].start, nodes.stop - box[0].start),
        bands=Bands.of(bands),
        window=backward.on([band.rows for band in bands]),
        in_tile=frozen(in_tile[kept.start : kept.stop]),
    )
