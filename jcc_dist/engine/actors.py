"""The engine that runs each slab in a Ray actor.

The survey goes into the object store once, so each node holds one copy. Halos go from actor to
actor. When an actor is lost, all are replaced, and the caller goes on from what is stored.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import ray
from ray.exceptions import RayError
from ray.util.placement_group import placement_group, placement_group_table, remove_placement_group
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from jcc_dist.abstraction.tracing import Traced, Tracer, trace_part
from jcc_dist.dp.survey import Survey
from jcc_dist.engine.base import Progress, retrying, silent
from jcc_dist.engine.plan import Plan, Resources, this_machine
from jcc_dist.engine.remote import Reply, RollCall, meaning_of, roll_call
from jcc_dist.engine.worker import Report, Task, Worker
from jcc_dist.numeric import Array
from jcc_dist.runs.folder import Folder
from jcc_dist.threads import Threads


class SlabActor:
    def __init__(self, threads: int) -> None:
        self._threads = Threads(threads)
        self._worker = Worker(self._threads)

    def answer(self, call: RollCall) -> Reply:
        return call.answer()

    def trace(self, tracer: Tracer, parts: Sequence[Array]) -> list[Traced]:
        return list(self._threads.map(lambda sources: trace_part(tracer, sources), parts))

    def run(self, survey: Survey, task: Task, slab: int, crew: list[Any]) -> Report:
        def ask(neighbour: int, *what: Any) -> Array:
            return ray.get(crew[neighbour].halo.remote(*what))

        report = self._worker.run(survey, task, slab, ask)
        return report._replace(node=ray.util.get_node_ip_address())

    def halo(self, name: str, k: int, columns: int) -> Array:
        return self._worker.halo(name, k, columns)

    def steps(self) -> int:
        return self._worker.steps


class RayEngine:
    """Needs a connection to Ray. `close()` gives the cluster its CPUs back."""

    def __init__(self) -> None:
        self._actors: list[Any] = []
        self._group: Any = None
        self._shared: tuple[Survey, Any] | None = None
        self._progress: Progress = silent

    def resources(self) -> Resources:
        nodes = [n["Resources"] for n in ray.nodes() if n["Alive"] and n["Resources"].get("CPU")]
        if len(nodes) == 1 and len(ray.nodes()) == 1:
            memory = [this_machine().driver_memory]
        else:
            memory = [n.get("memory", 0) + n.get("object_store_memory", 0) for n in nodes]
        cpus = [int(node["CPU"]) for node in nodes] or [1]
        return Resources(cpus, memory or [math.inf], this_machine().driver_memory, actors=True)

    def start(self, plan: Plan, folder: Folder, progress: Progress) -> None:
        self._plan, self._folder, self._progress = plan, folder, progress
        retrying(self._ensure_actors)

    def close(self) -> None:
        for actor in self._actors:
            ray.kill(actor)
        if self._group is not None:
            remove_placement_group(self._group)
        self._actors, self._group = [], None

    def trace(self, tracer: Tracer, parts: Sequence[Array]) -> Iterator[Traced]:
        self._ensure_actors()
        with self._dismissing_on_loss():
            shared, size = ray.put(tracer), self._plan.threads
            calls = [
                self._actors[n % len(self._actors)].trace.remote(shared, parts[i : i + size])
                for n, i in enumerate(range(0, len(parts), size))
            ]
            while calls:
                yield from self._get([calls.pop(0)])[0]

    def run(
        self, survey: Survey, tasks: Sequence[Task], progress: Callable[[int], None]
    ) -> list[list[Report]]:
        if self._shared is None or self._shared[0] is not survey:
            self._shared = survey, ray.put(survey)
        self._ensure_actors()
        with self._dismissing_on_loss():
            calls, busy = [], []
            for branch, task in enumerate(tasks):
                crew = self._actors[branch * self._plan.slabs :][: task.cuts.slabs]
                calls.append(
                    [a.run.remote(self._shared[1], task, i, crew) for i, a in enumerate(crew)]
                )
                busy += crew
            running = [call for crew in calls for call in crew]
            while running:
                running = self._wait(running)
                progress(sum(self._get([actor.steps.remote() for actor in busy])))
            return [ray.get(crew) for crew in calls]

    def _get(self, calls: list[Any]) -> list[Any]:
        running = calls
        while running:
            running = self._wait(running)
        return list(ray.get(calls))

    def _wait(self, calls: list[Any]) -> list[Any]:
        """The calls that are still running a moment later. Raises what any other has raised."""
        ended, running = ray.wait(calls, num_returns=len(calls), timeout=0.5)
        ray.get(ended)
        # An actor whose node died before it started would wait for another node for ever.
        if running and placement_group_table(self._group)["state"] != "CREATED":
            raise RayError("its node has died")
        return list(running)

    def _ensure_actors(self) -> None:
        if not self._actors:
            with self._dismissing_on_loss():
                self._hire()
                with roll_call(self._folder) as call:
                    call.check(self._get([actor.answer.remote(call) for actor in self._actors]))

    def _hire(self) -> None:
        """Reserve all CPUs at once, so that two jobs never each hold half of what they need."""
        count = self._plan.slabs * self._plan.branches
        while True:
            share = _share(self.resources().cores, count, self._plan.threads)
            self._group = placement_group([{"CPU": share}] * count, strategy="SPREAD")
            while not (ready := self._group.wait(1)):
                self._progress("Waiting for the cluster's CPUs", 0, 1)
                if share != _share(self.resources().cores, count, self._plan.threads):
                    break  # nodes came or went
            if ready:
                break
            self.close()
        actor = ray.remote(SlabActor).options(
            num_cpus=share,
            max_concurrency=self._plan.slabs + 2,  # its own slab, each reader, and the driver
            scheduling_strategy=PlacementGroupSchedulingStrategy(self._group),
        )
        self._actors = [actor.remote(max(1, int(share))) for _ in range(count)]

    @contextlib.contextmanager
    def _dismissing_on_loss(self) -> Iterator[None]:
        """The others wait for the lost one's halos, so all go. The next call hires anew."""
        try:
            yield
        except RayError as error:
            self.close()
            raise meaning_of(error) from error


def _share(cores: Sequence[int], actors: int, threads: int) -> float:
    """The most CPUs, up to `threads`, that each actor can have on these nodes."""
    shares = [*range(threads, 0, -1), *(math.floor(1e4 / n) / 1e4 for n in range(2, actors + 1))]
    return next(s for s in shares if sum(int(node / s) for node in cores) >= actors)
