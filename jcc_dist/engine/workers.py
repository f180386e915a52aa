"""A model on an engine's workers: the driver's handle on its tiles.

Worker n holds tile n modulo the number of tiles, so each *copy* of the model is one worker for each
tile. loading.py says how they get there.

A *pass* is one function that all workers of a group run together, such as a sweep.
"""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from jcc_dist.abstraction.charges import Charges, joined_charges, tile_charges
from jcc_dist.abstraction.model import Abstraction, Model
from jcc_dist.dp.dead_ends import steps_to_stuck
from jcc_dist.engine import loading
from jcc_dist.engine.base import Call, Engine, Progress, WorkersLost, retrying, silent
from jcc_dist.engine.cuts import Tiling
from jcc_dist.engine.exchange import Group
from jcc_dist.engine.plan import Plan
from jcc_dist.engine.worker import Participant, Worker
from jcc_dist.errors import InputError
from jcc_dist.numeric import Array

T = TypeVar("T")
Pass = Callable[[Participant], T]  # what each worker of a group does


class Workers:
    """Loads a model onto the workers of an engine that has been started."""

    # The plan and the tiling may change whenever the model is loaded again.
    plan: Plan
    tiling: Tiling
    model: Model
    checksum: int  # of the model, however it is cut

    def __init__(self, engine: Engine, source: Abstraction, progress: Progress = silent) -> None:
        self.engine = engine
        self.source = source
        self.progress = progress
        self.loads = 0  # how often the model has been loaded: again after each loss of workers
        self.build_seconds = 0.0
        self._loaded = False
        self.with_retries(lambda: None)  # loads the model

    @property
    def copies(self) -> int:
        """How many copies of the model the workers hold."""
        return self.plan.slabs * self.plan.branches

    @property
    def parallel_copies(self) -> int:
        """How many copies have cores of their own. In this process, all share the same threads."""
        return self.copies if self.engine.actors else 1

    @property
    def parallel(self) -> int:
        """How many workers have cores of their own."""
        return self.plan.workers if self.engine.actors else 1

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
        """The workers for one pass: a copy of the model for each slab, from `copy` on."""
        return Group(self.tiling, self.source.space, copy * len(self.tiling.rows), slabs)

    def run(self, passes: Sequence[tuple[Group, Pass[T]]], activity: str = "") -> list[list[T]]:
        """Run passes at the same time, and return each worker's result. Call it `with_retries`.

        Progress is shown if the `activity` has a name.
        """
        calls = [(partial(_as_member, work, group), group.workers) for group, work in passes]
        return self._call(calls, activity, units=self.model.horizon)

    def share_out(self, work: Callable[[int, int], T]) -> list[T]:
        """Call work(share, shares) for each share on a worker of its own. Nothing is retried."""
        call = (partial(_do_share, work, self.parallel), range(self.parallel))
        (results,) = self._call([call])
        return results

    def run_once(self, work: Pass[T], activity: str = "") -> list[T]:
        """Run one pass on the first copy, and return each tile's result. Nothing is retried."""
        (results,) = self.run([(self.group(), work)], activity)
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

    def _call(
        self, calls: Sequence[Call[T]], activity: str = "", units: float = 1
    ) -> list[list[T]]:
        """Make the calls, and show their progress. A worker has finished after so many `units`."""
        total = 100 * sum(len(numbers) for _, numbers in calls)

        def progress(done: float) -> None:
            if activity:
                self.progress(activity, int(100 * done / units), total)

        progress(0)
        return self.engine.run(calls, progress)

    def _load(self) -> None:
        self.plan = self.engine.plan()
        began = time.monotonic()
        tiles = self._build_tiles()
        self.model = Model.of(self.source, [tile.extent for tile in tiles])
        self.tiling = self.tiling.with_reads([tile.successor_rows for tile in tiles])
        self.build_seconds += time.monotonic() - began

        presolve = partial(loading.presolve_tile, self.model)
        self.checksum = sum(self.run_once(presolve, "Finding the safest policy")) % 2**64
        if any(tile.has_stuck_states for tile in tiles):
            self._check_no_dead_end()
        if self.copies > 1:
            self.run([(self.group(slabs=self.copies), loading.copy_tile)])
        self._loaded = True
        self.loads += 1

    def _build_tiles(self) -> list[loading.BuiltTile]:
        """Cut the model into the plan's tiles, and have the first copy's workers hold them."""
        source = self.source
        activity = "" if source.exact else "Building the kernel"
        drafters = max(self.parallel, self.plan.tiles)
        row_work = np.ones(source.space.rows)
        if drafters > 1:
            draft = partial(loading.draft, source, drafters)
            (shares,) = self._call([(draft, range(drafters))], activity)
            row_work = np.sum(shares, axis=0)
        self.tiling = Tiling.cut(row_work, source.space.alignment, self.plan.tiles)
        build = partial(loading.build, source, self.tiling, drafters)
        (tiles,) = self._call([(build, range(drafters))], activity if drafters == 1 else "")
        return [tile for tile in tiles if tile]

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


def _as_member(work: Pass[T], group: Group, worker: Worker, number: int) -> T:
    return work(Participant(worker, group, number))


def _do_share(work: Callable[[int, int], T], shares: int, worker: Worker, number: int) -> T:
    return work(number, shares)


def _steps_to_stuck(below: int, member: Participant) -> int:
    return steps_to_stuck(member.worker.presolved, below, member, member.worker.threads)


def _idle(member: Participant) -> Array:
    return member.worker.tile.idle


def _charges(member: Participant, by_state: bool) -> Charges:
    return tile_charges(member.worker.tile, member.worker.presolved.model.actions, by_state)
