"""Where in its cell each sampled move starts.

Sample i starts at the same place in every cell, so a row depends on its cell and action alone.
"""

import numpy as np

from jcc_dist.abstraction.cells import points_of
from jcc_dist.abstraction.layout import Layout
from jcc_dist.numeric import Array


def origin_offsets(layout: Layout, samples: int) -> Array:
    """Each sample's offset from the centre, in cells, as (samples, axes).

    If moves start at a point, the result is one row of zeros.

    The offsets are a Kronecker sequence. Every run of it covers the cell evenly, so it pairs well
    with noise samples that are ordered by stratum.
    """
    width = layout.spread / layout.grid.size
    axes = np.flatnonzero(width)
    offsets = np.zeros((samples if len(axes) else 1, len(width)))
    if len(axes):
        ratio = 2.0  # converges to the generalised golden ratio, the root of r^(axes + 1) = r + 1
        for _ in range(60):
            ratio = (1 + ratio) ** (1 / (len(axes) + 1))
        places = np.arange(1, samples + 1)[:, None] / ratio ** np.arange(1, len(axes) + 1) % 1
        # Ranks, so that each axis is cut into equal strata and the mean offset is 0.
        ranks = places.argsort(axis=0).argsort(axis=0)
        offsets[:, axes] = (ranks + 0.5) / samples - 0.5
    return offsets * width


def origins_of(layout: Layout, sources: Array, offsets: Array) -> Array:
    """Points spread evenly over the free part of each cell, as (sources, offsets, axes).

    Offsets of more than half a cell reach into the neighbours, as far as those are free.
    """
    scenery, cells = layout.leaving
    grid = layout.grid
    points = points_of(grid, cells, sources)
    spread = offsets.any(axis=0)
    if not spread.any():
        return points[:, None]
    low, high = grid.boxes(sources)
    anywhere = ((low + high) / 2)[:, None] + offsets * (high - low)[:, None]
    anywhere = np.where(grid.periodic, anywhere, anywhere.clip(grid.low, grid.high))
    origins = np.where(spread, anywhere, points[:, None])
    all_free = cells.whole[sources] & cells.centred[sources] & (np.abs(offsets).max() <= 0.5)
    for row in np.flatnonzero(~all_free & cells.live[sources]):
        # With segments, only the part on the point's side of a wall belongs to the state.
        _, events = scenery.world.travel(np.tile(points[row], (len(offsets), 1)), origins[row])
        free = origins[row, scenery.goes_on(origins[row], events)]
        origins[row] = np.resize(free if len(free) else points[row], offsets.shape)
    return scenery.world.wrap(origins)
