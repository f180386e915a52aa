"""The least value of a lattice's multilinear interpolant over the images of cells, compiled.

Within one box of the lattice the interpolant is linear along each axis. Its least value over an
image is therefore at a point whose every coordinate is an end of the image or on the lattice.
"""

from typing import NamedTuple

import numpy as np

from jcc_dist.jit import compiled, inlined
from jcc_dist.numeric import Array, frozen
from jcc_dist.proof.images import Images

CLEARLY = 1e-14  # above the rounding of an interpolation, so that skipping changes no choice


class Field(NamedTuple):
    """Values on the rows of the lattice that a tile's images reach."""

    values: Array  # flat: (rows, the other axes, columns)
    shape: Array  # (axes,) of the whole lattice
    strides: Array  # (axes,)
    beyond: Array  # (axes, 2) the least value past either end of an axis
    unknown: float  # the least value there is


class Work(NamedTuple):
    """One thread's scratch arrays."""

    entry: Array  # (axes,) the cell's place in each side's table
    points: Array  # (axes,) of the lattice, round the image
    part: Array  # (axes, 2) how far each end is along its box of the lattice
    upper: Array  # (axes,) the ends at which the best image so far was least
    corners: Array  # the offsets of a box's corners
    offsets: Array
    block: Array
    least: Array  # (columns,)


def make_work(field: Field) -> Work:
    axes, columns = len(field.shape), field.strides[-1]
    points = len(field.values) // columns  # an image may cover all; unused pages cost nothing
    corners = np.indices([2] * axes).reshape(axes, -1).T @ field.strides
    entry, counts, upper = np.zeros((3, axes), np.int64)
    scratch = np.empty(points, np.int64), np.empty(max(points, 4096)), np.empty(columns)
    return Work(entry, counts, np.zeros((axes, 2)), upper, corners, *scratch)


def peaks_of(field: Field) -> Array:
    """For each box of the lattice, by its lowest corner: the highest value at any corner."""
    peaks = field.values
    for stride in field.strides:
        peaks = np.maximum(peaks[:-stride], peaks[stride:])
    return frozen(peaks)


@inlined
def _enter(images: Images, cell: int, entry: Array) -> None:
    for side in range(len(entry)):
        entry[side] = 0
    for axis in range(len(entry) - 1, -1, -1):
        cell, index = divmod(cell, images.shape[axis])
        for side in range(len(entry)):
            entry[side] += images.strides[side, axis] * index


@inlined
def _least(field: Field, images: Images, action: int, column: int, run: int, work: Work) -> int:
    """Fill `work.least` for up to `run` columns, and return how many."""
    axes, block, offsets = len(field.shape), work.block, work.offsets
    cap, points, start = np.inf, 1, column - images.reach[0] * field.strides[0]
    for axis in range(axes):
        entry, last = images.first[action, axis] + work.entry[axis], field.shape[axis] - 1.0
        low: float = np.float64(images.ends[entry, 0])
        high: float = np.float64(images.ends[entry, 1])
        if low < 0:
            cap = min(cap, field.beyond[axis, 0])
        if high > last:
            cap = min(cap, field.beyond[axis, 1])
        if not low <= high or cap <= field.unknown:
            for c in range(run):
                work.least[c] = field.unknown
            return run
        low, high = min(max(low, 0.0), last), min(max(high, 0.0), last)
        first, final = int(min(low, last - 1)), int(min(high, last - 1))
        work.part[axis, 0], work.part[axis, 1] = low - first, high - final
        work.points[axis] = final - first + 2
        points *= final - first + 2
        start += first * field.strides[axis]

    run, size = min(run, len(block) // points), 1
    offsets[0] = start
    for axis in range(axes - 1, -1, -1):
        for i in range(size, size * work.points[axis]):
            offsets[np.uint64(i)] = offsets[np.uint64(i - size)] + field.strides[axis]
        size *= work.points[axis]
    if run == 1:
        for i in range(points):
            block[i] = field.values[np.uint64(offsets[i])]
    else:
        for i in range(points):
            for c in range(run):
                block[np.uint64(i * run + c)] = field.values[np.uint64(offsets[i] + c)]

    # Axis by axis, the first and the last slice move in to the image's ends.
    size = points * run
    for axis in range(axes):
        inner, a, b = size // work.points[axis], work.part[axis, 0], work.part[axis, 1]
        for begin in range(0, points * run, size):
            for i in range(begin, begin + inner):
                near, far = np.uint64(i), np.uint64(i + size - inner)
                low = block[near] + a * (block[near + np.uint64(inner)] - block[near])
                before = block[far - np.uint64(inner)]
                block[near], block[far] = low, before + b * (block[far] - before)
        size = inner

    for c in range(run):
        least = cap
        for i in range(points):
            least = min(least, block[np.uint64(i * run + c)])
        work.least[c] = least
    return run


@inlined
def _below(
    field: Field, peaks: Array, images: Images, action: int, work: Work, level: float
) -> bool:
    """Whether the interpolant is below the level at one corner of the image."""
    axes, block, start = len(field.shape), work.block, -images.reach[0] * field.strides[0]
    for axis in range(axes):
        entry = np.uint64(images.first[action, axis] + work.entry[axis])
        at = np.float64(images.ends[entry, np.uint64(work.upper[axis])])
        if not 0 <= at <= field.shape[axis] - 1:
            return field.unknown < level
        first = min(int(at), field.shape[axis] - 2)
        work.part[axis, 0] = at - first
        start += first * field.strides[axis]
    if peaks[np.uint64(start)] < level:
        return True
    size, t = 1 << (axes - 1), work.part[0, 0]
    for i in range(size):
        place = start + work.corners[i]
        low = field.values[np.uint64(place)]
        block[i] = low + t * (field.values[np.uint64(place + field.strides[0])] - low)
    for axis in range(1, axes):
        size, t = size >> 1, work.part[axis, 0]
        for i in range(size):
            block[i] += t * (block[np.uint64(i + size)] - block[i])
    return bool(block[0] < level)


@inlined
def _note_corner(work: Work) -> None:
    place = 0
    for i in range(work.points.prod()):
        if work.block[i] < work.block[place]:
            place = i
    for axis in range(len(work.points) - 1, -1, -1):
        place, index = divmod(place, work.points[axis])
        work.upper[axis] = 2 * index >= work.points[axis]


@compiled
def choose(
    field: Field,
    peaks: Array,
    images: Images,
    penalty: Array,
    work: Work,
    policy: Array,
    start: int,
    stop: int,
) -> None:
    """For each cell, the action whose least value less its penalty is highest; -1 if none.

    `penalty` is (cells or 1, actions), and infinite where an action is forbidden. The field has
    one column, and `beyond` is `unknown`. `peaks` is from `peaks_of`.
    """
    hint = 0
    for cell in range(start, stop):
        _enter(images, cell, work.entry)
        row, best, chosen = min(cell, len(penalty) - 1), -np.inf, -1
        # The neighbour's action goes first. One corner then rules out nearly all the others.
        for turn in range(-1, penalty.shape[1]):
            action = hint if turn < 0 else turn
            price = penalty[row, action]
            if turn == hint or price == np.inf:
                continue
            if chosen >= 0 and _below(field, peaks, images, action, work, best + price - CLEARLY):
                continue
            _least(field, images, action, 0, 1, work)
            score = work.least[0] - price
            if score > best or (score == best and action < chosen):
                best, chosen = score, action
                if work.least[0] > field.unknown:
                    _note_corner(work)
        policy[cell], hint = chosen, max(chosen, 0)


@compiled
def follow(
    field: Field,
    images: Images,
    action: Array,
    shift: Array,
    work: Work,
    least: Array,
    start: int,
    stop: int,
) -> None:
    """The least value under each action, `shift` columns lower. All three are (cells, columns)."""
    columns = least.shape[1]
    for cell in range(start, stop):
        _enter(images, cell, work.entry)
        column = 0
        while column < columns:
            taken, source, run = action[cell, column], column - shift[cell, column], 1
            if not 0 <= taken < len(images.first):
                work.least[0] = field.unknown
            else:
                while source >= 0 and column + run < columns:
                    if action[cell, column + run] != taken:
                        break
                    run += 1
                run = _least(field, images, taken, max(source, 0), run, work)
            for c in range(run):
                least[cell, column + c] = work.least[c]
            column += run
