"""The following step's values in the layout that the stage update reads.

They are held as (blocks, states, lanes), where a *block* is as many columns as a vector has lanes.
Their values at the screen's knots (screen.py) are held in the same way.
"""

import math
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from jcc_dist.dp.exchange import Piece
from jcc_dist.dp.following import Following
from jcc_dist.dp.vectors import lanes_for, lanes_of, load, store
from jcc_dist.jit import compiled
from jcc_dist.numeric import Array, frozen
from jcc_dist.threads import Threads

VALUES_PER_THREAD = 2**18  # the fewest that are worth handing to a thread
STATES_AT_ONCE = 16  # few enough that their rows stay in the nearest cache


class Blocked(NamedTuple):
    values: Array  # (blocks, states, lanes)
    knot_columns: Array  # ascending; empty if nothing is screened
    knots: Array  # (blocks of knots, states, lanes) the values in those columns


def blocked_buffers(following: Following, spare: int, knot_columns: Array) -> Blocked:
    """Buffers for the values of all states and of `spare` more. The next call reuses them."""
    lanes = lanes_for(following.dtype)
    states = following.space.states + spare
    return Blocked(
        values=following.buffer(
            "blocked", math.ceil(len(following.columns) / lanes), states, lanes
        ),
        knot_columns=frozen(knot_columns, np.int64),
        knots=following.buffer("knots", math.ceil(len(knot_columns) / lanes), states, lanes),
    )


def lay_out(following: Following, pieces: Iterable[Piece], out: Blocked, threads: Threads) -> None:
    """Copy some of the following step's pieces to their places."""
    for piece in pieces:
        column = piece.columns.start - following.columns.start
        for states, values in following.by_status(piece):
            put(values, states.start, column, out, threads)


def put(source: Array, state: int, column: int, out: Blocked, threads: Threads) -> None:
    """Copy `source`, (states, columns), to the places from a state and a column on."""
    grain = 1 + VALUES_PER_THREAD // source.shape[1]
    threads.share(partial(_put, frozen(source), state, column, out), len(source), grain)


@compiled
def _put(source: Array, state: int, column: int, out: Blocked, start: int, stop: int) -> None:
    lanes = lanes_of(source)
    width = source.shape[1]
    states = out.values.shape[1]
    for first in range(start, stop, STATES_AT_ONCE):
        end = min(first + STATES_AT_ONCE, stop)
        for block in range(column // lanes, -(-(column + width) // lanes)):
            at = block * lanes - column  # the block's first column in the source
            for n in range(first, end):
                if 0 <= at <= width - lanes:
                    place = (block * states + state + n) * lanes
                    store(out.values, place, load(source, n * width + at))
                else:
                    for lane in range(max(-at, 0), min(lanes, width - at)):
                        out.values[block, state + n, lane] = source[n, at + lane]
        for knot in range(len(out.knot_columns)):
            at = out.knot_columns[knot] - column
            for n in range(first, end if 0 <= at < width else first):
                out.knots[knot // lanes, state + n, knot % lanes] = source[n, at]
