"""The engine that runs each slab in a Ray actor.

The presolve goes into the object store once, so each node holds one copy. Halos go from actor to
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

from jcc_dist.abstraction.kernels.builder import KernelBuilder, KernelPart, build_part
from jcc_dist.dp.presolve import Presolve
from jcc_dist.engine.base import Progress, retrying, silent
from jcc_dist.engine.node_check import NodeCheck, Reply, check_nodes, meaning_of
from jcc_dist.engine.plan import Plan, Resources, this_machine
from jcc_dist.engine.worker import Report, Task, Worker
from jcc_dist.launch.cluster_resources import WAITING, worker_nodes
from jcc_dist.numeric import Array
from jcc_dist.runs.folder import Folder
from jcc_dist.threads import Threads


class SlabActor:
    def __init__(self, threads: int) -> None:
        self._threads = Threads(threads)
        self._worker = Worker(self._threads)

    def answer(self, call: NodeCheck) -> Reply:
        return call.answer()

    def build(self, builder: KernelBuilder, parts: Sequence[Array]) -> list[KernelPart]:
        return list(self._threads.map(lambda sources: build_part(builder, sources), parts))

    def run(self, presolved: Presolve, task: Task, slab: int, group: list[Any]) -> Report:
        def ask(neighbour: int, *what: Any) -> Array:
            return ray.get(group[neighbour].halo.remote(*what))

        report = self._worker.run(presolved, task, slab, ask)
        return report._replace(node=ray.util.get_node_ip_address())

    def halo(self, name: str, k: int, columns: int) -> Array:
        return self._worker.halo(name, k, columns)

    def steps(self) -> int:
        return self._worker.steps


class RayEngine:
    """Needs a connection to Ray. `close()` gives the cluster its CPUs back."""

    def __init__(self, progress: Progress = silent) -> None:
        self._actors: list[Any] = []
        self._group: Any = None
        self._shared: tuple[Presolve, Any] | None = None
        self._progress = progress

    def resources(self) -> Resources:
        cores, memory = zip(*worker_nodes(self._progress), strict=True)
        return Resources(cores, memory, this_machine().driver_memory, actors=True)

    def start(self, plan: Plan, folder: Folder, progress: Progress) -> None:
        self._plan, self._folder, self._progress = plan, folder, progress
        retrying(self._ensure_actors)

    def close(self) -> None:
        for actor in self._actors:
            ray.kill(actor)
        if self._group is not None:
            remove_placement_group(self._group)
        self._actors, self._group = [], None

    def build(self, builder: KernelBuilder, parts: Sequence[Array]) -> Iterator[KernelPart]:
        self._ensure_actors()
        with self._closing_on_loss():
            shared, size = ray.put(builder), self._plan.threads
            calls = [
                self._actors[n % len(self._actors)].build.remote(shared, parts[i : i + size])
                for n, i in enumerate(range(0, len(parts), size))
            ]
            while calls:
                yield from self._get([calls.pop(0)])[0]

    def run(
        self, presolved: Presolve, tasks: Sequence[Task], progress: Callable[[int], None]
    ) -> list[list[Report]]:
        if self._shared is None or self._shared[0] is not presolved:
            self._shared = presolved, ray.put(presolved)
        self._ensure_actors()
        with self._closing_on_loss():
            calls, busy = [], []
            for branch, task in enumerate(tasks):
                group = self._actors[branch * self._plan.slabs :][: task.cuts.slabs]
                calls.append(
                    [a.run.remote(self._shared[1], task, i, group) for i, a in enumerate(group)]
                )
                busy += group
            running = [call for group in calls for call in group]
            while running:
                running = self._wait(running)
                progress(sum(self._get([actor.steps.remote() for actor in busy])))
            return [ray.get(group) for group in calls]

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
            with self._closing_on_loss():
                self._start_actors()
                with check_nodes(self._folder) as call:
                    call.check(self._get([actor.answer.remote(call) for actor in self._actors]))

    def _start_actors(self) -> None:
        """Reserve all CPUs at once, so that two jobs never each hold half of what they need."""
        count = self._plan.slabs * self._plan.branches
        while True:
            share = _share(self.resources().cores, count, self._plan.threads)
            self._group = placement_group([{"CPU": share}] * count, strategy="SPREAD")
            while not (ready := self._group.wait(1)):
                self._progress(WAITING, 0, 1)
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
    def _closing_on_loss(self) -> Iterator[None]:
        """The others wait for the lost one's halos, so all go. The next call starts new ones."""
        try:
            yield
        except RayError as error:
            self.close()
            raise meaning_of(error) from error


def _share(cores: Sequence[int], actors: int, threads: int) -> float:
    """The most CPUs, up to `threads`, that each actor can have on these nodes."""
    shares = [*range(threads, 0, -1), *(math.floor(1e4 / n) / 1e4 for n in range(2, actors + 1))]
    return next(s for s in shares if sum(int(node / s) for node in cores) >= actors)
