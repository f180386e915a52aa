"""Where the messages of other workers wait until a worker takes them."""

import threading
from collections import Counter
from collections.abc import Callable
from typing import Any

MAX_WAITING = 2  # messages of one sender that a mailbox holds, as `deliver` keeps the next back
WATCH_SECONDS = 1.0


class Stopped(Exception):
    """Another worker failed, or the job was cancelled."""


class Mailbox:
    """The messages of one pass. Each sender numbers its own from 0, and they are taken in order.

    Any thread may call it. After `stop`, every call raises `Stopped`.
    """

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._stopped = False
        self._waiting: dict[tuple[int, int], Any] = {}  # by sender and number
        self._taken: Counter[int] = Counter()  # by sender

    def deliver(self, sender: int, number: int, message: Any) -> None:
        """Leave a message, and wait until the sender's earlier ones have been taken.

        A delivery can be repeated, as after a dropped connection. The message is taken only once.
        """
        with self._changed:
            if number >= self._taken[sender]:
                self._waiting[sender, number] = message
                self._changed.notify_all()
            self._wait_for(lambda: self._taken[sender] >= number)

    def take(self, sender: int, watch: Callable[[], None] = lambda: None) -> Any:
        """The sender's next message. While it is late, `watch` is called now and then."""
        number = self._taken[sender]
        while True:
            with self._changed:
                if self._wait_for(lambda: (sender, number) in self._waiting, WATCH_SECONDS):
                    self._taken[sender] += 1
                    self._changed.notify_all()
                    return self._waiting.pop((sender, number))
            watch()

    def stop(self) -> None:
        with self._changed:
            self._stopped = True
            self._changed.notify_all()

    def raise_if_stopped(self) -> None:
        if self._stopped:
            raise Stopped

    def _wait_for(self, condition: Callable[[], bool], seconds: float | None = None) -> bool:
        is_met = self._changed.wait_for(lambda: self._stopped or condition(), seconds)
        self.raise_if_stopped()
        return is_met
