"""From the values of states to their expectations at a lattice of means, one axis at a time.

Each sum runs over ascending cells, and a zero weight adds exactly nothing. So no result depends
on the box of the lattice that a tile has, nor on how many columns go together.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from jcc_dist.abstraction.kernels.arrival import Arrival
from jcc_dist.abstraction.kernels.lattice import Band
from jcc_dist.abstraction.kernels.separable import SeparableTransitions, Window
from jcc_dist.dp.flow import Flow, deposit
from jcc_dist.dp.following import Following
from jcc_dist.dp.operator import TINY
from jcc_dist.dp.vectors import fma, lanes_for, lanes_of, load, prefetch, splat, store
from jcc_dist.jit import compiled, inlined
from jcc_dist.numeric import Array, frozen
from jcc_dist.problem.monitor import WON
from jcc_dist.threads import Threads

GRAIN = 2**22  # multiply-adds that are worth a thread
AHEAD = 8  # rows to prefetch: a block of columns lies too scattered for the processor to guess


def smoothed(
    transitions: SeparableTransitions,
    status: int,
    following: Following,
    values: Array,
    reward: Array,
    columns: range,
    out: Array,
    threads: Threads,
) -> None:
    """Write those `columns` of `out`, (nodes, columns), for episodes that have a status now."""
    window, lanes = transitions.window, lanes_for(values.dtype)
    width = lanes if len(columns) >= lanes else 1
    bands = [b and b._replace(weight=b.weight.astype(values.dtype)) for b in transitions.bands]
    buffers = [following.buffer(name, _most_nodes(window.shape, bands) * width) for name in "ab"]
    for first in columns[::width]:
        count = min(width, columns.stop - first)
        entered = buffers[0][: len(window.cell) * width].reshape(-1, width)
        inputs = window, status, frozen(values), frozen(reward), first, count, entered
        threads.share(partial(_enter, *inputs), len(entered), GRAIN // (8 * width))
        found = smooth(entered.reshape(*window.shape, width), bands, buffers, threads)
        copy = partial(_copy, found.reshape(-1, width)[:, :count], out[:, first : first + count])
        threads.share(copy, len(out), GRAIN // (8 * width))


def arrive(
    arrival: Arrival, status: int, lattice: Array, flow: Flow, scratch: Following, threads: Threads
) -> None:
    """`smoothed` turned round: move the episodes from the lattice to the states they enter."""
    shape, width = lattice.shape[:-1], lanes_for(float)
    buffers = [scratch.buffer(name, _most_nodes(shape, arrival.bands) * width) for name in "ab"]
    values = buffers[0][: math.prod(shape) * width].reshape(-1, width)
    for first in range(0, flow.used, width):
        count = min(width, flow.used - first)
        if _take(lattice.reshape(-1, flow.used), first, count, values):
            found = smooth(values.reshape(*shape, width), arrival.bands, buffers, threads)
            inputs = arrival.window, status, found.reshape(-1, width), first, count
            _arrive(*inputs, flow.mass, flow.won)


def smooth(
    values: Array, bands: Sequence[Band | None], buffers: list[Array], threads: Threads
) -> Array:
    """`values` is in the first of two `buffers`, which the passes then take in turn."""
    lanes, (here, there) = lanes_for(values.dtype), buffers
    for axis, band in enumerate(bands):
        if band is None:
            continue
        shape = (*values.shape[:axis], band.nodes, *values.shape[axis + 1 :])
        source = values.reshape(math.prod(shape[:axis]), values.shape[axis], -1)
        before, _, after = source.shape
        values = there[: math.prod(shape)].reshape(shape)
        out = values.reshape(before, band.nodes, after)
        strips = before * -(-after // lanes) if after >= lanes else -(-before * after // lanes)
        grain = 1 + GRAIN // (4 * lanes * int(band.taps.sum()) + 1)
        threads.share(partial(_product, band, source, out), strips, grain)
        here, there = there, here
    return values


def _copy(source: Array, out: Array, start: int, stop: int) -> None:
    out[start:stop] = source[start:stop]


def _most_nodes(shape: tuple[int, ...], bands: Sequence[Band | None]) -> int:
    sides = [band.nodes if band else side for band, side in zip(bands, shape, strict=True)]
    return max(math.prod((*sides[:done], *shape[done:])) for done in range(len(shape) + 1))


@compiled
def _enter(
    window: Window,
    status: int,
    values: Array,
    reward: Array,
    first: int,
    count: int,
    out: Array,
    start: int,
    stop: int,
) -> None:
    """The value of entering each cell of the window: a mixture of its states' values."""
    mixtures, leads = window.mixtures, window.leads[status]
    cells, kind = len(values) // len(window.leads), out.dtype.type
    for n in range(start, stop):
        row = out[n]
        for j in range(len(row)):
            row[j] = 0
        for part in range(mixtures.first[window.kind[n]], mixtures.first[window.kind[n] + 1]):
            following, share = leads[mixtures.outcome[part]], kind(mixtures.share[part])
            if following == WON:
                for j in range(count):
                    row[j] += share * reward[first + j]
            elif following >= 0:
                state = following * cells + window.cell[n]
                there = values[state, first:]
                prefetch(values, (state + AHEAD) * values.shape[1] + first)
                for j in range(count):
                    row[j] += share * (there[j] if abs(there[j]) > 1e10 * TINY else kind(0))


@compiled
def _take(lattice: Array, first: int, count: int, out: Array) -> bool:
    """Move some columns. Returns whether they held anything."""
    found = False
    for n in range(len(out)):
        source, row = lattice[n, first:], out[n]
        prefetch(lattice, (n + AHEAD) * lattice.shape[1] + first)
        for j in range(len(row)):
            row[j] = 0
        for j in range(count):
            found |= source[j] != 0
            row[j], source[j] = source[j], 0
    return found


@compiled
def _arrive(
    window: Window, status: int, found: Array, first: int, count: int, mass: Array, won: Array
) -> None:
    mixtures, leads, cells = window.mixtures, window.leads[status], len(mass) // len(window.leads)
    for n in range(len(found)):
        row, some = found[n], False
        for j in range(count):
            some |= row[j] > 1e-17  # less would be rounded away, and only fill pages
        if not some or window.cell[n] < 0:
            continue
        for part in range(mixtures.first[window.kind[n]], mixtures.first[window.kind[n] + 1]):
            following, share = leads[mixtures.outcome[part]], np.float64(mixtures.share[part])
            if following == WON:
                deposit(row, count, 0.0, share, won, first)
            elif following >= 0:
                deposit(row, count, 0.0, share, mass[following * cells + window.cell[n]], first)


@compiled
def _product(band: Band, source: Array, out: Array, start: int, stop: int) -> None:
    """out[i] = band @ source[i], for strips one vector wide."""
    lanes, (before, cells, after), nodes = lanes_of(source), source.shape, out.shape[1]
    if after >= lanes:
        strips = -(-after // lanes)
        for strip in range(start, stop):
            i, column = strip // strips, min(strip % strips * lanes, after - lanes)  # may overlap
            _strip(band, source, i * cells * after + column, out, i * nodes * after + column, after)
        return
    # The last axis is too short for a vector, so each lane takes a line along the smoothed one.
    turned, found = np.zeros((1, cells, lanes), out.dtype), np.empty((1, nodes, lanes), out.dtype)
    for strip in range(start, stop):
        lines = range(strip * lanes, min((strip + 1) * lanes, before * after))
        for lane, line in enumerate(lines):
            along = source[line // after, :, line % after]
            for cell in range(cells):
                turned[0, cell, lane] = along[cell]
        _strip(band, turned, 0, found, 0, lanes)
        for lane, line in enumerate(lines):
            along = out[line // after, :, line % after]
            for node in range(nodes):
                along[node] = found[0, node, lane]


@inlined
def _strip(band: Band, source: Array, origin: int, out: Array, place: int, pitch: int) -> None:
    """Four nodes at a time, so that each loaded vector feeds four sums in registers."""
    for group in range(len(band.first)):
        at, weight = origin + band.first[group] * pitch, band.weight[group]
        a = b = c = d = splat(0.0, load(source, at))
        for tap in range(band.taps[group]):
            w, v = weight[tap], load(source, at)
            a, b, c, d = fma(w[0], v, a), fma(w[1], v, b), fma(w[2], v, c), fma(w[3], v, d)
            at += pitch
        at, left = place + 4 * group * pitch, band.nodes - 4 * group
        store(out, at, a)
        if left > 1:
            store(out, at + pitch, b)
        if left > 2:
            store(out, at + 2 * pitch, c)
        if left > 3:
            store(out, at + 3 * pitch, d)
