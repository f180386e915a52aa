"""The engine whose workers are threads of this process."""

import copy
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any

from jcc_dist.abstraction.model import Abstraction
from jcc_dist.engine.base import Call, Progress, T, silent
from jcc_dist.engine.mailbox import Mailbox
from jcc_dist.engine.plan import FixedPlanner, Plan, Planner, Resources, this_machine
from jcc_dist.engine.worker import Worker
from jcc_dist.engine.workers import Workers
from jcc_dist.runs.folder import Folder
from jcc_dist.threads import Threads


class LocalTransport:
    """A `Transport` that puts each message straight into its receiver's mailbox."""

    def __init__(self, mailboxes: Sequence[Mailbox], own: int) -> None:
        self._mailboxes = mailboxes
        self._own = own
        self._sent: Counter[int] = Counter()  # by receiver

    def send(self, receiver: int, message: Any) -> None:
        self._sent[receiver] += 1
        self._mailboxes[receiver].deliver(self._own, self._sent[receiver] - 1, message)

    def receive(self, sender: int) -> Any:
        return self._mailboxes[self._own].take(sender)

    def share(self, message: T, is_constant: bool = False) -> T:
        return message if is_constant else copy.deepcopy(message)

    def raise_if_stopped(self) -> None:
        self._mailboxes[self._own].raise_if_stopped()


class LocalEngine:
    """An `Engine`. All workers share one pool of threads, so no core waits for an idle worker."""

    actors = False
    transport = LocalTransport

    def __init__(self, threads: Threads) -> None:
        self._threads = threads
        self.workers: list[Worker] = []

    def resources(self, planner: Planner | None = None) -> Resources:
        return this_machine(self._threads.count)

    def start(self, planner: Planner, folder: Folder | None, progress: Progress) -> None:
        self._plan = planner.plan_for(self.resources())
        self.workers = [Worker(self._threads) for _ in range(self._plan.workers)]

    def plan(self) -> Plan:
        return self._plan

    def run(self, calls: Sequence[Call[T]], progress: Callable[[float], None]) -> list[list[T]]:
        busy = [self.workers[number] for _, numbers in calls for number in numbers]
        mailboxes = [Mailbox() for _ in self.workers]
        for number, worker in enumerate(self.workers):
            worker.transport = self.transport(mailboxes, number)
            worker.done = 0.0
        with ThreadPoolExecutor(len(busy)) as pool:
            try:
                futures = [
                    [pool.submit(work, self.workers[number], number) for number in numbers]
                    for work, numbers in calls
                ]
                running = {future for group in futures for future in group}
                while running:
                    ended, running = wait(running, timeout=0.1, return_when=FIRST_EXCEPTION)
                    for future in ended:
                        future.result()  # raises what its worker raised
                    progress(sum(worker.done for worker in busy))
            finally:  # after an error, the others would wait for its values for ever
                for mailbox in mailboxes:
                    mailbox.stop()
        return [[future.result() for future in group] for group in futures]


@contextmanager
def in_process(source: Abstraction) -> Iterator[Workers]:
    """Load a small model as one tile in this process, for passes that store nothing."""
    with Threads() as threads:
        engine = LocalEngine(threads)
        plan = Plan(slabs=1, branches=1, threads=threads.count)
        engine.start(FixedPlanner(plan), folder=None, progress=silent)
        yield Workers(engine, source)
