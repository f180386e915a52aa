"""The plugin that `mlflow server --app-name` runs: MLflow's own application, in two wrappers."""

import json
import os
import socket
import threading
from pathlib import Path
from typing import NamedTuple

from jcc_dist.launch.asgi import App
from jcc_dist.launch.loopback import LOOPBACK
from jcc_dist.launch.mlflow_guard import TokenGuard
from jcc_dist.launch.mlflow_locations import ServedLocations

SETTINGS_VARIABLE = "JCC_MLFLOW_APP"  # holds the Settings, as JSON


class Settings(NamedTuple):
    """What mlflow_server.py tells the plugin."""

    artifacts: str  # their folder
    host: str
    port: int
    token_file: str  # read only if the host is not loopback


def create_app() -> App:
    """The application for loopback. This also starts to serve any other host, behind the guard."""
    from mlflow.server.fastapi_app import app

    settings = Settings(*json.loads(os.environ[SETTINGS_VARIABLE]))
    served = ServedLocations(app, Path(settings.artifacts))
    if settings.host != LOOPBACK:
        token = Path(settings.token_file).read_bytes().strip()
        guard = TokenGuard(served, token, settings.host, settings.port)
        _serve_in_thread(guard, settings.host, settings.port)
    return served


def _serve_in_thread(app: App, host: str, port: int) -> None:
    """Serve a second address. `mlflow server` listens on one, or on all of the machine's."""
    import uvicorn

    listener = socket.create_server((host, port))  # here, so that a failure ends the server
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    # The guard trusts this machine, so no header may say where a request comes from.
    config = uvicorn.Config(app, lifespan="off", proxy_headers=False, log_config=None)
    threading.Thread(target=uvicorn.Server(config).run, args=[[listener]], daemon=True).start()
