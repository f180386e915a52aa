"""The nodes of the lattice that a pair reads, and their weights. A *pair* is a cell with an action.

Along an axis that was smoothed, the weights are linear between two nodes. Along one whose noise is
too narrow for that, the nodes are cells, and the weights are the noise's mass in each. A pair's
mean is stored in fixed point, with `lattice.bits` bits of fraction.

Pairs are numbered cell × actions + action, and taken in batches, so that the loops are long.
Scattered reads have loops of their own, so that the compiler can vectorise the arithmetic.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jcc_dist.abstraction.kernels.lattice import cell_masses
from jcc_dist.abstraction.kernels.separable import Means
from jcc_dist.dp.vectors import fma, load_like, store_first
from jcc_dist.jit import inlined
from jcc_dist.numeric import Array

TERMS_IN_BATCH = 4096  # few enough for their arrays to stay in the inner caches
MAX_INTERPOLATED = 4  # columns: two nodes of so many fill one of the processor's vectors
TERMS_AT_ONCE = 4  # a pair's terms are padded to a multiple of this, with weights of 0


class Terms(NamedTuple):
    """The terms of the sums of a batch of pairs, and working space to find them."""

    length: Array  # (pairs,) how many terms each has
    node: Array  # (pairs, terms) its number times a pitch
    weight: Array  # (pairs, terms)
    corners: Array  # (terms, pairs) the weight of each corner of the pair's box of nodes
    line: Array  # (pairs,) of the lowest corner
    along: Array  # (pairs,) that corner's index on the last axis
    position: Array  # (pairs,) along one axis
    share: Array  # (axes, pairs) the weight of the upper node along each axis
    lines_to: Array  # for each corner, from the lowest corner's line to its own
    ends: Array  # (pairs, 2, columns) flat: the values at both ends of the last axis
    masses: Array  # one pair's weights along one axis
    products: Array  # (terms,) and the products of those over the axes

    @classmethod
    def empty(cls, means: Means, dtype: Any = float, max_pairs: int = TERMS_IN_BATCH) -> "Terms":
        """Allocate the arrays for a batch of at most `max_pairs`. The weights have `dtype`."""
        pairs = min(math.ceil(TERMS_IN_BATCH / means.terms), max_pairs)
        padded = TERMS_AT_ONCE * math.ceil(means.terms / TERMS_AT_ONCE)
        room = pairs + 3  # `interpolate` takes four at a time
        axes = means.position.shape[2]
        is_upper = np.arange(2 ** (axes - 1))[:, None] >> np.arange(axes - 1) & 1
        return cls(
            length=np.empty(pairs, np.int64),
            node=np.zeros((pairs, padded), np.int64),
            weight=np.zeros((pairs, padded), dtype),
            corners=np.zeros((means.terms, room)),
            line=np.empty(room, np.int64),
            along=np.empty(room, np.int64),
            position=np.empty(pairs, np.int64),
            share=np.empty((axes, pairs)),
            lines_to=is_upper @ means.footprint.stride[: axes - 1],
            ends=np.empty(room * 2 * MAX_INTERPOLATED, dtype),
            masses=np.empty(means.terms + 2),
            products=np.empty(means.terms),
        )


@inlined
def find_terms(means: Means, first_node: int, pitch: int, pairs: Array, terms: Terms) -> None:
    """Fill in some pairs' terms. A node is given as (its number − `first_node`) · `pitch`."""
    if not _all_smooth(means):
        for n in range(len(pairs)):
            find_terms_of_one(means, first_node, pitch, pairs[n], terms, n)
        return
    _locate(means, first_node, pairs, terms)
    _weigh_corners(terms, len(pairs), len(terms.share))
    for n in range(len(pairs)):
        terms.length[n] = means.terms
    lines = means.terms // 2
    for corner in range(lines):
        origin = means.footprint.origin[terms.lines_to[corner] :]
        above = np.uint64(corner + lines)  # the next node in the same line
        for n in range(len(pairs)):
            index = (origin[np.uint64(terms.line[n])] + terms.along[n]) * pitch
            terms.node[n, corner] = index
            terms.node[n, above] = index + pitch
            terms.weight[n, corner] = terms.corners[corner, n]
            terms.weight[n, above] = terms.corners[above, n]


@inlined
def find_terms_of_one(
    means: Means, first_node: int, pitch: int, pair: int, terms: Terms, n: int
) -> None:
    """Fill in one pair's terms as number n of the batch. They are a product over the axes."""
    lattice = means.lattice
    footprint = means.footprint
    axes = len(terms.share)
    node = terms.node[n]
    weight = terms.products
    count = 1
    node[0] = 0
    weight[0] = 1.0
    scale = 1.0 / (1 << lattice.bits)
    for axis in range(axes):
        position = position_of(means, pair, axis)
        if lattice.smooth[axis]:
            first = position >> lattice.bits
            taps = 2
            terms.masses[1] = position * scale - first
            terms.masses[0] = 1 - terms.masses[1]
        else:
            x = lattice.origin[axis] + position * scale
            first, taps = cell_masses(lattice, axis, x, terms.masses)
        if axis == axes - 1:  # so far these have been the numbers of lines
            for i in range(count):
                node[i] = footprint.origin[np.uint64(node[i])] - first_node
        for tap in range(taps - 1, -1, -1):
            offset = (first + tap - footprint.first[axis]) * footprint.stride[axis]
            mass = terms.masses[tap]
            for i in range(count):
                at = np.uint64(tap * count + i)
                node[at] = node[i] + offset
                weight[at] = weight[i] * mass
        count *= taps
    terms.length[n] = count
    for i in range(count):
        node[i] *= pitch
        terms.weight[n, i] = weight[i]
    for i in range(count, count + -count % TERMS_AT_ONCE):
        node[i] = 0
        terms.weight[n, i] = 0


@inlined
def interpolate(
    means: Means,
    first_node: int,
    lattice: Array,
    pairs: Array,
    terms: Terms,
    columns: int,
    zeros: Any,
    out: Array,
) -> None:
    """Write each pair's sum to `out`, (pairs, columns) flattened, for a lattice of few `columns`.

    `zeros` is a narrow vector with lanes for two nodes. If all axes are smooth, it sums the two
    neighbours of each line at once, and interpolates between them at the end.
    """
    if not _all_smooth(means):
        for n in range(len(pairs)):
            find_terms_of_one(means, first_node, columns, pairs[n], terms, 0)
            for j in range(columns):
                total = 0.0
                for i in range(terms.length[0]):
                    total += terms.weight[0, i] * lattice.flat[np.uint64(terms.node[0, i] + j)]
                out[n * columns + j] = total
        return
    _locate(means, first_node, pairs, terms)
    _weigh_corners(terms, len(pairs), len(terms.share) - 1)
    for n in range(len(pairs), len(pairs) + 3):  # so that a last four read within the lattice
        terms.line[n] = terms.line[0]
        terms.along[n] = terms.along[0]

    ends = terms.ends
    for n in range(0, len(pairs), 4):
        a = b = c = d = zeros
        for corner in range(len(terms.lines_to)):
            a = _add_line(means, lattice, columns, terms, corner, n, a)
            b = _add_line(means, lattice, columns, terms, corner, n + 1, b)
            c = _add_line(means, lattice, columns, terms, corner, n + 2, c)
            d = _add_line(means, lattice, columns, terms, corner, n + 3, d)
        for i, both in enumerate((a, b, c, d)):
            store_first(ends, (n + i) * 2 * columns, both, 2 * columns)
    share = terms.share[-1]
    for n in range(len(pairs)):
        for j in range(columns):
            lower = ends[np.uint64(2 * n * columns + j)]
            upper = ends[np.uint64((2 * n + 1) * columns + j)]
            out[np.uint64(n * columns + j)] = lower + share[n] * (upper - lower)


@inlined
def _add_line(
    means: Means, lattice: Array, columns: int, terms: Terms, corner: int, n: int, total: Any
) -> Any:
    """Add the two nodes that pair n has in the line of a corner, times that corner's weight."""
    pair = np.uint64(n)
    line = np.uint64(terms.line[pair] + terms.lines_to[corner])
    node = means.footprint.origin[line] + terms.along[pair]
    return fma(terms.corners[corner, pair], load_like(lattice, node * columns, total), total)


@inlined
def position_of(means: Means, pair: int, axis: int) -> int:
    return int(means.position.flat[np.uint64(pair * means.position.shape[2] + axis)])


@inlined
def _all_smooth(means: Means) -> bool:
    smooth = True
    for axis_is_smooth in means.lattice.smooth:
        smooth &= axis_is_smooth
    return smooth


@inlined
def _locate(means: Means, first_node: int, pairs: Array, terms: Terms) -> None:
    """Fill in `line`, `along` and `share`, on a lattice whose axes are all smooth."""
    bits = means.lattice.bits
    scale = 1.0 / (1 << bits)
    fraction = (1 << bits) - 1
    for n in range(len(pairs)):
        terms.line[n] = 0
        terms.along[n] = -first_node
    for axis in range(len(terms.share)):
        first = means.footprint.first[axis]
        stride = means.footprint.stride[axis]
        share = terms.share[axis]
        index = terms.along if axis == len(terms.share) - 1 else terms.line
        for n in range(len(pairs)):
            terms.position[n] = position_of(means, pairs[n], axis)
        for n in range(len(pairs)):
            index[n] += ((terms.position[n] >> bits) - first) * stride
            share[n] = (terms.position[n] & fraction) * scale


@inlined
def _weigh_corners(terms: Terms, pairs: int, axes: int) -> None:
    """Fill in `corners` with their weights along the first `axes`. Bit i means up on axis i."""
    for n in range(pairs):
        terms.corners[0, n] = 1.0
    for axis in range(axes):
        share = terms.share[axis]
        for corner in range(1 << axis):
            lower = terms.corners[corner]
            upper = terms.corners[corner + (1 << axis)]
            for n in range(pairs):
                upper[n] = lower[n] * share[n]
                lower[n] *= 1 - share[n]
