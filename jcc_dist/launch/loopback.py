"""The environment that keeps the Ray and MLflow that we start on loopback, and silent."""

import os
import site
import socket
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

LOOPBACK = "127.0.0.1"

QUIET_RAY = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "",  # or a head still reports once that it will not report
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",  # or `uv run` uploads the working folder
}
# Despite its name, the only switch that stops Ray from rewriting 127.0.0.1 to the network address.
LOOPBACK_RAY = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
NETWORKED_RAY = dict.fromkeys(LOOPBACK_RAY, "1")
QUIET_MLFLOW = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_DISABLE_AGENT_HINT": "1",
    "MLFLOW_ENABLE_AI_GATEWAY": "false",
    "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
}

Changes = Mapping[str, str | None]  # None unsets a variable


def with_token(file: Path) -> Changes:
    """Ray gets the token's path, so that the token itself is in no process's environment."""
    return {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN_PATH": str(file), "RAY_AUTH_TOKEN": None}


def with_home(folder: Path) -> Changes:
    """Make `folder` a home for Ray's processes, in which they ask no cloud's metadata service.

    Only a ray_bootstrap_config.yaml in the home stops those requests. All else is a link to the
    user's own home, so that actors find the same credentials and data as the driver.
    """
    folder.mkdir()
    (folder / "ray_bootstrap_config.yaml").write_text("{}\n")
    (folder / ".ray").mkdir()
    with suppress(OSError, RuntimeError):  # a service account may have no home
        for entry in Path.home().iterdir():
            if not (folder / entry.name).exists():
                (folder / entry.name).symlink_to(entry)
    return {"HOME": str(folder), "PYTHONUSERBASE": site.getuserbase()}


def close_client_port(parameters: Any, head: bool) -> None:
    """A hook for `ray start`, which has no flag to do without the Ray Client's port 10001."""
    parameters.ray_client_server_port = None


def free_port(preferred: int, host: str = LOOPBACK) -> int:
    """The preferred port if it is free, and otherwise any that is."""
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)  # as servers do
        try:
            probe.bind((host, preferred))
        except OSError:
            probe.bind((host, 0))
        return int(probe.getsockname()[1])


def changed(changes: Changes) -> dict[str, str]:
    """This process's environment with the changes, for a child."""
    return {key: value for key, value in {**os.environ, **changes}.items() if value is not None}


@contextmanager
def environment(changes: Changes) -> Iterator[None]:
    """Apply the changes to this process. Undoes what libraries set meanwhile too."""
    before = dict(os.environ)
    _become(changed(changes))
    try:
        yield
    finally:
        _become(before)


def _become(wanted: dict[str, str]) -> None:
    for key in os.environ.keys() - wanted.keys():
        del os.environ[key]
    os.environ.update(wanted.items() - os.environ.items())


def python(module: str, *arguments: str) -> list[str]:
    """The command that runs a module, which no file in the working folder can stand in for."""
    return [sys.executable, "-P", "-m", module, *arguments]
