"""Stencils with exact cell probabilities, for additive Gaussian noise.

With covariance LLᵀ the noise is Lz, and the axes are integrated in turn. An axis on which no
later one depends takes differences of the normal distribution function; any other takes
Gauss–Legendre nodes within each cell. An axis with a `spread` adds a uniform offset of that width.
"""

import math
from functools import cached_property

import numpy as np

from jcc_dist.abstraction.entering import OUTSIDE, Mixtures
from jcc_dist.abstraction.grid import EDGE, Grid
from jcc_dist.abstraction.kernels.normal import normal_cdf, spread_cdf
from jcc_dist.abstraction.kernels.stencils import blank, tally
from jcc_dist.abstraction.layout import Layout
from jcc_dist.abstraction.stored import Kernel
from jcc_dist.jit import compiled, inlined
from jcc_dist.numeric import Array, frozen

REACH = 6.5  # standard deviations; the mass beyond, 8e-11, counts as failure
NEGLIGIBLE = 1e-13
NODES, NODE_WEIGHTS = np.polynomial.legendre.leggauss(4)
MOST_TERMS = 2_000_000


class GaussianBuilder:
    def __init__(self, layout: Layout) -> None:
        self.layout, grid = layout, layout.grid
        self.factor, self.piece = _factorise(layout.problem.covariance)
        self.spread = layout.settings.spread_on(len(grid.shape))
        cells = np.ceil((2 * REACH * np.diag(self.factor) + self.spread) / grid.size) + 2
        cells = np.where(grid.periodic, cells, np.minimum(cells, grid.shape + 2))
        pieces = 2 * REACH / self.piece * np.where(self.spread > 0, 3, 1)  # cells that share a z
        nodes = np.where(self.piece < np.inf, len(NODES) * (cells + pieces), cells)
        self.terms = int(min(nodes.prod(), 1e18))

    @cached_property
    def entries(self) -> int:
        return min(self._outcomes * self.terms, self.layout.ends)

    @property
    def batch(self) -> int:
        return max(1, 2**22 // (self.entries * len(self.layout.actions)))

    @cached_property
    def _outcomes(self) -> int:
        """The most that one cell has."""
        return int(np.diff(self.layout.entering[1].first).max())

    @classmethod
    def applies(cls, layout: Layout) -> bool:
        problem = layout.problem
        wanted = problem.system.covariance is not None and layout.settings.samples is None
        if not wanted or problem.world.segments:
            return False
        builder = cls(layout)
        return bool((builder.piece > 0).all()) and builder.terms <= MOST_TERMS

    def build(self, sources: Array) -> Kernel:
        layout = self.layout
        state = np.repeat(sources, len(layout.actions))
        out = blank(len(state), self.entries)
        noise = frozen(self.factor), frozen(self.piece), frozen(self.spread), self.terms
        ends = layout.bases, layout.ends, self._outcomes
        kinds, mixtures = layout.entering
        _build_rows(out, state, self._means(sources), layout.grid, kinds, mixtures, *noise, *ends)
        return out

    def evidence(self, sources: Array) -> list[Array]:
        return [self.factor, self._means(sources)]

    def _means(self, sources: Array) -> Array:
        actions = self.layout.actions
        x = self.layout.points(sources).repeat(len(actions), axis=0)
        u = np.tile(actions, (len(sources), 1))
        return frozen(self.layout.problem.step(x, u, np.zeros_like(x)))


def _factorise(covariance: Array) -> tuple[Array, Array]:
    """A Cholesky factor that allows axes without noise, and the longest piece of each z."""
    rest = np.array(covariance)
    floor, factor = 1e-12 * np.diag(rest), np.zeros_like(rest)
    for i in range(len(rest)):
        if rest[i, i] > floor[i]:
            factor[i:, i] = rest[i:, i] / math.sqrt(rest[i, i])
            rest -= np.outer(factor[:, i], factor[:, i])
    # Over one piece, no later axis moves by more than its own deviation.
    piece = np.full(len(rest), np.inf)
    for later, i in np.argwhere(np.tril(factor, -1)):
        piece[i] = min(piece[i], 1.0, factor[later, later] / abs(factor[later, i]))
    return factor, np.where(piece < 1e-3, -1.0, piece)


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
    terms: int,
    bases: Array,
    ends: int,
    most_outcomes: int,
) -> None:
    axes, sums = means.shape[1], np.zeros(ends)
    # A term is a mean for the remaining axes, then a mass, a cell, and 1 if out of bounds.
    now, following = np.empty((terms, axes + 3)), np.empty((terms, axes + 3))
    outcomes, mass = np.empty(most_outcomes * terms, np.int32), np.empty(most_outcomes * terms)
    for row, state in enumerate(states):
        for axis in range(axes):
            now[0, axis] = means[row, axis]
        now[0, axes], now[0, axes + 1], now[0, axes + 2], count = 1.0, 0.0, 0.0, 1
        for axis in range(axes):
            made = 0
            for term in range(count):
                made = _share_out(
                    now[term], axis, grid, factor, piece[axis], spread[axis], following, made
                )
            now, following, count = following, now, made
        made = 0
        for nth in range(most_outcomes):  # outermost, so that a stencil's cells stay in order
            for term in range(count):
                cell = int(now[term, axes + 1])
                kind = OUTSIDE if now[term, axes + 2] > 0 else np.int64(kinds[cell])
                part = mixtures.first[kind] + nth
                if part < mixtures.first[kind + 1]:
                    base = bases[mixtures.outcome[part]]
                    outcomes[made] = base if base < 0 else base + cell
                    mass[made], made = now[term, axes] * mixtures.share[part], made + 1
        tally(out, row, state, outcomes[:made], mass[:made], sums)


@inlined
def _share_out(
    term: Array,
    axis: int,
    grid: Grid,
    factor: Array,
    piece: float,
    width: float,
    out: Array,
    made: int,
) -> int:
    """Share a term out among the cells of one axis, and return the new count of `out`."""
    axes, mean, sigma = len(factor), term[axis], factor[axis, axis]
    low, size, n = grid.low[axis], grid.size[axis], grid.shape[axis]
    reach = REACH * sigma + width / 2
    for i in range(_index(grid, axis, mean - reach), _index(grid, axis, mean + reach) + 1):
        outside = not grid.periodic[axis] and not 0 <= i < n
        a, b = low + i * size, low + (i + 1) * size
        if not grid.periodic[axis]:
            a = -np.inf if i < 0 else min(a, grid.high[axis])
            b = np.inf if i >= n else min(b, grid.high[axis])
        below, above = max(a - mean, -reach), min(b - mean, reach)
        a, b = max((below - width / 2) / sigma, -REACH), min((above + width / 2) / sigma, REACH)
        if width:
            share = spread_cdf(above, sigma, width) - spread_cdf(below, sigma, width)
        else:
            share = normal_cdf(b) - normal_cdf(a) if sigma else 1.0
        if term[axes] * share < NEGLIGIBLE:
            continue
        nodes = len(NODES) * math.ceil((b - a) / piece) if piece < np.inf else 1
        total, index = 0.0, min(max(i, 0), n - 1) if outside else i % n
        for node in range(nodes):
            within = node // len(NODES) + (NODES[node % len(NODES)] + 1) / 2
            z = a + (b - a) * within * len(NODES) / nodes if nodes > 1 else 0.0
            new = out[made + node]
            for later in range(axis + 1, axes):
                new[later] = term[later] + factor[later, axis] * z
            new[axes] = NODE_WEIGHTS[node % len(NODES)] * math.exp(-z * z / 2)
            if width and nodes > 1:  # the offsets that bring this z into the cell
                new[axes] *= min(above - sigma * z, width / 2) - max(below - sigma * z, -width / 2)
            new[axes + 1], new[axes + 2] = term[axes + 1] * n + index, term[axes + 2] + outside
            total += new[axes]
        for node in range(nodes):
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
