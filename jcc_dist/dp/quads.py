"""The kernel repacked for speed: four neighbouring states share one list of successors.

A sparse product loads one value for each multiply-add, and loads are what a processor runs out
of. Neighbours reach nearly the same cells, so with a weight for each of four of them, zero
where need be, every load feeds four multiply-adds.
"""

from typing import NamedTuple

import numpy as np

from jcc_dist.abstraction.kernels.stencils import number
from jcc_dist.abstraction.space import Space
from jcc_dist.abstraction.stored import Choices, Kernel, StoredTransitions
from jcc_dist.jit import compiled
from jcc_dist.numeric import Array, frozen


class Quads(NamedTuple):
    """A move is one action of one quad. −1 marks a missing state or pair."""

    states: Array  # (quads, 4) as the tile numbers them
    origin: Array  # (quads,) the model's number of the first, from which offsets count
    moves: Array  # (quads + 1,) each quad's range of moves
    pairs: Array  # (moves, 4) into the model's choices
    stencil: Array  # (moves,)
    first: Array  # (stencils + 1,)
    offset: Array  # (entries,)
    weight: Array  # (entries, 4)
    win: Array  # (stencils, 4)


def pack(space: Space, transitions: StoredTransitions) -> Quads:
    plain, choices = transitions.kernel, transitions.choices
    states, steps = _squares(space, choices)
    moves, pairs = _moves(states, choices)
    stencils = np.append(choices.stencil, np.int32(-1))[pairs]
    slots, known = np.full(2 * len(pairs) + 1, -1, np.int32), np.empty((len(pairs), 2), np.uint64)
    stencil, new = number(slots, known, 0, stencils.view(np.uint64))
    stencils = stencils[new]

    reach = max(-int(plain.offset.min(initial=0)), int(plain.offset.max(initial=0))) + steps[-1]
    room = int(np.append(np.diff(plain.first), 0)[stencils].sum())
    offset = np.empty(room, np.int16 if reach < 2**15 else np.int32)
    weight = np.zeros((room, 4), plain.weight.dtype)  # pages beyond the end are never touched
    first = _merge(plain, stencils, steps, np.full(2 * reach + 1, -1), offset, weight)
    win = np.append(plain.win, plain.win.dtype.type(0))[stencils]
    origin, entries = transitions.states[states[:, 0]], (offset[: first[-1]], weight[: first[-1]])
    return Quads(*map(frozen, (states, origin, moves, pairs, stencil, first, *entries, win)))


def _squares(space: Space, choices: Choices) -> tuple[Array, Array]:
    """Two by two over the last two axes where they allow it, else four in a row."""
    square, own = space.squares, len(choices.first) - 1
    cells = own // space.statuses
    rows, columns = (cells // space.row_cells, *space.grid[1:])[-2:] if square else (1, cells)
    height, width = (2, 2) if square else (1, 4)
    index = np.arange(own).reshape(-1, rows, columns)
    padding = (0, 0), (0, -rows % height), (0, -columns % width)
    index = np.pad(index, padding, constant_values=-1)
    states = index.reshape(-1, height, index.shape[2] // width, width).swapaxes(1, 2).reshape(-1, 4)
    acting = np.append(np.diff(choices.first), 0)[states].any(axis=1)
    return states[acting], np.array([0, 1, columns, columns + 1] if square else [0, 1, 2, 3])


@compiled
def _moves(states: Array, choices: Choices) -> tuple[Array, Array]:
    """Merge the four states' ascending lists of actions."""
    moves, pairs = np.empty(len(states) + 1, np.int64), np.empty((len(choices.action), 4), np.int32)
    at, end, count = np.empty(4, np.int64), np.empty(4, np.int64), 0
    for q in range(len(states)):
        moves[q] = count
        for m in range(4):
            s = states[q, m]
            at[m], end[m] = (choices.first[s], choices.first[s + 1]) if s >= 0 else (0, 0)
        while True:
            action = 2**31
            for m in range(4):
                if at[m] < end[m]:
                    action = min(action, choices.action[at[m]])
            if action == 2**31:
                break
            for m in range(4):
                takes = at[m] < end[m] and choices.action[at[m]] == action
                pairs[count, m] = at[m] if takes else -1
                at[m] += takes
            count += 1
    moves[-1] = count
    return moves, pairs[:count]


@compiled
def _merge(
    plain: Kernel, stencils: Array, steps: Array, place: Array, offset: Array, weight: Array
) -> Array:
    """Write the union of each four stencils. `place` remembers where each offset last went."""
    first, count = np.empty(len(stencils) + 1, np.int64), 0
    for row in range(len(stencils)):
        first[row] = count
        for m in range(4):
            stencil = stencils[row, m]
            if stencil >= 0:
                for entry in range(plain.first[stencil], plain.first[stencil + 1]):
                    step = plain.offset[entry] + steps[m]
                    if place[step] < first[row]:
                        place[step], offset[count], count = count, step, count + 1
                    weight[place[step], m] = plain.weight[entry]
    first[-1] = count
    return first
