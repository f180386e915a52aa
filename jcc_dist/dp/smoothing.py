"""From the values of states to their expectations at the nodes of a lattice of means.

    lattice(m) = Σ over the cells c of P(m + noise lands in c) · the value of entering c

The noise is independent between axes, so this is a product with one band matrix for each axis. The
first axis is done here, for a few sheets at a time, and sheets.py does the others.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from jcc_dist.abstraction.kernels.bands import Bands
from jcc_dist.abstraction.kernels.separable import SeparableTransitions
from jcc_dist.abstraction.kernels.window import Stretches, stretch_of
from jcc_dist.dp.band_product import Rows, multiply
from jcc_dist.dp.following import Following
from jcc_dist.dp.operator import TINY
from jcc_dist.dp.parts import Part, cut_into_parts, part_bytes, sheets_at_once
from jcc_dist.dp.sheets import Sheets, smooth_sheets
from jcc_dist.dp.strips import Strips
from jcc_dist.dp.vectors import lanes_for
from jcc_dist.jit import compiled_without_allocating, inlined
from jcc_dist.numeric import Array, frozen
from jcc_dist.problem.monitor import WON
from jcc_dist.threads import Threads


class Entering(NamedTuple):
    """What the value of entering a place follows from, for episodes with one status."""

    stretches: Stretches
    leads: Array  # (outcomes,) the status that each leads to
    cells: int  # in the grid
    values: Array  # (all states, pitch), flattened, and from the first column that is smoothed on
    pitch: int
    reward: Array  # (the columns that are smoothed,) for meeting the goal at once


def smoothed_parts(
    transitions: SeparableTransitions,
    entering: Entering,
    states: int,
    scratch: Following,
    threads: Threads,
) -> Iterator[Part]:
    """The lattice for a tile of so many `states`. Each part is valid only until the next."""
    means = transitions.means
    footprint = means.footprint
    columns = len(entering.reward)
    node_bytes = entering.reward.nbytes
    room = part_bytes(states * node_bytes + means.position.nbytes)
    parts, edges = cut_into_parts(means, max_nodes=room / node_bytes)
    at_once = sheets_at_once(room, transitions.window.row_places * node_bytes, threads.count)

    margin = lanes_for(scratch.dtype)
    max_nodes = max(len(footprint.nodes_in(sheets)) for sheets in parts)
    lattice = scratch.buffer("lattice", margin + max_nodes * columns)[margin:]
    held = range(0)
    for i, sheets in enumerate(parts):
        # The sheets that this part shares with the one before are moved, not smoothed again.
        shared = columns * len(footprint.nodes_in(range(sheets.start, held.stop)))
        end = columns * len(footprint.nodes_in(held))
        lattice[:shared] = lattice[end - shared : end]

        first_node = footprint.nodes_in(sheets).start
        for first in range(held.stop, sheets.stop, at_once):
            together = range(first, min(first + at_once, sheets.stop))
            _smooth(transitions, entering, together, lattice, first_node, scratch, threads)
        held = sheets
        yield Part(
            low=edges[i],
            high=edges[i + 1],
            first_node=first_node,
            lattice=lattice.reshape(max_nodes, columns),
            is_first=i == 0,
            is_last=i == len(parts) - 1,
        )


def _smooth(
    transitions: SeparableTransitions,
    entering: Entering,
    sheets: range,
    lattice: Array,
    first_node: int,
    scratch: Following,
    threads: Threads,
) -> None:
    """Write some sheets to the flat `lattice`, which begins with `first_node`."""
    window = transitions.window
    columns = len(entering.reward)
    bands = transitions.bands._replace(weight=frozen(transitions.bands.weight, lattice.dtype))
    by_cell = scratch.buffer("sheets", len(sheets) * window.row_places * columns)

    strips = Strips.of(bands.columns_read(sheets), window.row_places, columns, lattice.itemsize)
    across = partial(_smooth_across, bands, entering, by_cell, sheets.start, sheets.stop)
    strips.share(across, scratch, threads)

    both_forms = Sheets(
        footprint=transitions.means.footprint,
        first=sheets.start,
        stop=sheets.stop,
        columns=columns,
        cells=window.shape,
        by_cell=by_cell,
        by_node=lattice,
        origin=-first_node * columns,
        pitch=columns,
    )
    smooth_sheets(bands, both_forms, scratch, threads)


@compiled_without_allocating
def _smooth_across(
    bands: Bands,
    entering: Entering,
    by_cell: Array,
    first_sheet: int,
    stop_sheet: int,
    strips: Strips,
    buffer: Array,
    start: int,
    stop: int,
) -> None:
    """Smooth along the first axis onto some sheets, for the places [start, stop) of a row."""
    columns = strips.columns
    pitch = strips.row_places * columns
    for place in range(start, stop, strips.places):
        count = min(strips.places, stop - place)
        width = count * columns
        for row in range(strips.first_row, strips.stop_row):
            first = row * strips.row_places + place
            _enter(entering, first, first + count, buffer[(row - strips.first_row) * width :])
        source = Rows(buffer, -strips.first_row * width, width, strips.first_row, strips.stop_row)
        out = Rows(by_cell, place * columns - first_sheet * pitch, pitch, first_sheet, stop_sheet)
        multiply(bands, 0, source, out, width)


@inlined
def _enter(entering: Entering, start: int, stop: int, out: Array) -> None:
    """Write the value of entering each of the places [start, stop), as (places, columns).

    A move into a cell has several outcomes. Each wins, fails, or leads to the cell's state of some
    status, so the value is a mixture of the reward, 0 and those states' values.
    """
    stretches = entering.stretches
    mixtures = stretches.mixtures
    columns = len(entering.reward)
    for j in range((stop - start) * columns):
        out[j] = 0
    stretch = stretch_of(stretches, start)
    while stretches.start[stretch] < stop:
        first = max(stretches.start[stretch], start)
        count = min(stretches.start[stretch + 1], stop) - first
        cell = stretches.cell[stretch] + first - stretches.start[stretch]
        kind = stretches.kind[stretch]
        into = out[(first - start) * columns :]
        for i in range(mixtures.first[kind], mixtures.first[kind + 1]):
            status = entering.leads[mixtures.outcome[i]]
            share = out.dtype.type(mixtures.share[i])
            if status == WON:
                _add(share, entering.reward, 0, into, count, columns)
            elif status >= 0:
                there = entering.values[(status * entering.cells + cell) * entering.pitch :]
                _add(share, there, entering.pitch, into, count, columns)
        stretch += 1


@inlined
def _add(share: float, source: Array, pitch: int, out: Array, rows: int, columns: int) -> None:
    """out += share · source, for rows that lie `pitch` apart in the source.

    The smallest values count as 0, or the weights would turn them into slow denormals.
    """
    zero = out.dtype.type(0)
    smallest = out.dtype.type(1e10 * TINY)
    if pitch == columns:  # one long loop is quicker than many short ones
        columns *= rows
        rows = 1
    for i in range(rows):
        values = source[i * pitch :]
        sums = out[i * columns :]
        for j in range(columns):
            sums[j] += share * (values[j] if abs(values[j]) > smallest else zero)
