"""The product of a grid's kernel with the statuses, such as the states of a task's automaton.

A builder's stencils end in outcomes (see `Layout.bases`), and the product's in states. Each
distinct stencil is relabelled once for each status. Those that touch no region come out the
same, and are stored once.
"""

from functools import partial

import numpy as np

from jcc_dist.abstraction.kernels.stencils import Pool, blank, tally
from jcc_dist.abstraction.stored import Kernel
from jcc_dist.jit import compiled, read_only
from jcc_dist.numeric import Array, frozen
from jcc_dist.problem.monitor import WON
from jcc_dist.threads import Threads

ENTRIES_PER_BATCH = 2**21  # 16 MiB of stencils for each thread


def product(
    moves: Kernel, leads: Array, statuses: Array, cells: int, threads: Threads
) -> tuple[Kernel, Array]:
    """The product kernel, and a table (statuses, stencils of `moves`) of its stencils' numbers.

    `leads[status, outcome]` is the next status, WON or LOST. `statuses` lists those that act, and
    `cells` is the number of cells in the grid.
    """
    count = len(moves.win)
    limits = np.arange(ENTRIES_PER_BATCH, moves.first[-1], ENTRIES_PER_BATCH)
    batches = np.array_split(np.arange(count), np.searchsorted(moves.first, limits))
    moves = moves._replace(offset=frozen(moves.offset, np.int32))
    pool = Pool(len(statuses) * count)
    numbers = np.empty((len(statuses), count), np.int32)
    for row, status in zip(numbers, statuses.tolist(), strict=True):
        parts = threads.map(partial(_relabelled, moves, leads, status, cells), batches)
        row[:] = np.concatenate([pool.add(part) for part in parts])
    return pool.finish(), numbers


def _relabelled(moves: Kernel, leads: Array, status: int, cells: int, chosen: Array) -> Kernel:
    """The `chosen` stencils of `moves`, for an episode of this status."""
    longest = int(np.diff(moves.first)[chosen].max(initial=0))
    out = blank(len(chosen), longest)
    _relabel(
        out,
        moves,
        chosen,
        leads=frozen(leads[status], np.int64),
        status=status,
        cells=cells,
        longest=longest,
        sums=np.zeros((len(leads) + 1) * cells),
    )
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
    """Fill `out`. Offsets are counted from one grid before the source, so that none is negative."""
    ends = np.empty(longest + 1, np.int64)
    mass = np.empty(longest + 1)
    for row in range(len(chosen)):
        ends[0] = WON
        mass[0] = moves.win[chosen[row]]
        count = 1
        for entry in range(moves.first[chosen[row]], moves.first[chosen[row] + 1]):
            outcome, offset = divmod(moves.offset[entry] + cells, 2 * cells)
            following = leads[outcome]
            ends[count] = following if following < 0 else following * cells + offset
            mass[count] = moves.weight[entry]
            count += 1
        tally(out, row, (status + 1) * cells, ends[:count], read_only(mass[:count]), sums)
