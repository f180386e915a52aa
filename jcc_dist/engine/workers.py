"""A model on an engine's workers: the driver's handle on its tiles.

Worker n holds tile n modulo the number of tiles, so each *copy* of the model is one worker for each
tile. The first copy builds the tiles and presolves them, and the others fetch the result.

A *pass* is one function that all workers of a group run together, such as a sweep.
"""

import itertools
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from jcc_dist.abstraction.charges import Charges, joined_charges, tile_charges
from jcc_dist.abstraction.model import Abstraction, Extent, Model
from jcc_dist.dp.dead_ends import steps_to_stuck
from jcc_dist.dp.operators import operators_of
from jcc_dist.dp.presolve import presolve
from jcc_dist.engine.base import Engine, Progress, WorkersLost, retrying, silent
from jcc_dist.engine.cuts import Tiling
from jcc_dist.engine.exchange import Group, Place
from jcc_dist.engine.plan import Plan
from jcc_dist.engine.worker import Participant, Worker
from jcc_dist.errors import InputError
from jcc_dist.numeric import Array

T = TypeVar("T")
Pass = Callable[[Participant], T]  # what each worker of a group does


class Workers:
    """Loads a model onto the workers of an engine, which was started with the same plan."""

    model: Model
    checksum: int  # of the model, however it is cut

    def __init__(
        self, engine: Engine, plan: Plan, source: Abstraction, progress: Progress = silent
    ) -> None:
        self.engine = engine
        self.plan = plan
        self.source = source
        self.progress = progress
        self.actors = engine.resources().actors
        row_work = source.row_work() if plan.tiles > 1 else np.ones(source.space.rows)
        self.tiling = Tiling.cut(row_work, source.space.alignment, plan.tiles)
        self.loads = 0  # how often the model has been loaded: again after each loss of workers
        self.build_seconds = 0.0
        self._loaded = False
        self._pass_numbers = itertools.count()
        self.with_retries(lambda: None)  # loads the model

    @property
    def copies(self) -> int:
        return self.plan.slabs * self.plan.branches

    @property
    def count(self) -> int:
        return self.copies * len(self.tiling.rows)

    def with_retries(self, work: Callable[[], T]) -> T:
        """Do the work. If workers are lost, load the model onto new ones and do it again."""

        def attempt() -> T:
            try:
                if not self._loaded:
                    self._load()
                return work()
            except WorkersLost:
                self._loaded = False
                raise

        return retrying(attempt)

    def group(self, copy: int = 0, slabs: int = 1) -> Group:
        """The workers for one new pass: a copy of the model for each slab, from `copy` on."""
        return Group(
            name=str(next(self._pass_numbers)),
            tiling=self.tiling,
            space=self.source.space,
            first=copy * len(self.tiling.rows),
            slabs=slabs,
        )

    def run(
        self, passes: Sequence[tuple[Group, Pass[T]]], activity: str = "", units: float = 0
    ) -> list[list[T]]:
        """Run passes at the same time, and return each worker's result. Call it `with_retries`.

        Progress is shown if the `activity` has a name. A worker is finished when it has done so
        many `units`, by default the steps of the horizon.
        """
        total = 100 * sum(len(group.workers) for group, _ in passes)

        def progress(done: float) -> None:
            if activity:
                self.progress(activity, int(100 * done / (units or self.model.horizon)), total)

        progress(0)
        calls = [(partial(_as_member, work, group), group.workers) for group, work in passes]
        return self.engine.run(calls, progress)

    def run_once(self, work: Pass[T], activity: str = "", units: float = 0) -> list[T]:
        """Run one pass on the first copy, and return each tile's result. Nothing is retried."""
        (results,) = self.run([(self.group(), work)], activity, units)
        return results

    def on_tiles(self, work: Pass[T], activity: str = "") -> list[T]:
        """Run one pass on the first copy, with retries, and return each tile's result."""
        return self.with_retries(lambda: self.run_once(work, activity))

    def idle(self) -> Array:
        """For each state of the model, whether an episode ends there at once."""
        statuses = self.model.space.statuses
        return np.hstack([idle.reshape(statuses, -1) for idle in self.on_tiles(_idle)]).ravel()

    def charges(self, by_state: bool) -> dict[str, Array]:
        """The rounded stage costs, as a controller stores them to count what it has spent.

        Costs that depend on the state can be very many, and are left at 0 unless `by_state`.
        """
        charges = joined_charges(self.on_tiles(partial(_charges, by_state=False)))
        if charges is None and by_state:
            charges = joined_charges(self.on_tiles(partial(_charges, by_state=True)))
        return charges or {
            "charge_row": np.zeros(self.model.horizon, int),
            "charges": np.zeros((1, self.model.actions), np.int32),
        }

    def _load(self) -> None:
        began = time.monotonic()
        activity = "" if self.source.exact else "Building the kernel"
        tiles = self.run_once(partial(_build, self.source), activity, units=1)
        self.model = Model.of(self.source, [tile.extent for tile in tiles])
        self.tiling = self.tiling.with_reads([tile.successor_rows for tile in tiles])
        self.build_seconds += time.monotonic() - began

        checksums = self.run_once(partial(_presolve, self.model), "Finding the safest policy")
        self.checksum = sum(checksums) % 2**64
        if any(tile.has_stuck_states for tile in tiles):
            self._check_no_dead_end()
        if self.copies > 1:
            self.run([(self.group(slabs=self.copies), _copy_first_slab)])
        self._loaded = True
        self.loads += 1

    def _check_no_dead_end(self) -> None:
        """Refuse a model in which an episode can reach a state that forbids every action."""

        def steps_to_one_below(state: int) -> int:
            return min(self.run_once(partial(_steps_to_stuck, state)))

        fewest = steps_to_one_below(self.model.states)
        if fewest >= self.model.horizon:
            return
        # Bisect for the first state that is reached so soon, to name it.
        low = 0
        high = self.model.states
        while high - low > 1:
            middle = (low + high) // 2
            if steps_to_one_below(middle) == fewest:
                high = middle
            else:
                low = middle
        raise InputError(self.source.dead_end(low, fewest))


class _BuiltTile(NamedTuple):
    """What the driver learns of a tile."""

    extent: Extent
    successor_rows: Array  # for each row of the model, whether it holds a successor of the tile
    has_stuck_states: bool


def _as_member(work: Pass[T], group: Group, worker: Worker, number: int) -> T:
    return work(Participant(worker, group, number))


def _build(source: Abstraction, member: Participant) -> _BuiltTile:
    worker = member.worker

    def note_progress(share: float) -> None:
        worker.mailbox.raise_if_stopped()
        worker.done = share

    tile = source.tile(member.group.tiling.rows[member.place.tile], worker.threads, note_progress)
    worker.tile = tile
    worker.proof = None
    successor_rows = np.zeros(tile.space.rows, bool)
    if not member.alone:
        for transitions in tile.transitions:
            successor_rows |= transitions.reads(tile.space)
    return _BuiltTile(Extent.of(tile), successor_rows, has_stuck_states=len(tile.stuck) > 0)


def _presolve(model: Model, member: Participant) -> int:
    worker = member.worker
    worker.tile = worker.tile.above(model.baseline)
    worker.operators = operators_of(worker.tile)
    worker.presolved = presolve(model, worker.tile, worker.operators, member, worker.threads)
    return worker.presolved.checksum()


def _copy_first_slab(member: Participant) -> None:
    """Each worker of the first slab sends its presolved tile to the same tile of all others."""
    worker = member.worker
    first, *others = (Place(slab, member.place.tile) for slab in range(member.group.slabs))
    if member.place == first:
        member.swap(dict.fromkeys(others, worker.transport.share(worker.presolved)), senders=[])
        return
    worker.presolved = member.swap({}, senders=[first], count_bytes=False)[first]
    worker.tile = worker.presolved.tile
    worker.operators = worker.presolved.operators


def _steps_to_stuck(below: int, member: Participant) -> int:
    return steps_to_stuck(member.worker.presolved, below, member, member.worker.threads)


def _idle(member: Participant) -> Array:
    return member.worker.tile.idle


def _charges(member: Participant, by_state: bool) -> Charges:
    return tile_charges(member.worker.tile, member.worker.presolved.model.actions, by_state)
