"""A model on an engine's workers: the driver's handle on its tiles.

Worker n holds tile n modulo their number, so each `copy` of the model is one worker a tile. The
first copy builds the tiles and presolves them, and the others fetch the result.
"""

import itertools
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from jcc_dist.abstraction.charges import Charges, joined_charges, tile_charges
from jcc_dist.abstraction.model import Abstraction, Extent, Model
from jcc_dist.dp.presolve import operators_of, presolve, steps_to_stuck
from jcc_dist.engine.base import Engine, Progress, WorkersLost, retrying, silent
from jcc_dist.engine.cuts import Tiling
from jcc_dist.engine.plan import Plan
from jcc_dist.engine.worker import Group, Member, Worker
from jcc_dist.errors import InputError
from jcc_dist.numeric import Array

T = TypeVar("T")
Pass = Callable[[Member], T]  # what each worker of a group does


class Workers:
    """The engine must have been started with the same plan."""

    model: Model
    checksum: int  # of the model, however it is cut

    def __init__(
        self, engine: Engine, plan: Plan, source: Abstraction, progress: Progress = silent
    ) -> None:
        self.engine, self.plan, self.source, self.progress = engine, plan, source, progress
        work = source.row_work() if plan.tiles > 1 else np.ones(source.space.rows)
        self.tiling = Tiling.cut(work, source.space.alignment, plan.tiles)
        self.loads, self.build_seconds, self._loaded = 0, 0.0, False
        self.actors = engine.resources().actors
        self._names = itertools.count()
        self.surely(lambda: None)

    @property
    def copies(self) -> int:
        return self.plan.slabs * self.plan.branches

    @property
    def count(self) -> int:
        return self.copies * len(self.tiling.rows)

    def surely(self, work: Callable[[], T]) -> T:
        """Do the work, again if workers are lost, and on new ones with the tiles built anew."""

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
        first = copy * len(self.tiling.rows)
        return Group(str(next(self._names)), self.tiling, first, slabs)

    def run(
        self, passes: Sequence[tuple[Group, Pass[T]]], activity: str = "", units: float = 0
    ) -> list[list[T]]:
        """All at once, within `surely`. A worker is through when it has done so many `units`."""
        total = 100 * sum(len(group.workers) for group, _ in passes)

        def progress(done: float) -> None:
            if activity:
                self.progress(activity, int(100 * done / (units or self.model.horizon)), total)

        progress(0)
        calls = [(partial(_as_member, work, group), group.workers) for group, work in passes]
        return self.engine.run(calls, progress)

    def on_tiles(self, work: Pass[T], activity: str = "") -> list[T]:
        """One pass over the first copy."""
        return self.surely(lambda: self.run([(self.group(), work)], activity)[0])

    def idle(self) -> Array:
        """For each state, whether an episode ends there at once."""
        tiles, statuses = self.on_tiles(_idle), self.model.space.statuses
        return np.hstack([idle.reshape(statuses, -1) for idle in tiles]).ravel()

    def charges(self, by_state: bool) -> dict[str, Array]:
        """A controller's. Those that depend on the state are left at 0 unless `by_state`."""
        found = joined_charges(self.on_tiles(partial(_charges, False)))
        if found is None and by_state:
            found = joined_charges(self.on_tiles(partial(_charges, True)))
        nothing = np.zeros(self.model.horizon, int), np.zeros((1, self.model.actions), np.int32)
        return found or dict(zip(("charge_row", "charges"), nothing, strict=True))

    def _load(self) -> None:
        began, activity = time.monotonic(), "" if self.source.exact else "Building the kernel"
        (built,) = self.run([(self.group(), partial(_build, self.source))], activity, 1)
        extents, successors, stuck = zip(*built, strict=True)
        self.model, self.tiling = Model.of(self.source, extents), self.tiling.reading(successors)
        self.build_seconds += time.monotonic() - began
        presolving = self.group(), partial(_presolve, self.model)
        self.checksum = sum(self.run([presolving], "Finding the safest policy")[0]) % 2**64
        if any(stuck):
            self._check_no_dead_end()
        if self.copies > 1:
            self.run([(self.group(slabs=self.copies), _copy)])
        self._loaded, self.loads = True, self.loads + 1

    def _check_no_dead_end(self) -> None:
        def steps(below: int) -> int:
            return min(self.run([(self.group(), partial(_steps_to_stuck, below))])[0])

        low, high = 0, self.model.states
        if (fewest := steps(high)) < self.model.horizon:
            while high - low > 1:  # for the first of the states that it can be
                middle = (low + high) // 2
                low, high = (low, middle) if steps(middle) == fewest else (middle, high)
            raise InputError(self.source.dead_end(low, fewest))


def _as_member(work: Pass[T], group: Group, worker: Worker, number: int) -> T:
    return work(Member(worker, group, number))


def _build(source: Abstraction, member: Member) -> tuple[Extent, Array, bool]:
    worker, group = member.worker, member.group

    def built(share: float) -> None:
        worker.mailbox.post({})  # ends the work if it has been stopped
        worker.done = share

    worker.tile = tile = source.tile(group.tiling.rows[member.tile], worker.threads, built)
    worker.operators, worker.proof = operators_of(tile), None
    reads = [each.reads(tile.space) for each in tile.transitions if not member.alone]
    successors = np.any([np.zeros(tile.space.rows, bool), *reads], axis=0)
    return Extent.of(tile), successors, bool(len(tile.stuck))


def _presolve(model: Model, member: Member) -> int:
    worker = member.worker
    worker.presolved = presolve(model, worker.tile, worker.operators, member, worker.threads)
    return worker.presolved.checksum()


def _copy(member: Member) -> None:
    worker, group = member.worker, member.group
    if not member.slab:
        shared = worker.share(worker.presolved)
        worker.mailbox.post({(group.name, n): shared for n in range(1, group.slabs)})
        return
    (worker.presolved,) = worker.collect([(member.tile, (group.name, member.slab))])
    worker.tile, worker.operators = worker.presolved.tile, worker.presolved.operators


def _steps_to_stuck(below: int, member: Member) -> int:
    return steps_to_stuck(member.worker.presolved, below, member, member.worker.threads)


def _idle(member: Member) -> Array:
    return member.worker.tile.idle


def _charges(by_state: bool, member: Member) -> Charges:
    return tile_charges(member.worker.tile, member.worker.presolved.model.actions, by_state)
