"""The transpose of smoothing: it moves episodes from the lattice to the states that they enter.

It undoes the axes in the opposite order, so the first comes last. Episodes fill only some of the
lattice's nodes and columns, and the rest is skipped.
"""

from typing import NamedTuple

import numpy as np

from jcc_dist.abstraction.kernels.arrival import Arrival
from jcc_dist.abstraction.kernels.bands import Bands, span
from jcc_dist.abstraction.kernels.footprint import Footprint
from jcc_dist.abstraction.kernels.window import Stretches, stretch_of
from jcc_dist.dp.band_product import Rows, multiply
from jcc_dist.dp.flow import Flow, deposit
from jcc_dist.dp.following import Following
from jcc_dist.dp.sheets import Sheets, spread_sheets
from jcc_dist.dp.strips import Strips
from jcc_dist.jit import compiled_without_allocating, inlined
from jcc_dist.numeric import Array, frozen
from jcc_dist.problem.monitor import WON
from jcc_dist.threads import Threads

NEGLIGIBLE = 1e-17  # less mass than this would be rounded away, and only fill pages


class _Landing(NamedTuple):
    """Where the episodes of one status go from each place of the window."""

    stretches: Stretches
    in_tile: Array  # as in Arrival
    leads: Array  # (outcomes,) the status that each leads to
    cells: int  # in the grid
    mass: Array  # as in Flow
    first_column: int  # of those in the flow that are moved
    columns: int


def spread_from_lattice(
    arrival: Arrival,
    footprint: Footprint,
    status: int,
    lattice: Array,
    columns: range,
    flow: Flow,
    scratch: Following,
    threads: Threads,
) -> None:
    """Add the episodes in the arrival's sheets to some `columns` of the flow.

    `lattice` is (the footprint's nodes, at least so many columns). Those sheets are left empty.
    """
    window = arrival.window
    occupied, filled = _occupied(footprint, arrival.sheets, lattice, len(columns))
    if not filled:
        return
    by_cell = scratch.buffer("sheets", len(arrival.sheets) * window.row_places * lattice.shape[1])
    sheets = Sheets(
        footprint=occupied,
        first=0,
        stop=len(arrival.sheets),
        columns=len(filled),
        cells=window.shape,
        by_cell=by_cell,
        by_node=lattice.reshape(-1),
        origin=filled.start,
        pitch=lattice.shape[1],
    )
    spread_sheets(arrival.bands, sheets, scratch, threads)

    landing = _Landing(
        stretches=window.stretches,
        in_tile=arrival.in_tile,
        leads=window.leads[status],
        cells=window.grid.cells,
        mass=flow.mass,
        first_column=columns.start + filled.start,
        columns=len(filled),
    )
    won_in_strips = []

    def spread_across(strips: Strips, buffer: Array, start: int, stop: int) -> None:
        won = np.zeros_like(flow.won)
        _spread_across(
            arrival.bands, landing, by_cell, sheets.stop, won, strips, buffer, start, stop
        )
        won_in_strips.append(won)

    rows = range(len(arrival.in_tile))
    strips = Strips.of(rows, window.row_places, len(filled), lattice.itemsize)
    # Two threads must not add to the same cell.
    strips.share(spread_across, scratch, threads, divisible=not window.repeats_in_rows)
    flow.won[:] += sum(won_in_strips)


def _occupied(
    footprint: Footprint, sheets: range, lattice: Array, columns: int
) -> tuple[Footprint, range]:
    """The nodes of some sheets that hold episodes, and the span of the columns that do.

    The nodes keep their numbers, but the sheets count from the first of these.
    """
    first = sheets.start * footprint.stride[0]
    stop = sheets.stop * footprint.stride[0]
    low = footprint.low[first:stop].copy()
    length = np.diff(footprint.start[first : stop + 1])
    origin = footprint.origin[first:stop]
    in_column = np.zeros(columns, np.int64)
    _trim_lines(lattice.view(np.int64), origin, low, length, in_column)
    start = np.r_[0, np.cumsum(length)]
    trimmed = footprint._replace(low=frozen(low), start=frozen(start), origin=origin)
    return trimmed, span(np.flatnonzero(in_column))


@compiled_without_allocating
def _trim_lines(bits: Array, origin: Array, low: Array, length: Array, in_column: Array) -> None:
    """Shorten each line to its nodes that are not 0, and mark the columns in which they are not.

    `bits` is the lattice seen as integers, whose "or" the compiler can vectorise.
    """
    for line in range(len(origin)):
        first = last = -1
        for index in range(low[line], low[line] + length[line]):
            node = bits[origin[line] + index]
            in_node = 0
            for j in range(len(in_column)):
                in_node |= node[j]
                in_column[j] |= node[j]
            if in_node:
                first = index if first < 0 else first
                last = index
        low[line] = first
        length[line] = last + 1 - first if first >= 0 else 0


@compiled_without_allocating
def _spread_across(
    bands: Bands,
    landing: _Landing,
    by_cell: Array,
    sheets: int,
    won: Array,
    strips: Strips,
    buffer: Array,
    start: int,
    stop: int,
) -> None:
    """Spread along the first axis and into the states, for the places [start, stop) of a row."""
    pitch = strips.row_places * landing.columns
    for place in range(start, stop, strips.places):
        count = min(strips.places, stop - place)
        width = count * landing.columns
        source = Rows(by_cell, place * landing.columns, pitch, 0, sheets)
        out = Rows(buffer, 0, width, strips.first_row, strips.stop_row)
        multiply(bands, 0, source, out, width)
        for row in range(strips.first_row, strips.stop_row):
            if landing.in_tile[row]:
                first = row * strips.row_places + place
                _land(landing, first, first + count, buffer[row * width :], won)


@inlined
def _land(landing: _Landing, start: int, stop: int, episodes: Array, won: Array) -> None:
    """Share the `episodes`, (places [start, stop), columns), among each place's outcomes."""
    stretches = landing.stretches
    mixtures = stretches.mixtures
    stretch = stretch_of(stretches, start)
    for place in range(start, stop):
        if place == stretches.start[stretch + 1]:
            stretch += 1
        here = episodes[(place - start) * landing.columns :]
        any_mass = False
        for j in range(landing.columns):
            any_mass |= abs(here[j]) > NEGLIGIBLE
        if not any_mass:
            continue
        cell = stretches.cell[stretch] + place - stretches.start[stretch]
        kind = stretches.kind[stretch]
        for i in range(mixtures.first[kind], mixtures.first[kind + 1]):
            status = landing.leads[mixtures.outcome[i]]
            if status == WON or status >= 0:
                into = won if status == WON else landing.mass[status * landing.cells + cell]
                share = np.float64(mixtures.share[i])
                deposit(here, landing.columns, 0.0, share, into, landing.first_column)
