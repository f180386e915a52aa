"""Messages among the workers of one pass, whatever they compute. exchange.py builds on this."""

import time
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

T = TypeVar("T")


class Transport(Protocol):
    """How an engine carries one worker's messages. They never pass through the driver."""

    def send(self, receiver: int, message: Any) -> None:
        """Start a message on its way. This waits only if the receiver has fallen behind."""

    def receive(self, sender: int) -> Any:
        """Wait for the sender's next message."""

    def share(self, message: T, is_constant: bool = False) -> T:
        """What to send in place of a message, to several workers for the price of one.

        It is a copy, so the original may be overwritten, unless that `is_constant` anyway.
        """

    def raise_if_stopped(self) -> None:
        """End the work if another worker has failed, or the job was cancelled."""


class Team:
    """One worker's link to the others, which are numbered from 0 within the team.

    `members` are the engine's numbers for them, and `own` is this worker's.
    """

    def __init__(self, members: range, own: int, transport: Transport) -> None:
        self.size = len(members)
        self.rank = members.index(own)
        self.share = transport.share
        self.sent = 0  # messages
        self.waited = 0.0  # seconds
        self._members = members
        self._transport = transport

    def send(self, rank: int, message: Any) -> None:
        self.sent += 1
        self._transport.send(self._members[rank], message)

    def receive(self, rank: int) -> Any:
        began = time.monotonic()
        message = self._transport.receive(self._members[rank])
        self.waited += time.monotonic() - began
        return message

    def reduce(self, own: T, combine: Callable[[T, T], T]) -> T:
        """Combine one small object of each worker, in any order, and give all the result.

        The workers form a binary tree, so none sends more than three messages.
        """
        children = [child for child in (2 * self.rank + 1, 2 * self.rank + 2) if child < self.size]
        result = own
        for child in children:
            result = combine(result, self.receive(child))
        if self.rank > 0:
            parent = (self.rank - 1) // 2
            self.send(parent, result)
            result = self.receive(parent)
        for child in children:
            self.send(child, result)
        return result
