"""What each action adds to a controller's count of cost, put together from the tiles."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jcc_dist.abstraction.model import Tile
from jcc_dist.numeric import Array

VARIES, UNUSED = -2, -1


class Charges(NamedTuple):
    """A tile's, in cost steps."""

    schedule: Array  # (horizon,) each step's row of `shifts`
    pairs: Array | None  # state × actions + action; None if the columns are actions
    shifts: Array


def tile_charges(tile: Tile, actions: int, by_state: bool) -> Charges:
    found = [each.charges(by_state) for each in tile.transitions]
    if by_state:
        keys = [state * actions + action for state, action, _ in found]
        pairs = np.unique(np.concatenate(keys))
        shifts = np.zeros((len(found), len(pairs)), np.int32)
        for row, key, (_, _, shift) in zip(shifts, keys, found, strict=True):
            row[np.searchsorted(pairs, key)] = shift
        return Charges(tile.schedule, pairs, shifts)
    shifts = np.full((len(found), actions), UNUSED, np.int32)
    for row, (_, action, shift) in zip(shifts, found, strict=True):
        row[action] = shift
        row[action[row[action] != shift]] = VARIES
    return Charges(tile.schedule, None, shifts)


def joined_charges(tiles: Sequence[Charges]) -> dict[str, Array] | None:
    """A controller's arrays; None if charges by action will not do."""
    schedules = np.array([tile.schedule for tile in tiles])
    new = np.r_[True, np.diff(schedules).any(axis=0)]
    shifts = [tile.shifts[tile.schedule[new]] for tile in tiles]
    found = {"charge_row": np.cumsum(new) - 1}
    if tiles[0].pairs is None:
        most = np.max(shifts, axis=0)
        alike = all(((each == UNUSED) | (each == most) & (each >= 0)).all() for each in shifts)
        return found | {"charges": most.clip(0)} if alike else None
    pairs = np.concatenate([tile.pairs for tile in tiles if tile.pairs is not None])
    order = np.argsort(pairs, kind="stable")
    return found | {"charges": np.hstack(shifts)[:, order], "pairs": pairs[order]}
