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

# Quads are listed down and then along bands so many high. Consecutive ones then form a compact
# patch, whose successors fit the processor's second cache.
PATCH_HEIGHT = 8


class Quads(NamedTuple):
    """A *quad* is four states, and a *move* is one action of it. −1 is a missing state or pair."""

    states: Array  # (quads, 4) as the tile numbers them
    origin: Array  # (quads,) the model's number of the first, from which offsets count
    moves: Array  # (quads + 1,) each quad's range of moves
    pairs: Array  # (moves, 4) into the model's choices
    stencil: Array  # (moves,) each move's list of successors
    first: Array  # (stencils + 1,) each stencil's range of entries
    offset: Array  # (entries,) the successor's number less the origin
    weight: Array  # (entries, 4) its probability from each of the four states
    win: Array  # (stencils, 4) the probability of meeting the goal at once
    interior: int  # so many quads come first, whose successors all lie in the tile itself


def pack(space: Space, transitions: StoredTransitions, rows: range) -> Quads:
    """Group the tile's states in fours, and merge the stencils of each four for each action."""
    kernel = transitions.kernel
    choices = transitions.choices
    states, steps = _group_in_fours(space, choices)
    is_interior = _stays_within(space, transitions, rows)[states].all(axis=1)
    states = np.concatenate([states[is_interior], states[~is_interior]])
    moves, pairs = _moves(states, choices)

    # Moves whose four stencils are the same share one merged stencil. Index −1 finds what is
    # appended, here and below, so a missing pair has no stencil, no entries and no win.
    fours = np.append(choices.stencil, np.int32(-1))[pairs]
    slots = np.full(2 * len(pairs) + 1, -1, np.int32)
    known = np.empty((len(pairs), 2), np.uint64)
    stencil, is_new = number(slots, known, 0, fours.view(np.uint64))
    fours = fours[is_new]

    reach = max(-int(kernel.offset.min(initial=0)), int(kernel.offset.max(initial=0))) + steps[-1]
    max_entries = int(np.append(np.diff(kernel.first), 0)[fours].sum())
    offset = np.empty(max_entries, np.int16 if reach < 2**15 else np.int32)
    weight = np.zeros((max_entries, 4), kernel.weight.dtype)  # unused pages are never touched
    first = _merge(kernel, fours, steps, np.full(2 * reach + 1, -1), offset, weight)
    return Quads(
        states=frozen(states),
        origin=frozen(transitions.states[states[:, 0]]),
        moves=frozen(moves),
        pairs=frozen(pairs),
        stencil=frozen(stencil),
        first=frozen(first),
        offset=frozen(offset[: first[-1]]),
        weight=frozen(weight[: first[-1]]),
        win=frozen(np.append(kernel.win, kernel.win.dtype.type(0))[fours]),
        interior=int(is_interior.sum()),
    )


def _group_in_fours(space: Space, choices: Choices) -> tuple[Array, Array]:
    """The quads in which any state acts, (quads, 4), and each state's offset from the first, (4,).

    A quad is two by two over the last two axes where they allow it, and else four in a row.
    """
    count = len(choices.first) - 1
    cells = count // space.statuses
    if space.squares:
        rows, columns = (cells // space.row_cells, *space.grid[1:])[-2:]
        height = width = 2
        steps = [0, 1, columns, columns + 1]
    else:
        rows = height = 1
        columns = cells
        width = 4
        steps = [0, 1, 2, 3]
    index = np.arange(count).reshape(-1, rows, columns)
    padding = ((0, 0), (0, -rows % height), (0, -columns % width))
    index = np.pad(index, padding, constant_values=-1)
    states = index.reshape(-1, height, index.shape[2] // width, width).swapaxes(1, 2).reshape(-1, 4)
    acting = np.append(np.diff(choices.first), 0)[states].any(axis=1)
    shape = (len(index), index.shape[1] // height, index.shape[2] // width)
    plane, row, column = np.unravel_index(np.flatnonzero(acting), shape)
    order = np.lexsort((row, column, row // PATCH_HEIGHT, plane))
    return states[acting][order], np.array(steps)


def _stays_within(space: Space, transitions: StoredTransitions, rows: range) -> Array:
    """For each state, and then for a missing one, whether all its successors lie in these rows."""
    if len(rows) == space.rows:
        return np.ones(len(transitions.states) + 1, bool)
    lowest, highest = transitions.successor_rows(space)
    return np.append((rows.start <= lowest) & (highest < rows.stop), True)


@compiled
def _moves(states: Array, choices: Choices) -> tuple[Array, Array]:
    """Merge each quad's four ascending lists of actions, into `Quads.moves` and `Quads.pairs`."""
    moves = np.empty(len(states) + 1, np.int64)
    pairs = np.empty((len(choices.action), 4), np.int32)
    at = np.empty(4, np.int64)
    end = np.empty(4, np.int64)
    count = 0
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
    """Write the union of each four stencils to `offset` and `weight`, and return `Quads.first`.

    `place` remembers the entry to which each offset last went.
    """
    first = np.empty(len(stencils) + 1, np.int64)
    count = 0
    for row in range(len(stencils)):
        first[row] = count
        for m in range(4):
            stencil = stencils[row, m]
            if stencil >= 0:
                for entry in range(plain.first[stencil], plain.first[stencil + 1]):
                    step = plain.offset[entry] + steps[m]
                    if place[step] < first[row]:
                        place[step] = count
                        offset[count] = step
                        count = count + 1
                    weight[place[step], m] = plain.weight[entry]
    first[-1] = count
    return first
