"""Smoothing turned round: from the lattice of all tiles' means to one tile's cells."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jcc_dist.abstraction.kernels.lattice import Band, make_band
from jcc_dist.abstraction.kernels.separable import SeparableTransitions, Window, make_window
from jcc_dist.numeric import Array


class Arrival(NamedTuple):
    rows: range  # of the box, from which the noise reaches the tile
    bands: Sequence[Band | None]  # with cells and nodes in each other's place
    window: Window  # whose places in other tiles have the cell −1


def arrival_from(transitions: SeparableTransitions, box: Sequence[range], rows: range) -> Arrival:
    lattice, known = transitions.means.lattice, transitions.window
    bands, windows = [], []
    for axis, nodes in enumerate(box):
        smooth = lattice.smooth[axis]
        band, window = make_band(lattice, axis, nodes, known.outside) if smooth else (None, nodes)
        cells = range(len(window))
        if not axis:
            index, count = np.arange(window.start, window.stop), lattice.cells[0]
            index = index % count if lattice.periodic[0] else index.clip(0, count - 1)
            own = (rows.start <= index) & (index < rows.stop)
            cells = _span(np.flatnonzero(own))
        band, reaching = _transposed(band, cells, not axis) if band else (None, cells)
        if not axis:
            wanted, own = reaching, own[cells.start : cells.stop]
        bands.append(band)
        windows.append(window[cells.start : cells.stop])
    window = make_window(lattice, windows, known.kinds, known.mixtures, known.leads, known.outside)
    cell = np.where(own[:, None], window.cell.reshape(len(own), -1), -1).ravel() if wanted else ()
    return Arrival(wanted, bands, window._replace(cell=np.asarray(cell, np.int32)))


def _transposed(band: Band, cells: range, trimmed: bool) -> tuple[Band, range]:
    """For those cells, and the nodes that reach them. If `trimmed`, it counts from their first."""
    group, tap, lane = np.nonzero(band.weight)
    weight, node, cell = band.weight[group, tap, lane], 4 * group + lane, band.first[group] + tap
    kept = (cells.start <= cell) & (cell < cells.stop)
    weight, node, (group, lane) = weight[kept], node[kept], np.divmod(cell[kept] - cells.start, 4)
    nodes, groups = _span(node), -(-len(cells) // 4)
    node -= nodes.start * trimmed
    first, end = np.full(groups, node.max(initial=0)), np.zeros(groups, np.int64)
    np.minimum.at(first, group, node)
    np.maximum.at(end, group, node + 1)
    taps = (end - first).clip(0)
    weights = np.zeros((groups, taps.max(initial=1), 4))
    weights[group, node - first[group], lane] = weight
    return Band(first, taps, weights, len(cells)), nodes


def _span(indices: Array) -> range:
    return range(indices.min(), indices.max() + 1) if len(indices) else range(0)
