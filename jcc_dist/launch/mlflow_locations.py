"""Tells MLflow's clients to get artifacts from the server, though the database names a folder.

MLflow gives every client the one location that its database holds. A program that opens the SQLite
file needs a folder there, and one on another machine needs `mlflow-artifacts:/`. So the database
keeps the folder, and the server translates it in its answers, and back in its requests.
"""

import re
from collections.abc import Callable
from functools import lru_cache
from http import HTTPStatus
from pathlib import Path
from urllib.parse import unquote

from jcc_dist.launch.asgi import App, Message, Receive, Scope, Send, with_header
from jcc_dist.launch.mlflow_uri import ARTIFACTS, SERVED

_API = "/api/2.0/mlflow/"  # the web pages use other routes, and always ask the server for files
_FILES = "/api/2.0/mlflow-artifacts/artifacts/"
_CREATING = (f"{_API}model-versions/create", f"{_API}experiments/create")
# The start of a JSON field that holds a location. Within a text, its quotes would be escaped.
_FIELD = r'("(?:artifact_uri|artifact_location|root_uri|source)":\s*")'
_IN_FOLDER = re.compile(rf'{_FIELD}file://([^"]*/{ARTIFACTS})(?:/|(?="))'.encode())
_ON_SERVER = re.compile(rf"{_FIELD}{SERVED}(?!/)".encode())


class ServedLocations:
    """Wraps MLflow's application, which serves the artifacts in `folder`."""

    def __init__(self, app: App, folder: Path) -> None:
        self._app = app
        self._folder = folder

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        path = scope["path"] if scope["type"] == "http" else ""
        if path.startswith(_API):
            send = _translating(send, self._as_served)
            if path in _CREATING:
                body = self._as_stored(await _whole_body(receive))
                length = b"%d" % len(body)
                headers = with_header(scope["headers"], b"content-length", length)
                scope = {**scope, "headers": headers}
                receive = _beginning_with(body, receive)
        elif path.startswith(_FILES) and scope["method"] == "GET":
            send = _admitting_absence(send, self._folder / path.removeprefix(_FILES))
        await self._app(scope, receive, send)

    def _as_served(self, body: bytes) -> bytes:
        def translated(match: re.Match[bytes]) -> bytes:
            is_ours = _resolved(unquote(match[2])) == _resolved(str(self._folder))
            return match[1] + SERVED.encode() if is_ours else match[0]

        return _IN_FOLDER.sub(translated, body)

    def _as_stored(self, body: bytes) -> bytes:
        location = f"{self._folder.as_uri()}/".encode()
        return _ON_SERVER.sub(lambda match: match[1] + location, body)


@lru_cache
def _resolved(path: str) -> Path:
    """The path without links, by which JCC_HOME may have gone under another name before."""
    return Path(path).resolve()


def _translating(send: Send, translate: Callable[[bytes], bytes]) -> Send:
    """A `send` that holds back an answer in JSON until it is whole, and then translates it."""
    start: Message = {}
    parts: list[bytes] = []

    async def translating_send(message: Message) -> None:
        kinds = [text for key, text in message.get("headers", ()) if key.lower() == b"content-type"]
        if any(kind.startswith(b"application/json") for kind in kinds):
            start.update(message)
        elif not start:
            await send(message)
        else:
            parts.append(message.get("body", b""))
            if not message.get("more_body"):
                body = translate(b"".join(parts))
                headers = with_header(start["headers"], b"content-length", b"%d" % len(body))
                await send({**start, "headers": headers})
                await send({"type": "http.response.body", "body": body})

    return translating_send


def _admitting_absence(send: Send, file: Path) -> Send:
    """A `send` that says 404 for a missing file, where MLflow 3.6 says 500.

    To load runs:/ID/controller, a client first asks for such a file. It retries a 500 for minutes.
    """

    async def corrected_send(message: Message) -> None:
        if message.get("status") == HTTPStatus.INTERNAL_SERVER_ERROR and not file.exists():
            message = {**message, "status": HTTPStatus.NOT_FOUND.value}
        await send(message)

    return corrected_send


async def _whole_body(receive: Receive) -> bytes:
    parts = []
    while True:
        message = await receive()
        parts.append(message.get("body", b""))
        if not message.get("more_body"):
            return b"".join(parts)


def _beginning_with(body: bytes, receive: Receive) -> Receive:
    """A `receive` that gives this body, in place of the one that has been read from it."""
    unread: list[Message] = [{"type": "http.request", "body": body}]

    async def receive_again() -> Message:
        return unread.pop() if unread else await receive()

    return receive_again
