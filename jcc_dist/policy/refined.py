"""A policy on small grids that follow the episodes. Exports carry this source: NumPy alone.

Each step has a grid for each status, which is a task's progress, or having failed. A grid has its
own centre and axes, and stores an input at each node. docs/stored-runs.md describes every array.
"""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np

from jcc_dist.policy.lookup import LookupPolicy

NO_GRID = -1
FALLBACK = "fallback_"  # the prefix of the arrays of the coarse policy
# In standard deviations of the episodes. A state further from a grid's centre is left to the coarse
# policy, if there is one. Up to here, a linear law carries the grid's inputs on beyond its edge.
MAX_DEVIATIONS = 10.0


class RefinedPolicy:
    """A mixture whose members each interpolate the inputs that are stored on their own grids."""

    def __init__(self, arrays: Mapping[str, Any]) -> None:
        self.arrays = arrays
        coarse = {
            name.removeprefix(FALLBACK): array
            for name, array in arrays.items()
            if name.startswith(FALLBACK)
        }
        self._fallback = LookupPolicy(coarse) if coarse else None

    @property
    def weights(self) -> Any:
        return self.arrays["weights"]

    @property
    def limits(self) -> Any:
        return self.arrays["limits"]

    @property
    def fallback(self) -> LookupPolicy | None:
        """The coarse policy that acts far from the grids, if there is one."""
        return self._fallback

    def trimmed(self) -> "RefinedPolicy":
        return self

    def has_failed(self, x: Any) -> Any:
        """Only the coarse policy knows any shapes. Without one, a failure must be told."""
        return self._fallback.has_failed(x) if self._fallback else np.zeros(len(x), bool)

    def surcharge(self, x: Any, u: Any, paid: Any) -> Any:
        """The true cost. It decides which episodes are accepted, but no input depends on it."""
        return paid

    def decide(
        self, k: int, x: Any, member: Any, spent: Any, failed: Any, progress: Any = None
    ) -> tuple[Any, Any]:
        """The input for each state, and a charge of 0."""
        arrays = self.arrays
        status = 0 if progress is None else arrays["task_status"][progress]
        status = np.where(failed, -1, status)  # the last status is that of a failed episode
        grids = arrays["grid_of"][member, k, status]
        far = grids == NO_GRID
        grids = np.where(far, arrays["nearest_grid"][member, k, status], grids)

        u = np.empty((len(x), len(arrays["input_low"])))
        for grid in np.flatnonzero(np.bincount(grids)).tolist():
            own = grids == grid
            rows = slice(None) if own.all() else np.flatnonzero(own)
            u[rows], beyond = self.inputs_on(grid, x[rows])
            far[rows] |= beyond

        if self._fallback and far.any():
            zeros = np.zeros(far.sum(), np.int64)
            known = None if progress is None else progress[far]
            u[far], _ = self._fallback.decide(k, x[far], zeros, zeros, failed[far], known)
        return u, np.zeros(len(x))

    def inputs_on(self, grid: int, x: Any) -> tuple[Any, Any]:
        """One grid's input for each state, and whether the state is too far from that grid."""
        z = self.coordinates(grid, x)
        near = z.clip(-MAX_DEVIATIONS, MAX_DEVIATIONS)
        return np.ascontiguousarray(self.inputs_at(grid, near).T), (z != near).any(axis=0)

    def coordinates(self, grid: int, x: Any) -> Any:
        """The states along the grid's own axes, in standard deviations, as (axes, n)."""
        offsets = np.ascontiguousarray(x.T) - self.arrays["centres"][grid][:, None]
        for axis in np.flatnonzero(self.arrays["state_period"]):
            offsets[axis] = shortest(offsets[axis], self.arrays["state_period"][axis])
        return _product(self.arrays["rotations"][grid], offsets)

    def inputs_at(self, grid: int, z: Any) -> Any:
        """The inputs at the points z of one grid, as (inputs, n)."""
        arrays = self.arrays
        reach = arrays["reaches"][grid][:, None]
        inside = z.clip(-reach, reach)
        corners, shares = simplex_of(inside / reach, arrays["shapes"][grid])
        corners += arrays["first_nodes"][grid]
        nearest = _picked(corners, shares.argmax(axis=0))
        base = arrays["inputs"].take(nearest, axis=1).astype(float)
        offsets = arrays["inputs"].take(corners, axis=1) - base[:, None]  # (inputs, corners, n)

        low = arrays["input_low"][:, None]
        span = arrays["input_high"][:, None] - low
        angles = arrays["input_angles"]
        offsets[angles] = shortest(offsets[angles], span[angles, None])
        change = (offsets * shares).sum(axis=1) + _product(arrays["gains"][grid], z - inside)
        # Between two ways round an obstacle, the mean of their inputs would lead into it.
        change[:, arrays["ridges"][nearest]] = 0

        if arrays["listed"]:  # only stated actions may be used: take the corners' nearest
            misses = (offsets - change[:, None]) / np.where(span, span, 1)[..., None]
            best = (misses**2).sum(axis=0).argmin(axis=0)
            return arrays["inputs"].take(_picked(corners, best), axis=1)
        u = base + change
        u[angles] = low[angles] + (u[angles] - low[angles]) % span[angles]
        return u.clip(low, arrays["input_high"][:, None])


def simplex_of(points: Any, shape: Any) -> tuple[Any, Any]:
    """The nodes between which each point is interpolated, and their shares, both (axes + 1, n).

    `points` is (axes, n), and runs from −1 to 1 over a grid of this shape. A cell is cut into
    simplices, one for each order of the axes. A point's simplex is the walk from the cell's lowest
    corner to its highest, along the axes in the order of how far the point lies along them.
    """
    position = (points + 1) / 2 * (shape[:, None] - 1)
    cell = np.minimum(position.astype(np.int64), shape[:, None] - 2)
    fraction = position - cell
    strides = np.cumprod(np.r_[shape[1:], 1][::-1])[::-1]
    # Each axis's place in that order, by counting: NumPy's sort is slow on many short columns.
    place = np.zeros(fraction.shape, np.int8)
    for i, j in combinations(range(len(shape)), 2):
        later = fraction[i] < fraction[j]
        place[i] += later
        place[j] += ~later
    count = points.shape[1]
    sorted_at = (place.astype(np.int64) + 1) * count + np.arange(count)
    corners = np.empty((len(shape) + 1, count), np.int64)
    corners[0] = (cell * strides[:, None]).sum(axis=0)
    corners.reshape(-1)[sorted_at] = strides[:, None]
    for i in range(len(shape)):
        corners[i + 1] += corners[i]
    falling = np.zeros((len(shape) + 2, count))
    falling[0] = 1.0
    falling.reshape(-1)[sorted_at] = fraction
    return corners, falling[:-1] - falling[1:]


def _picked(rows: Any, choice: Any) -> Any:
    """From each column of `rows`, the entry in the row that `choice` names."""
    return rows[choice, np.arange(len(choice))]


def shortest(offsets: Any, period: Any) -> Any:
    """Differences on a circle, taken the shorter way round."""
    return offsets - period * np.rint(offsets / period)


def _product(matrix: Any, columns: Any) -> Any:
    """matrix @ columns, summed in a fixed order, so that a batch's size changes no bit."""
    result = np.zeros((len(matrix), columns.shape[1]))
    for entries, row in zip(matrix.T, columns, strict=True):
        result += entries[:, None] * row
    return result
