"""Asks other machines for the cluster's token, before MLflow sees anything of their requests.

MLflow's own authentication does not do here. It takes no bearer token, needs a database of users,
and would ask the programs on the head for a password too.
"""

import base64
import hmac
import json
import socket

from jcc_dist.launch.asgi import App, Receive, Scope, Send, with_header
from jcc_dist.launch.loopback import LOOPBACK

_REFUSAL = {
    "error_code": "UNAUTHENTICATED",
    "message": "This server needs the cluster's token. Set MLFLOW_TRACKING_TOKEN to it, or give "
    "it as the password, with any user name.",
}


class TokenGuard:
    """Wraps the application that listens on `host`, which is this machine's network address."""

    def __init__(self, app: App, token: bytes, host: str, port: int) -> None:
        if not token:
            raise ValueError("the cluster's token is empty")
        self._app = app
        self._token = token
        self._host = host
        self._own_names = {
            f"{name}:{port}".lower().encode() for name in (host, socket.gethostname())
        }
        self._loopback_name = f"{LOOPBACK}:{port}".encode()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers = dict(scope["headers"])
        has_token = hmac.compare_digest(_secret_in(headers.get(b"authorization", b"")), self._token)
        peer, _ = scope.get("client") or (None, None)
        if not has_token and peer not in (self._host, LOOPBACK):
            await _refuse(scope, send)
            return
        # MLflow refuses names that it does not know, lest a web page point its own name at us.
        # Such a page has no token, so with one the head may go by any name.
        name = headers.get(b"host", b"")
        if has_token or name.lower() in self._own_names:
            known = with_header(scope["headers"], b"host", self._loopback_name)
            if headers.get(b"origin") == b"http://" + name:  # one of MLflow's own pages
                known = with_header(known, b"origin", None)
            scope = {**scope, "headers": with_header(known, b"authorization", None)}
        await self._app(scope, receive, send)


def _secret_in(authorization: bytes) -> bytes:
    """The bearer token or the password in this header, or else nothing."""
    scheme, _, credentials = authorization.partition(b" ")
    if scheme.lower() == b"bearer":
        return credentials.strip()
    if scheme.lower() != b"basic":
        return b""
    try:
        return base64.b64decode(credentials).partition(b":")[2]
    except ValueError:
        return b""


async def _refuse(scope: Scope, send: Send) -> None:
    """Answer so that MLflow's client shows the message, and a browser asks for the password."""
    if scope["type"] != "http":
        await send({"type": "websocket.close"})
        return
    headers = [
        (b"content-type", b"application/json"),
        (b"www-authenticate", b'Basic realm="jcc", charset="UTF-8"'),
    ]
    await send({"type": "http.response.start", "status": 401, "headers": headers})
    await send({"type": "http.response.body", "body": json.dumps(_REFUSAL).encode()})
