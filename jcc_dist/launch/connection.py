"""Connects this process to Ray, and leaves the process as it was afterwards."""

import logging
import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from importlib import import_module
from pathlib import Path
from urllib.parse import urlsplit

from jcc_dist.errors import InputError, JccError
from jcc_dist.launch import loopback
from jcc_dist.launch.discovery import find_cluster
from jcc_dist.launch.ray_node import Node, head_options

TOKEN_MEND = "Set RAY_AUTH_TOKEN_PATH to a file that holds the cluster's token."

_QUIET_DRIVER = {
    **loopback.QUIET_RAY,
    "RAY_DISABLE_FAILURE_SIGNAL_HANDLER": "1",  # it prints a C++ stack on SIGTERM
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
}


@contextmanager
def connect(address: str) -> Iterator[bool]:
    """Start a private Ray if the address is "local", or else join the cluster that has it.

    A connection that the caller has made with ray.init is used instead, and left open. Yields
    whether that is so.
    """
    if "ray" in sys.modules and sys.modules["ray"].is_initialized():
        yield True
        return
    with ExitStack() as stack:
        if address == "local":
            options = [*head_options(), "--include-dashboard=false", "--include-log-monitor=false"]
            node = Node(options, loopback.LOOPBACK_RAY)
            stack.callback(node.stop)
            stack.enter_context(_settings(node.token_file, on_loopback=True))
            address = node.address()
        else:
            local = find_cluster(address)
            address = local.ray_address if local else address
            on_loopback = address != "auto" and reach(address) in (loopback.LOOPBACK, "::1")
            # A foreign head that is named by 127.0.0.1 may still live at its network address.
            on_loopback = on_loopback and (local is not None or _told_loopback())
            stack.enter_context(_settings(Path(local.token_file) if local else None, on_loopback))
        stack.enter_context(_joined(address))
        yield False


def reach(address: str) -> str:
    """The IP address from which this machine reaches a head. Ray would try for minutes."""
    if "://" in address:
        raise InputError(
            f"{address} is a URL, but --ray takes `local` or a head's HOST:PORT, such as "
            "head:6379. To send a job to a URL, use jcc submit --address."
        )
    try:
        parts = urlsplit(f"//{address}")
        host, port = parts.hostname, parts.port
    except ValueError:
        host = port = None
    if not (host and port):
        raise InputError(f"{address!r} is no Ray address. Give HOST:PORT, such as head:6379.")
    try:
        with socket.create_connection((host, port), timeout=5) as connection:
            return str(connection.getsockname()[0])
    except (OSError, UnicodeError) as error:
        raise JccError(
            f"No Ray cluster answers at {address} ({error}). Check the address, or start a "
            "cluster with jcc cluster up."
        ) from None


def _told_loopback() -> bool:
    return loopback.LOOPBACK_RAY.items() <= os.environ.items()


@contextmanager
def _settings(token_file: Path | None, on_loopback: bool) -> Iterator[None]:
    """Ray reads some settings only once, and the caller may have imported it already."""
    token = loopback.with_token(token_file) if token_file else {}
    try:
        with loopback.environment({**_QUIET_DRIVER, **token}):
            from ray._private import ray_constants

            _read_token_again()
            networked = ray_constants.ENABLE_RAY_CLUSTER
            ray_constants.ENABLE_RAY_CLUSTER = networked and not on_loopback
            try:
                yield
            finally:
                ray_constants.ENABLE_RAY_CLUSTER = networked
    finally:
        _read_token_again()


def _read_token_again() -> None:
    core = import_module("ray._raylet")
    core.Config.initialize("")
    core.AuthenticationTokenLoader.instance().reset_cache()


@contextmanager
def _joined(address: str) -> Iterator[None]:
    import ray

    try:
        with _own_handlers(), redirect_stdout(sys.stderr):
            try:
                ray.init(address, logging_level=logging.CRITICAL, log_to_driver=False)
            except (ConnectionError, RuntimeError, ValueError, ray.exceptions.RayError) as error:
                raise _refusal(address, error) from error
        yield
    finally:
        with _own_handlers():
            ray.shutdown()


@contextmanager
def _own_handlers() -> Iterator[None]:
    """Ray replaces the SIGTERM handler, by which the caller learns that it is cancelled."""
    handler, hook = signal.getsignal(signal.SIGTERM), sys.excepthook
    try:
        yield
    finally:
        sys.excepthook = hook
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)


def _refusal(address: str, error: Exception) -> JccError:
    from ray.exceptions import AuthenticationError

    reason = str(error.__cause__ or error).strip()
    if isinstance(error, AuthenticationError):
        return JccError(f"The cluster at {address} wants its token. {TOKEN_MEND}")
    if "Version mismatch" in reason:
        return JccError(f"{reason}\nInstall the cluster's versions here, or use jcc submit.")
    return JccError(
        f"Cannot join the cluster at {address}: {reason}\n--ray works on a machine that is a node "
        "of the cluster. From any other, use jcc submit."
    )
