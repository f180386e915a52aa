"""What each worker does while a model is loaded. workers.py calls these in order.

All workers *draft* the model together, each a share of cells from all over the grid. That tells the
work of every row, by which the tiles are cut. The first copy's workers then put their tiles
together from the drafts and presolve them, and the other copies get the result.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from jcc_dist.abstraction.model import Abstraction, Extent, Model
from jcc_dist.dp.operators import operators_of
from jcc_dist.dp.presolve import presolve
from jcc_dist.engine.cuts import Tiling
from jcc_dist.engine.team import Team
from jcc_dist.engine.worker import Participant, Worker
from jcc_dist.numeric import Array


class BuiltTile(NamedTuple):
    """What the driver learns of a tile."""

    extent: Extent
    successor_rows: Array  # for each row of the model, whether it holds a successor of the tile
    has_stuck_states: bool


def draft(source: Abstraction, workers: int, worker: Worker, number: int) -> Array:
    """Draft this worker's share, and return the work that it has found in each row."""
    worker.draft = source.draft(number, workers, worker.threads, partial(_note_progress, worker))
    return worker.draft.row_work


def build(
    source: Abstraction, tiling: Tiling, drafters: int, worker: Worker, number: int
) -> BuiltTile | None:
    """Hand out the parts of this worker's draft, and build its tile if it is of the first copy."""
    parts = _swapped_parts(tiling, Team(range(drafters), number, worker.transport), worker)
    if number >= len(tiling.rows):
        return None
    tile = source.tile(tiling.rows[number], worker.threads, partial(_note_progress, worker), parts)
    worker.tile = tile
    worker.proof = None
    successor_rows = np.zeros(tile.space.rows, bool)
    if len(tiling.rows) > 1:
        for transitions in tile.transitions:
            successor_rows |= transitions.reads(tile.space)
    return BuiltTile(Extent.of(tile), successor_rows, has_stuck_states=len(tile.stuck) > 0)


def presolve_tile(model: Model, member: Participant) -> int:
    """Presolve the worker's tile, and return its checksum."""
    worker = member.worker
    worker.tile = worker.tile.above(model.baseline)
    operators = operators_of(worker.tile)
    worker.presolved = presolve(model, worker.tile, operators, member, worker.threads)
    return worker.presolved.checksum()


def copy_tile(member: Participant) -> None:
    """Spread the first slab's presolved tiles to all slabs, down a binary tree for each tile."""
    worker = member.worker
    team = member.team
    slab, tile = member.place
    tiles = member.group.tiles
    if slab > 0:
        worker.presolved = team.receive((slab - 1) // 2 * tiles + tile)
        worker.tile = worker.presolved.tile
        worker.proof = None
    children = [child for child in (2 * slab + 1, 2 * slab + 2) if child < member.group.slabs]
    message = team.share(worker.presolved, is_constant=True) if children else None
    for child in children:
        team.send(child * tiles + tile, message)


def _swapped_parts(tiling: Tiling, team: Team, worker: Worker) -> list[object]:
    """The parts of all drafts that lie in this worker's tile, if it has one."""
    if team.size == 1:
        return []
    part_in = worker.draft.part
    del worker.draft
    parts = {}
    for tile, rows in enumerate(tiling.rows):
        if tile == team.rank:
            parts[tile] = part_in(rows)
        else:
            team.send(tile, part_in(rows))
    del part_in  # frees the draft before the other parts arrive
    if team.rank >= len(tiling.rows):
        return []
    return [parts[rank] if rank == team.rank else team.receive(rank) for rank in range(team.size)]


def _note_progress(worker: Worker, share: float) -> None:
    worker.transport.raise_if_stopped()
    worker.done = share
