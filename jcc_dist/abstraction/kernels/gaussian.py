"""Stencils with exact cell probabilities, for additive Gaussian noise.

With covariance LLᵀ the noise is Lz, and the axes are integrated in turn. An axis on which no
later one depends takes differences of the normal distribution function; any other takes
Gauss–Legendre nodes within each cell. An axis with a `spread` adds a uniform offset of that width.

The integration keeps a list of *terms*, each a part of the probability. It begins with one, at the
mean. Each axis in turn splits every term among its cells, until each term lies in one cell.
"""

import math
from functools import cached_property

import numpy as np

from jcc_dist.abstraction.costs import all_pairs
from jcc_dist.abstraction.entering import OUTSIDE, Mixtures
from jcc_dist.abstraction.grid import EDGE, Grid
from jcc_dist.abstraction.kernels.normal import noise_cdf, normal_cdf
from jcc_dist.abstraction.kernels.stencils import blank, tally
from jcc_dist.abstraction.layout import Layout
from jcc_dist.abstraction.stored import Kernel
from jcc_dist.jit import compiled, inlined
from jcc_dist.numeric import Array, frozen

REACH = 6.5  # standard deviations; the mass beyond, 8e-11, counts as failure
NEGLIGIBLE = 1e-13  # the mass of a term that is dropped: a stored weight resolves only 6e-8
NODES, NODE_WEIGHTS = np.polynomial.legendre.leggauss(4)
MAX_TERMS = 2_000_000  # for one stencil; with more, the noise is sampled instead
MIN_PIECE = 1e-3  # of z; axes that are more strongly correlated are sampled too
ENTRIES_PER_BATCH = 2**22  # 32 MiB of stencils for each thread


class GaussianBuilder:
    """A `builder.KernelBuilder` that integrates the noise over each cell."""

    def __init__(self, layout: Layout) -> None:
        grid = layout.grid
        self.layout = layout
        self.factor = _cholesky(layout.problem.covariance)
        self.piece = _longest_pieces(self.factor)
        self.spread = layout.spread

        # The most terms that one stencil can need is a product over the axes.
        cells = np.ceil((2 * REACH * np.diag(self.factor) + self.spread) / grid.size) + 2
        cells = np.where(grid.periodic, cells, np.minimum(cells, grid.shape + 2))
        pieces = 2 * REACH / self.piece * np.where(self.spread > 0, 3, 1)  # cells that share a z
        nodes = np.where(self.piece < np.inf, len(NODES) * (cells + pieces), cells)
        self.terms = int(min(nodes.prod(), 1e18))

    @cached_property
    def entries(self) -> int:
        return min(self._max_outcomes * self.terms, self.layout.ends)

    @property
    def batch(self) -> int:
        return max(1, ENTRIES_PER_BATCH // (self.entries * len(self.layout.actions)))

    @cached_property
    def _max_outcomes(self) -> int:
        """The most outcomes that entering one cell can have."""
        _, mixtures = self.layout.entering
        return int(np.diff(mixtures.first).max())

    @classmethod
    def applies(cls, layout: Layout) -> bool:
        """Whether the noise can be integrated, and the work of that is bounded."""
        if not layout.can_integrate_noise:
            return False
        builder = cls(layout)
        return bool((builder.piece > 0).all()) and builder.terms <= MAX_TERMS

    def build(self, sources: Array) -> Kernel:
        layout = self.layout
        states = np.repeat(sources, len(layout.actions))
        out = blank(len(states), self.entries)
        kinds, mixtures = layout.entering
        _build_rows(
            out,
            states=states,
            means=self._means(sources),
            grid=layout.grid,
            kinds=kinds,
            mixtures=mixtures,
            factor=frozen(self.factor),
            piece=frozen(self.piece),
            spread=frozen(self.spread),
            max_terms=self.terms,
            bases=layout.bases,
            ends=layout.ends,
            max_outcomes=self._max_outcomes,
        )
        return out

    def evidence(self, sources: Array) -> list[Array]:
        return [self.factor, self._means(sources)]

    def _means(self, sources: Array) -> Array:
        """The next state without noise, as (sources × actions, axes)."""
        x, u = all_pairs(self.layout.points(sources), self.layout.actions)
        return frozen(self.layout.problem.step(x, u, np.zeros_like(x)))


def _cholesky(covariance: Array) -> Array:
    """A lower triangular L with LLᵀ = covariance. An axis without its own noise has a 0 column."""
    rest = np.array(covariance)
    no_noise_below = 1e-12 * np.diag(rest)
    factor = np.zeros_like(rest)
    for i in range(len(rest)):
        if rest[i, i] > no_noise_below[i]:
            factor[i:, i] = rest[i:, i] / math.sqrt(rest[i, i])
            rest -= np.outer(factor[:, i], factor[:, i])
    return factor


def _longest_pieces(factor: Array) -> Array:
    """For each axis, the longest interval of its z that one set of nodes may integrate.

    Over such a piece, no later axis moves by more than its own deviation. The length is infinite
    if no later axis depends on this one, and −1 if it would be below `MIN_PIECE`.
    """
    piece = np.full(len(factor), np.inf)
    for later, i in np.argwhere(np.tril(factor, -1)):
        piece[i] = min(piece[i], 1.0, factor[later, later] / abs(factor[later, i]))
    return np.where(piece < MIN_PIECE, -1.0, piece)


@compiled
def _build_rows(
    out: Kernel,
    states: Array,
    means: Array,
    grid: Grid,
    kinds: Array,
    mixtures: Mixtures,
    factor: Array,
    piece: Array,
    spread: Array,
    max_terms: int,
    bases: Array,
    ends: int,
    max_outcomes: int,
) -> None:
    """Write a stencil for each of `states`, for the noise round its row of `means`.

    A term is a row of axes + 3 numbers. The first `axes` are its mean on the axes that remain.
    Then come its mass, its cell on the axes so far, and on how many of those it is out of bounds.
    """
    axes = means.shape[1]
    sums = np.zeros(ends)
    terms = np.empty((max_terms, axes + 3))
    split = np.empty((max_terms, axes + 3))
    outcomes = np.empty(max_outcomes * max_terms, np.int32)
    mass = np.empty(max_outcomes * max_terms)
    for row, state in enumerate(states):
        for axis in range(axes):
            terms[0, axis] = means[row, axis]
        terms[0, axes] = 1.0
        terms[0, axes + 1] = 0.0
        terms[0, axes + 2] = 0.0
        count = 1
        for axis in range(axes):
            made = 0
            for term in range(count):
                made = _split_term(
                    terms[term], axis, grid, factor, piece[axis], spread[axis], split, made
                )
            terms, split = split, terms
            count = made

        made = 0
        for nth in range(max_outcomes):  # outermost, so that a stencil's cells stay in order
            for term in range(count):
                cell = int(terms[term, axes + 1])
                kind = OUTSIDE if terms[term, axes + 2] > 0 else np.int64(kinds[cell])
                part = mixtures.first[kind] + nth
                if part < mixtures.first[kind + 1]:
                    base = bases[mixtures.outcome[part]]
                    outcomes[made] = base if base < 0 else base + cell
                    mass[made] = terms[term, axes] * mixtures.share[part]
                    made += 1
        tally(out, row, state, outcomes[:made], mass[:made], sums)


@inlined
def _split_term(
    term: Array,
    axis: int,
    grid: Grid,
    factor: Array,
    piece: float,
    width: float,
    out: Array,
    made: int,
) -> int:
    """Split a term among the cells of one axis, whose uniform offset has this `width`.

    The new terms follow the `made` rows that `out` has already. Returns its new number of rows.
    """
    axes = len(factor)
    mean = term[axis]
    sigma = factor[axis, axis]
    low = grid.low[axis]
    size = grid.size[axis]
    cells = grid.shape[axis]
    reach = REACH * sigma + width / 2
    for i in range(_index(grid, axis, mean - reach), _index(grid, axis, mean + reach) + 1):
        outside = not grid.periodic[axis] and not 0 <= i < cells
        lower_edge = low + i * size
        upper_edge = low + (i + 1) * size
        if not grid.periodic[axis]:
            lower_edge = -np.inf if i < 0 else min(lower_edge, grid.high[axis])
            upper_edge = np.inf if i >= cells else min(upper_edge, grid.high[axis])

        # The noise ends in this cell if it is between `below` and `above`.
        below = max(lower_edge - mean, -reach)
        above = min(upper_edge - mean, reach)
        z_low = max((below - width / 2) / sigma, -REACH)
        z_high = min((above + width / 2) / sigma, REACH)
        if width:
            share = noise_cdf(above, sigma, width) - noise_cdf(below, sigma, width)
        else:  # the same, but from the z that are known already, which is faster
            share = normal_cdf(z_high) - normal_cdf(z_low) if sigma else 1.0
        if term[axes] * share < NEGLIGIBLE:
            continue

        # Each node is one value of z, and shifts the means of the later axes.
        nodes = len(NODES) * math.ceil((z_high - z_low) / piece) if piece < np.inf else 1
        index = min(max(i, 0), cells - 1) if outside else i % cells
        total = 0.0
        for node in range(nodes):
            within = node // len(NODES) + (NODES[node % len(NODES)] + 1) / 2
            z = z_low + (z_high - z_low) * within * len(NODES) / nodes if nodes > 1 else 0.0
            new = out[made + node]
            for later in range(axis + 1, axes):
                new[later] = term[later] + factor[later, axis] * z
            new[axes] = NODE_WEIGHTS[node % len(NODES)] * math.exp(-z * z / 2)
            if width and nodes > 1:  # the offsets that bring this z into the cell
                new[axes] *= min(above - sigma * z, width / 2) - max(below - sigma * z, -width / 2)
            new[axes + 1] = term[axes + 1] * cells + index
            new[axes + 2] = term[axes + 2] + outside
            total += new[axes]
        for node in range(nodes):  # so that together they have the cell's exact mass
            out[made + node, axes] *= term[axes] * share / total
        made += nodes
    return made


@inlined
def _index(grid: Grid, axis: int, x: float) -> int:
    """The cell along one axis, with −1 and the cell count for the two sides out of bounds."""
    position = np.floor((x - grid.low[axis]) / grid.size[axis] + EDGE)
    if grid.periodic[axis]:
        return int(position)
    if x > grid.high[axis]:
        return grid.shape[axis]
    return -1 if x < grid.low[axis] else int(min(position, grid.shape[axis] - 1.0))
