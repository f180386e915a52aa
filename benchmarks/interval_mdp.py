"""A plain interval MDP on the proof's cells, actions and images: the usual way to such a bound.

Each transition probability gets its exact range over the cell's image. The worst case then gives
every successor its least probability, and the rest to the worst successors first.
"""

import numba
import numpy as np
from scipy.special import ndtr

from jcc_dist.problem.specification import FREE, UNSAFE
from jcc_dist.proof import boxes
from jcc_dist.proof.events import possible_events


def lower_bound(setting):
    """The highest robust probability of a reach-avoid goal from the start, on two axes."""
    problem, grid = setting.problem, setting.lattice.grid
    ranges = boxes.covers(grid)
    possible = possible_events(problem.world, boxes.product(boxes.interiors(grid)), final=False)
    images = [boxes.corners(setting.enclosure(boxes.product(ranges), u)) for u in setting.actions]
    low, high = np.moveaxis(images, 1, 0)[..., None]  # (actions, cells, axes, 1)
    least, most, inside = [], [], np.ones((2, *low.shape[:2]))
    for axis, (cells, sigma) in enumerate(zip(ranges, setting.lattice.deviation, strict=True)):
        means = low[:, :, axis], high[:, :, axis]
        ends = _range(cells.low, cells.high, *means, sigma)
        least.append(ends[0])
        most.append(ends[1])
        inside *= np.array(_range(grid.low[axis], grid.high[axis], *means, sigma))[..., 0]

    running = np.zeros(grid.cells)
    for _ in range(problem.spec.horizon):
        values = np.where(possible[UNSAFE], 0, np.where(possible[FREE], running, 1))
        order = np.unravel_index(np.argsort(values), grid.shape)
        running = _worst(*least, *most, 1 - inside[0], values.reshape(grid.shape), *order).max(0)
    return running[grid.locate(problem.start[None])[0]]


def _range(left, right, low, high, sigma):
    """The least and the most mass between left and right, for a mean from low to high."""

    def mass(mean):
        return ndtr((right - mean) / sigma) - ndtr((left - mean) / sigma)

    return np.minimum(mass(low), mass(high)), mass(np.clip((left + right) / 2, low, high))


@numba.njit(fastmath=True)
def _worst(least0, least1, most0, most1, leaving, values, rows, columns):
    """`leaving` is the most mass that can go out of bounds, which is the worst place of all."""
    found = np.empty(leaving.shape)
    for u, cell in np.ndindex(*leaving.shape):
        a, b, c, d = least0[u, cell], least1[u, cell], most0[u, cell], most1[u, cell]
        total, spare = 0.0, 1 - a.sum() * b.sum() - leaving[u, cell]
        for i in range(len(a)):
            for j in range(len(b)):
                total += a[i] * b[j] * values[i, j]
        for n in range(len(rows)):
            if spare <= 0:
                break
            i, j = rows[n], columns[n]
            given = min(spare, c[i] * d[j] - a[i] * b[j])
            total, spare = total + given * values[i, j], spare - given
        found[u, cell] = total
    return found
