"""Turning outcomes into stencils, and keeping each distinct stencil once.

Weights are whole multiples of 2⁻²⁴. float32 holds those exactly, so a stencil that cannot fail
sums to exactly 1, and evaluation in float64 sees the very model that was solved.
"""

import numpy as np

from jcc_dist.abstraction.stored import Kernel
from jcc_dist.jit import compiled, inlined
from jcc_dist.numeric import Array, frozen
from jcc_dist.problem.monitor import LOST, WON

FAIL, WIN = LOST, WON  # outcomes that are not states
UNIT = 2.0**24


def blank(rows: int, entries: int) -> Kernel:
    """Room for `rows` stencils of up to `entries` each. Pages cost memory once written."""
    return Kernel(
        np.zeros(rows + 1, np.int64),
        np.empty(rows * entries, np.int32),
        np.empty(rows * entries, np.float32),
        np.zeros(rows, np.float32),
    )


@inlined
def tally(out: Kernel, row: int, source: int, outcomes: Array, mass: Array, sums: Array) -> None:
    """Write the stencil of weighted outcomes. `sums`, one for each state, is left all zero."""
    start = end = out.first[row]
    win, i = 0.0, 0
    while i < len(outcomes):
        outcome, run = outcomes[i], 0.0
        while i < len(outcomes) and outcomes[i] == outcome:
            run, i = run + mass[i], i + 1
        if outcome == WIN:
            win += run
        elif outcome != FAIL and run > 0:
            if sums[outcome] == 0:
                out.offset[end], end = outcome - source, end + 1
            sums[outcome] += run
    # Rounding the running total, not each weight, keeps the errors from adding up.
    total, units, kept = win, np.rint(win * UNIT), start
    out.win[row] = units / UNIT
    for entry in range(start, end):
        offset = out.offset[entry]
        total, sums[source + offset] = total + sums[source + offset], 0.0
        gained = min(np.rint(total * UNIT), UNIT) - units
        if gained > 0:
            out.offset[kept], out.weight[kept] = offset, gained / UNIT
            units, kept = units + gained, kept + 1
    out.first[row + 1] = kept


@compiled
def tally_all(out: Kernel, sources: Array, outcomes: Array, mass: Array, sums: Array) -> None:
    """`mass` has a row for each stencil, or one for all."""
    for row in range(len(sources)):
        tally(out, row, sources[row], outcomes[row], mass[row % len(mass)], sums)


@inlined
def copy_stencil(out: Kernel, row: int, stencils: Kernel, stencil: int) -> None:
    a, b, at = stencils.first[stencil], stencils.first[stencil + 1], out.first[row]
    for i in range(b - a):
        out.offset[at + i], out.weight[at + i] = stencils.offset[a + i], stencils.weight[a + i]
    out.first[row + 1], out.win[row] = at + b - a, stencils.win[stencil]


@compiled
def _select(out: Kernel, stencils: Kernel, chosen: Array) -> None:
    for row in range(len(chosen)):
        copy_stencil(out, row, stencils, chosen[row])


@compiled
def fingerprints(stencils: Kernel) -> Array:
    """128 bits for each stencil, from two multiply-and-fold hashes."""
    keys = np.empty((len(stencils.win), 2), np.uint64)
    for row in range(len(keys)):
        a = b = np.uint64(stencils.win[row] * UNIT + 1)
        for entry in range(stencils.first[row], stencils.first[row + 1]):
            word = np.uint64(np.int64(stencils.offset[entry]) << 26)
            word += np.uint64(stencils.weight[entry] * UNIT)
            a = (a ^ (a >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15) + word
            b = ((b ^ (b >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)) ^ word
        keys[row, 0], keys[row, 1] = a, b
    return keys


@compiled
def number(slots: Array, known: Array, count: int, keys: Array) -> tuple[Array, Array]:
    """Look keys up in an open-addressed table, adding the new: their numbers, and the new rows."""
    numbers, new = np.empty(len(keys), np.int32), np.zeros(len(keys), np.bool_)
    for row in range(len(keys)):
        a, b = keys[row, 0], keys[row, 1]
        slot = np.int64((b * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(32)) % len(slots)
        while slots[slot] >= 0 and (known[slots[slot], 0] != a or known[slots[slot], 1] != b):
            slot = (slot + 1) % len(slots)
        if slots[slot] < 0:
            slots[slot], known[count, 0], known[count, 1], new[row] = count, a, b, True
            count += 1
        numbers[row] = slots[slot]
    return numbers, new


class Pool:
    """Collects up to `capacity` stencils, and numbers the distinct ones in order of appearance."""

    def __init__(self, capacity: int) -> None:
        self._slots = np.full(2 * capacity + 1, -1, np.int32)
        self._keys = np.empty((capacity, 2), np.uint64)
        self._count = 0
        self._pieces: list[Kernel] = []

    def add(self, stencils: Kernel) -> Array:
        """The number of each stencil."""
        stencils = Kernel(*map(frozen, stencils))
        given, is_new = number(self._slots, self._keys, self._count, fingerprints(stencils))
        new = np.flatnonzero(is_new)
        self._count += len(new)
        piece = _sized(len(new), np.diff(stencils.first)[new].sum(), np.int32)
        _select(piece, stencils, new)
        narrow = np.abs(piece.offset).max(initial=0) < 2**15
        self._pieces.append(piece._replace(offset=piece.offset.astype("i2" if narrow else "i4")))
        return given

    def finish(self) -> Kernel:
        """All distinct stencils. Pieces are freed as they are copied, so memory does not double."""
        kind = np.result_type(np.int16, *{piece.offset.dtype for piece in self._pieces})
        whole = _sized(self._count, sum(len(p.offset) for p in self._pieces), kind)
        row = 0
        while self._pieces:
            piece, at = self._pieces.pop(0), whole.first[row]
            rows, entries = slice(row, row + len(piece.win)), slice(at, at + len(piece.offset))
            whole.first[1:][rows], whole.win[rows] = piece.first[1:] + at, piece.win
            whole.offset[entries], whole.weight[entries] = piece.offset, piece.weight
            row = rows.stop
        return Kernel(*map(frozen, whole))


def _sized(rows: int, entries: int, offsets: "np.typing.DTypeLike") -> Kernel:
    return blank(rows, 0)._replace(
        offset=np.empty(entries, offsets), weight=np.empty(entries, np.float32)
    )
