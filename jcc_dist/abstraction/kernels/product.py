"""From the stencils of cells, whose entries are outcomes, to those of every status.

Each distinct stencil is relabelled once for each status. Those that touch no region come out the
same, and are stored once.
"""

from functools import partial

import numpy as np

from jcc_dist.abstraction.kernels.stencils import WIN, Pool, blank, tally
from jcc_dist.abstraction.stored import Kernel
from jcc_dist.jit import compiled, read_only
from jcc_dist.numeric import Array, frozen
from jcc_dist.threads import Threads

BATCH = 2**21  # entries


def product(
    moves: Kernel, leads: Array, statuses: Array, cells: int, threads: Threads
) -> tuple[Kernel, Array]:
    """The kernel, and for each of `statuses`, which stencil each of `moves` has become."""
    count = len(moves.win)
    cuts = np.searchsorted(moves.first, np.arange(BATCH, moves.first[-1], BATCH))
    batches = np.array_split(np.arange(count), cuts)
    moves = moves._replace(offset=frozen(moves.offset, np.int32))
    pool, numbers = Pool(len(statuses) * count), np.empty((len(statuses), count), np.int32)
    for row, status in zip(numbers, statuses.tolist(), strict=True):
        parts = threads.map(partial(_relabelled, moves, leads, status, cells), batches)
        row[:] = np.concatenate([pool.add(part) for part in parts])
    return pool.finish(), numbers


def _relabelled(moves: Kernel, leads: Array, status: int, cells: int, chosen: Array) -> Kernel:
    longest = int(np.diff(moves.first)[chosen].max(initial=0))
    out, sums = blank(len(chosen), longest), np.zeros((len(leads) + 1) * cells)
    _relabel(out, moves, chosen, frozen(leads[status], np.int64), status, cells, longest, sums)
    return out


@compiled
def _relabel(
    out: Kernel,
    moves: Kernel,
    chosen: Array,
    leads: Array,
    status: int,
    cells: int,
    longest: int,
    sums: Array,
) -> None:
    """Offsets are counted from one grid before the source, so that none is negative."""
    ends, mass = np.empty(longest + 1, np.int64), np.empty(longest + 1)
    for row in range(len(chosen)):
        ends[0], mass[0], count = WIN, moves.win[chosen[row]], 1
        for entry in range(moves.first[chosen[row]], moves.first[chosen[row] + 1]):
            outcome, offset = divmod(moves.offset[entry] + cells, 2 * cells)
            following = leads[outcome]
            ends[count] = following if following < 0 else following * cells + offset
            mass[count], count = moves.weight[entry], count + 1
        tally(out, row, (status + 1) * cells, ends[:count], read_only(mass[:count]), sums)
