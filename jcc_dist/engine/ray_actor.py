"""A worker in a Ray actor, and its messages to the other actors.

Ray repeats a call whose connection was dropped. So every call is numbered, and does its work once.
"""

import gc
import math
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, cast

import ray

from jcc_dist.engine.base import T
from jcc_dist.engine.mailbox import Mailbox
from jcc_dist.engine.node_check import NodeCheck, Reply
from jcc_dist.engine.ray_calls import still_running
from jcc_dist.engine.worker import Worker
from jcc_dist.threads import Threads

MIN_SHARED_BYTES = 100_000  # Ray sends a smaller argument with its call, not through its store


class WorkerActor:
    """A `Worker` in a process of its own. Ray calls these methods from several threads."""

    def __init__(self, number: int, threads: int) -> None:
        gc.set_threshold(20_000, 20)  # as in cli/process.py: loading numba makes many objects
        self._number = number
        self._worker = Worker(Threads(threads), ray.util.get_node_ip_address())
        self._actors: Sequence[Any] = ()
        self._lock = threading.Lock()
        self._working = ThreadPoolExecutor(1)
        self._turn = -1  # the driver's number for the latest piece of work
        self._result: Future[Any] = Future()
        self._mailboxes: defaultdict[int, Mailbox] = defaultdict(Mailbox)  # by turn

    def join(self, check: NodeCheck, actors: Sequence[Any]) -> Reply:
        """Learn who the other actors are, and answer the check of this node."""
        self._actors = actors
        return check.answer()

    def run(self, turn: int, work: Callable[[Worker, int], T]) -> T:
        """Do the work of a turn. A repeated call gets the result of the first."""
        with self._lock:
            if turn > self._turn:
                self._mailboxes.pop(self._turn, None)
                self._turn = turn
                self._result = self._working.submit(self._do, work, turn, self._mailboxes[turn])
            result = self._result
        return cast(T, result.result())

    def deliver(self, turn: int, sender: int, number: int, message: Any) -> None:
        with self._lock:
            mailbox = self._mailboxes[turn]  # the sender may have begun this turn first
        mailbox.deliver(sender, number, message)

    def done(self) -> float:
        return self._worker.done

    def _do(self, work: Callable[[Worker, int], T], turn: int, mailbox: Mailbox) -> T:
        transport = RayTransport(self._actors, self._number, turn, mailbox)
        self._worker.transport = transport
        self._worker.done = 0.0
        result = work(self._worker, self._number)
        transport.flush()
        return result


class RayTransport:
    """A `Transport` whose messages are calls of `deliver`.

    Ray brings a call's arrays to the receiver's node by itself, while both workers compute.
    """

    def __init__(self, actors: Sequence[Any], own: int, turn: int, mailbox: Mailbox) -> None:
        self._actors = actors
        self._own = own
        self._turn = turn
        self._mailbox = mailbox
        self._sent: Counter[int] = Counter()  # by receiver
        self._latest_calls: dict[int, Any] = {}  # by receiver

    def send(self, receiver: int, message: Any) -> None:
        if receiver in self._latest_calls:
            ray.get(self._latest_calls[receiver])
        deliver = self._actors[receiver].deliver
        number = self._sent[receiver]
        self._latest_calls[receiver] = deliver.remote(self._turn, self._own, number, message)
        self._sent[receiver] += 1

    def receive(self, sender: int) -> Any:
        return self._mailbox.take(sender, watch=self._raise_if_undelivered)

    def share(self, message: T, is_constant: bool = False) -> T:
        """A reference to the message in Ray's store, which arrives as the message itself."""
        is_small = getattr(message, "nbytes", math.inf) < MIN_SHARED_BYTES
        return message if is_small else cast(T, ray.put(message))

    def raise_if_stopped(self) -> None:
        """An actor is stopped by being killed."""

    def flush(self) -> None:
        """Wait until every message has arrived."""
        ray.get(list(self._latest_calls.values()))

    def _raise_if_undelivered(self) -> None:
        """Raise if a message was lost, as its receiver would then never send the one we await."""
        if self._latest_calls:
            still_running(list(self._latest_calls.values()), timeout=0)
