"""The types of ASGI, the interface between a web server and MLflow's application."""

from collections.abc import Awaitable, Callable, Iterable, MutableMapping
from typing import Any

Message = MutableMapping[str, Any]
Scope = MutableMapping[str, Any]  # describes one request
Receive = Callable[[], Awaitable[Message]]
Send = Callable[[Message], Awaitable[None]]
App = Callable[[Scope, Receive, Send], Awaitable[None]]
Headers = Iterable[tuple[bytes, bytes]]


def with_header(headers: Headers, name: bytes, value: bytes | None) -> Headers:
    """The headers with this one replaced, or with None left out. `name` is in lower case."""
    others = [(key, text) for key, text in headers if key.lower() != name]
    return others if value is None else [*others, (name, value)]
