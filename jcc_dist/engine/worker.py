"""What runs a slab, in this process or in a Ray actor: it trades halos and stores each step."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from jcc_dist.dp.presolve import Presolve
from jcc_dist.dp.sweep import Sweep
from jcc_dist.engine.slab import Cuts, sweep_slab
from jcc_dist.numeric import Array
from jcc_dist.runs.arrays import BranchArrays
from jcc_dist.threads import Threads

LEAD = 3  # steps that a slab may run ahead of those that read its halos


@dataclass(frozen=True)
class Task:
    """One sweep, for its slabs to finish."""

    name: str
    sweep: Sweep
    cuts: Cuts
    arrays: BranchArrays | None  # None to keep nothing
    done: int  # the first step that is already stored; the horizon if none is


class Report(NamedTuple):
    started: float
    ended: float
    halo_bytes: int  # received from other slabs
    node: str = ""


class Stopped(Exception):
    """Another slab failed, or the job was cancelled."""


class Worker:
    """Runs one slab at a time. Neighbours call `halo` from other threads meanwhile."""

    def __init__(self, threads: Threads) -> None:
        self._threads, self._changed, self._stopped = threads, threading.Condition(), False
        self._edges: dict[tuple[str, int], tuple[Array, int]] = {}  # values, and readers left
        self.steps = 0  # of the current slab

    def run(
        self, presolved: Presolve, task: Task, slab: int, ask: Callable[[int, str, int, int], Array]
    ) -> Report:
        """`ask(slab, *arguments)` calls `halo` on the worker of another slab."""
        started, received, cuts, arrays = time.time(), 0, task.cuts, task.arrays
        self.steps = presolved.model.horizon - task.done

        def fetch(neighbour: int, k: int, columns: range) -> Array:
            nonlocal received
            halo = ask(neighbour, task.name, k, len(columns))
            received += halo.nbytes
            return halo

        resume = (task.done, partial(arrays.values, task.done)) if arrays and self.steps else None
        waiting: list[tuple[Array, Array]] = []
        writing: Future[None] | None = None
        steps = sweep_slab(presolved, task.sweep, cuts, slab, self._threads, fetch, resume)
        with ThreadPoolExecutor(1) as writer:
            for k, value, policy in steps:
                self._offer(task, slab, k, value)
                self.steps += 1
                if arrays:
                    waiting.insert(0, (value, policy))
                    if k % arrays.steps_together == 0:
                        if writing:
                            writing.result()
                        writing = writer.submit(_store, arrays, k, cuts.edges[slab], waiting)
                        waiting = []
            if writing:
                writing.result()
        return Report(started, time.time(), received)

    def halo(self, name: str, k: int, columns: int) -> Array:
        """The top columns of this slab's values at step k, as soon as it has them."""
        with self._changed:
            self._wait_for(lambda: (name, k) in self._edges)
            edge, readers = self._edges.pop((name, k))
            if readers > 1:
                self._edges[name, k] = edge, readers - 1
            self._changed.notify_all()
        return np.ascontiguousarray(edge[:, -columns:])

    def stop(self) -> None:
        with self._changed:
            self._stopped = True
            self._changed.notify_all()

    def _offer(self, task: Task, slab: int, k: int, value: Array) -> None:
        readers = task.cuts.readers(slab, k)
        with self._changed:
            self._wait_for(lambda: len(self._edges) < LEAD)
            if readers:
                self._edges[task.name, k] = value[:, -task.cuts.halos[k - 1] :].copy(), readers
                self._changed.notify_all()

    def _wait_for(self, condition: Callable[[], bool]) -> None:
        self._changed.wait_for(lambda: self._stopped or condition())
        if self._stopped:
            raise Stopped


def _store(arrays: BranchArrays, k: int, low: int, steps: list[tuple[Array, Array]]) -> None:
    stacked = (
        np.stack(each) if len(each) > 1 else each[0][None] for each in zip(*steps, strict=True)
    )
    arrays.write(k, low, *stacked)
