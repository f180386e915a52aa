"""Smoothing turned round: from the lattice of all tiles' means to one tile's cells."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jcc_dist.abstraction.kernels.lattice import Band, make_band
from jcc_dist.abstraction.kernels.separable import SeparableTransitions, Window, make_window
from jcc_dist.numeric import Array, frozen


class Arrival(NamedTuple):
    rows: range  # of the box, from which the noise reaches the tile
    bands: Sequence[Band | None]  # with cells and nodes in each other's place
    window: Window  # whose places in other tiles have the cell −1


def box_round(boxes: Sequence[Sequence[range]]) -> list[range]:
    axes = zip(*boxes, strict=True)
    return [range(min(r.start for r in axis), max(r.stop for r in axis)) for axis in axes]


def arrival_from(transitions: SeparableTransitions, box: Sequence[range]) -> Arrival:
    lattice, known, rows = transitions.means.lattice, transitions.window, transitions.rows
    (band, cells), *others = (
        make_band(lattice, axis, nodes, known.outside) if lattice.smooth[axis] else (None, nodes)
        for axis, nodes in enumerate(box)
    )
    row, count = np.arange(cells.start, cells.stop), lattice.cells[0]
    row = row % count if lattice.periodic[0] else row.clip(0, count - 1)
    own = (rows.start <= row) & (row < rows.stop)
    span = _span(np.flatnonzero(own))
    band, nodes = _transposed(band, span, trimmed=True) if band else (None, span)
    bands = [band, *(b and _transposed(b, range(len(c)), trimmed=False)[0] for b, c in others)]

    places = [cells[span.start : span.stop], *(reached for _, reached in others)]
    window = make_window(lattice, places, known.kinds, known.mixtures, known.leads, known.outside)
    own = np.repeat(own[span.start : span.stop], math.prod(window.shape[1:]))
    return Arrival(nodes, bands, window._replace(cell=frozen(np.where(own, window.cell, -1))))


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
