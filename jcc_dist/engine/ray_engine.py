"""The engine whose workers are Ray actors.

Values go from actor to actor. When an actor is lost, all are replaced under a plan for the cores
that are there now, and the caller goes on from what is stored. A long job moves to more cores in
the same way.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import ray
from ray.exceptions import RayError

from jcc_dist.engine.base import Call, Progress, T, WorkersLost, retrying, silent
from jcc_dist.engine.node_check import check_nodes
from jcc_dist.engine.plan import Plan, Planner, Resources
from jcc_dist.engine.ray_actor import WorkerActor
from jcc_dist.engine.ray_calls import meaning_of, still_running
from jcc_dist.engine.reservation import Reservation
from jcc_dist.runs.folder import Folder

CALL_RETRIES = 3  # of a call whose connection was dropped, before its actor counts as lost
# Actors that are asked for their progress each second. The others have equal shares of the work.
MAX_ASKED = 2


class RayEngine:
    """An `Engine`, which needs a connection to Ray. `close()` gives the cluster its CPUs back."""

    actors = True
    _planner: Planner

    def __init__(self, progress: Progress = silent) -> None:
        self._actors: list[Any] = []
        self._reservation = Reservation(progress)
        self._turns = itertools.count()

    def resources(self, planner: Planner | None = None) -> Resources:
        return self._reservation.wait_for_nodes(planner)

    def start(self, planner: Planner, folder: Folder, progress: Progress) -> None:
        self._planner = planner
        self._folder = folder
        self._reservation.progress = progress
        if self._actors and not self._reservation.suits(planner):
            self.close()
        retrying(self.plan)

    def plan(self) -> Plan:
        if not self._actors:
            with self._closing_on_loss():
                self._start_actors()
        return self._reservation.plan

    def close(self) -> None:
        for actor in self._actors:
            ray.kill(actor)
        self._actors = []
        self._reservation.release()

    def run(self, calls: Sequence[Call[T]], progress: Callable[[float], None]) -> list[list[T]]:
        turn = next(self._turns)
        with self._closing_on_loss():
            groups = []
            busy = [self._actors[n] for _, numbers in calls for n in numbers]
            for work, numbers in calls:
                shared = ray.put(work) if len(numbers) > 1 else work
                groups.append([self._actors[n].run.remote(turn, shared) for n in numbers])
            running = [call for group in groups for call in group]
            asked = busy[:: math.ceil(len(busy) / MAX_ASKED) or 1]
            while running := self._wait(running):
                shares_done = self._get([actor.done.remote() for actor in asked])
                progress(len(busy) * sum(shares_done) / len(asked))
                self._reservation.raise_if_outgrown(self._planner)
            return [ray.get(group) for group in groups]

    def _get(self, calls: list[Any]) -> list[Any]:
        """Like `ray.get`, but it notices a node that has died."""
        running = calls
        while running:
            running = self._wait(running)
        return list(ray.get(calls))

    def _wait(self, calls: list[Any]) -> list[Any]:
        """Like `still_running`, but it notices a node that has died."""
        running = still_running(calls)
        # An actor whose node died before it started would wait for another node for ever.
        if running and not self._reservation.is_whole():
            raise WorkersLost("its node has died")
        return running

    def _start_actors(self) -> None:
        plan = self._reservation.reserve(self._planner)
        actor = ray.remote(WorkerActor).options(
            max_concurrency=plan.workers + 2 * CALL_RETRIES,  # each sender, and the driver's calls
            max_task_retries=CALL_RETRIES,
            enable_task_events=False,  # each step makes a call for each pair of neighbours
            **self._reservation.actor_options(),
        )
        self._actors = [actor.remote(number, plan.threads) for number in range(plan.workers)]
        with check_nodes(self._folder) as check:
            check.check(self._get([each.join.remote(check, self._actors) for each in self._actors]))

    @contextlib.contextmanager
    def _closing_on_loss(self) -> Iterator[None]:
        """End all actors if one is lost, as the others would wait for it. `plan` starts anew."""
        try:
            yield
        except RayError as error:
            self.close()
            raise meaning_of(error) from error
        except WorkersLost:
            self.close()
            raise
