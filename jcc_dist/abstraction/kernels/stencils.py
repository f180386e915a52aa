"""Turns the outcomes of moves into stencils, and keeps each distinct stencil once.

Weights are whole multiples of 2⁻²⁴. float32 holds those exactly, so a stencil that cannot fail
sums to exactly 1, and evaluation in float64 sees the very model that was solved.
"""

import numpy as np
from numpy.typing import DTypeLike

from jcc_dist.abstraction.stored import Kernel
from jcc_dist.jit import compiled, inlined
from jcc_dist.numeric import Array, frozen
from jcc_dist.problem.monitor import LOST, WON

UNIT = 2.0**24  # units of probability in 1: float32 has 24 significant bits


def blank(rows: int, entries: int) -> Kernel:
    """Room for `rows` stencils of up to `entries` each. Pages cost memory only once written."""
    return _allocate(rows, rows * entries, np.int32)


@inlined
def tally(out: Kernel, row: int, source: int, outcomes: Array, mass: Array, sums: Array) -> None:
    """Write stencil `row` of `out`, for the moves from the state `source`.

    Move i has the probability `mass[i]` and ends in `outcomes[i]`, which is a state, WON or LOST.
    `sums` is scratch with an entry for each state. It must be all zero, and is left so.
    """
    start = end = out.first[row]
    win = 0.0
    i = 0
    while i < len(outcomes):
        outcome = outcomes[i]
        run = 0.0  # the mass of consecutive moves with this outcome
        while i < len(outcomes) and outcomes[i] == outcome:
            run += mass[i]
            i += 1
        if outcome == WON:
            win += run
        elif outcome != LOST and run > 0:
            if sums[outcome] == 0:
                out.offset[end] = outcome - source
                end += 1
            sums[outcome] += run

    # Rounding the running total, not each weight, keeps the errors from adding up.
    total = win
    units = np.rint(win * UNIT)
    kept = start
    out.win[row] = units / UNIT
    for entry in range(start, end):
        offset = out.offset[entry]
        total += sums[source + offset]
        sums[source + offset] = 0.0
        gained = min(np.rint(total * UNIT), UNIT) - units
        if gained > 0:
            out.offset[kept] = offset
            out.weight[kept] = gained / UNIT
            units += gained
            kept += 1
    out.first[row + 1] = kept


@compiled
def tally_all(out: Kernel, sources: Array, outcomes: Array, mass: Array, sums: Array) -> None:
    """`tally` each row of `outcomes`, (stencils, moves). `mass` has as many rows, or only one."""
    for row in range(len(sources)):
        tally(out, row, sources[row], outcomes[row], mass[row % len(mass)], sums)


@inlined
def copy_stencil(out: Kernel, row: int, stencils: Kernel, stencil: int) -> None:
    """Write one of `stencils` as stencil `row` of `out`."""
    begin = stencils.first[stencil]
    end = stencils.first[stencil + 1]
    at = out.first[row]
    for i in range(end - begin):
        out.offset[at + i] = stencils.offset[begin + i]
        out.weight[at + i] = stencils.weight[begin + i]
    out.first[row + 1] = at + end - begin
    out.win[row] = stencils.win[stencil]


def selected(stencils: Kernel, chosen: Array) -> Kernel:
    """Some of the stencils, with offsets of 16 bits if those fit."""
    out = _allocate(len(chosen), np.diff(stencils.first)[chosen].sum(), np.int32)
    _select(out, Kernel._make(map(frozen, stencils)), frozen(chosen, np.int64))
    reach = max(out.offset.max(initial=0), -out.offset.min(initial=0))
    return out._replace(offset=out.offset.astype(np.int16)) if reach < 2**15 else out


@compiled
def _select(out: Kernel, stencils: Kernel, chosen: Array) -> None:
    for row in range(len(chosen)):
        copy_stencil(out, row, stencils, chosen[row])


@compiled
def fingerprints(stencils: Kernel) -> Array:
    """A hash of 128 bits for each stencil, as (stencils, 2).

    Its halves are two multiply-and-fold hashes, whose multipliers are those of SplitMix64.
    """
    keys = np.empty((len(stencils.win), 2), np.uint64)
    for row in range(len(keys)):
        a = b = np.uint64(stencils.win[row] * UNIT + 1)
        for entry in range(stencils.first[row], stencils.first[row + 1]):
            word = np.uint64(np.int64(stencils.offset[entry]) << 26)
            word += np.uint64(stencils.weight[entry] * UNIT)
            a = (a ^ (a >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15) + word
            b = ((b ^ (b >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)) ^ word
        keys[row, 0] = a
        keys[row, 1] = b
    return keys


@compiled
def number(slots: Array, known: Array, count: int, keys: Array) -> tuple[Array, Array]:
    """Number the distinct `keys`, (n, 2). Return each one's number, and whether it is new.

    The first `count` rows of `known` are the keys seen so far. `slots` is a hash table of their
    numbers, with open addressing and −1 in an empty slot. New keys are added to both.
    """
    numbers = np.empty(len(keys), np.int32)
    new = np.zeros(len(keys), np.bool_)
    for row in range(len(keys)):
        a = keys[row, 0]
        b = keys[row, 1]
        slot = np.int64((b * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(32)) % len(slots)
        while slots[slot] >= 0 and (known[slots[slot], 0] != a or known[slots[slot], 1] != b):
            slot = (slot + 1) % len(slots)
        if slots[slot] < 0:
            slots[slot] = count
            known[count, 0] = a
            known[count, 1] = b
            new[row] = True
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
        """Keep those of the stencils that are new, and return the number of each."""
        stencils = Kernel._make(map(frozen, stencils))
        numbers, is_new = number(self._slots, self._keys, self._count, fingerprints(stencils))
        new = np.flatnonzero(is_new)
        self._count += len(new)
        self._pieces.append(selected(stencils, new))
        return numbers

    def finish(self) -> Kernel:
        """All distinct stencils. Pieces are freed as they are copied, so memory does not double."""
        offset_type = np.result_type(np.int16, *{piece.offset.dtype for piece in self._pieces})
        total_entries = sum(len(piece.offset) for piece in self._pieces)
        whole = _allocate(self._count, total_entries, offset_type)
        row = 0
        while self._pieces:
            piece = self._pieces.pop(0)
            at = whole.first[row]
            rows = slice(row, row + len(piece.win))
            entries = slice(at, at + len(piece.offset))
            whole.first[1:][rows] = piece.first[1:] + at
            whole.win[rows] = piece.win
            whole.offset[entries] = piece.offset
            whole.weight[entries] = piece.weight
            row = rows.stop
        return Kernel._make(map(frozen, whole))


def _allocate(rows: int, entries: int, offset_type: DTypeLike) -> Kernel:
    """Room for `rows` stencils with so many entries in all."""
    return Kernel(
        first=np.zeros(rows + 1, np.int64),
        offset=np.empty(entries, offset_type),
        weight=np.empty(entries, np.float32),
        win=np.zeros(rows, np.float32),
    )
