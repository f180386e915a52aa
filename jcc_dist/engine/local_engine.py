"""The engine that runs slabs on threads of this process."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from functools import partial

from jcc_dist.abstraction.kernels.builder import KernelBuilder, KernelPart, build_part
from jcc_dist.dp.presolve import Presolve
from jcc_dist.engine.base import Progress
from jcc_dist.engine.plan import Plan, Resources, this_machine
from jcc_dist.engine.worker import Report, Task, Worker
from jcc_dist.numeric import Array
from jcc_dist.runs.folder import Folder
from jcc_dist.threads import Threads


class LocalEngine:
    """All slabs share one pool of threads, so no core waits for a slab that has less work."""

    def __init__(self, threads: Threads) -> None:
        self._threads = threads

    def resources(self) -> Resources:
        return this_machine(self._threads.count)

    def start(self, plan: Plan, folder: Folder, progress: Progress) -> None:
        """There is nothing to start."""

    def build(self, builder: KernelBuilder, parts: Sequence[Array]) -> Iterator[KernelPart]:
        return self._threads.map(partial(build_part, builder), parts)

    def run(
        self, presolved: Presolve, tasks: Sequence[Task], progress: Callable[[int], None]
    ) -> list[list[Report]]:
        groups = [[Worker(self._threads) for _ in range(task.cuts.slabs)] for task in tasks]
        workers = [worker for group in groups for worker in group]
        with ThreadPoolExecutor(len(workers)) as pool:
            try:
                futures = [
                    [
                        pool.submit(w.run, presolved, task, i, partial(_ask, group))
                        for i, w in enumerate(group)
                    ]
                    for task, group in zip(tasks, groups, strict=True)
                ]
                running = {future for group in futures for future in group}
                while running:
                    ended, running = wait(running, 0.1, FIRST_EXCEPTION)
                    for future in ended:
                        future.result()
                    progress(sum(worker.steps for worker in workers))
            finally:
                for worker in workers:
                    worker.stop()
        return [[future.result() for future in group] for group in futures]


def _ask(group: list[Worker], slab: int, name: str, k: int, columns: int) -> Array:
    return group[slab].halo(name, k, columns)
