"""Connects this process to Ray, and leaves the process as it was afterwards."""

import logging
import os
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from importlib import import_module
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from jcc_dist.errors import InputError, JccError
from jcc_dist.launch import loopback
from jcc_dist.launch.discovery import find_cluster
from jcc_dist.launch.ray_node import JOBS_PORT, Node, head_options

TESTED_RAY = "2.61"
TOKEN_MEND = "Set RAY_AUTH_TOKEN_PATH to a file that holds the cluster's token."
NO_AUTH_MEND = "To use it all the same, set RAY_AUTH_MODE=disabled."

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


def jobs_url(address: str) -> str:
    """Of the cluster at a Ray Client's address, such as ray://head:10001."""
    reach(address.removeprefix("ray://"))
    unset = dict.fromkeys(["RAY_ADDRESS", "RAY_API_SERVER_ADDRESS"])  # they would override it
    with loopback.environment({**_QUIET_DRIVER, **_using_users_token(), **unset}), _own_handlers():
        try:
            # The head starts a server for each client, and now and then that one dies at once.
            for _ in range(3):
                with suppress(ConnectionAbortedError):
                    return _dashboard_of(address)
            return _dashboard_of(address)
        except Exception as error:  # gRPC's share no base with Ray's
            reason = str(error).strip().partition("\n")[0].rstrip(".")
            raise JccError(
                f"{address} does not say where its jobs go ({reason}). Give --address with the URL "
                f"of the cluster's dashboard, usually on port {JOBS_PORT}."
            ) from error


def _dashboard_of(address: str) -> str:
    """As JobSubmissionClient finds it, which would then ask that URL without a time limit."""
    import ray

    try:
        with redirect_stdout(sys.stderr), ray.init(address, log_to_driver=False) as cluster:
            return f"http://{cluster.dashboard_url}"
    except ConnectionAbortedError:
        ray.shutdown()  # or the next try would find this client half connected
        raise


def _using_users_token() -> loopback.Changes:
    """Earlier versions of Ray ignore a token that the user has named, unless told this too."""
    named = os.environ.get("RAY_AUTH_TOKEN") or os.environ.get("RAY_AUTH_TOKEN_PATH")
    return {"RAY_AUTH_MODE": os.environ.get("RAY_AUTH_MODE", "token")} if named else {}


def _told_loopback() -> bool:
    return loopback.LOOPBACK_RAY.items() <= os.environ.items()


@contextmanager
def _settings(token_file: Path | None, on_loopback: bool) -> Iterator[None]:
    """Ray reads some settings only once, and the caller may have imported it already."""
    token = loopback.with_token(token_file) if token_file else _using_users_token()
    constants, read_token_again = _rays_internals()
    networked = constants.ENABLE_RAY_CLUSTER
    try:
        with loopback.environment({**_QUIET_DRIVER, **token}):
            read_token_again()
            constants.ENABLE_RAY_CLUSTER = networked and not on_loopback
            yield
    finally:
        constants.ENABLE_RAY_CLUSTER = networked
        read_token_again()


def _rays_internals() -> tuple[Any, Callable[[], None]]:
    """All that we use of Ray's private parts. Without them it would listen beyond loopback."""
    with loopback.environment(_QUIET_DRIVER):
        import ray
    try:
        constants, core = map(import_module, ("ray._private.ray_constants", "ray._raylet"))
        configure, tokens = core.Config.initialize, core.AuthenticationTokenLoader.instance()
        forget_token, _ = tokens.reset_cache, constants.ENABLE_RAY_CLUSTER
    except (ImportError, AttributeError) as error:
        raise JccError(
            f"This jcc-dist does not work with Ray {ray.__version__} ({error}). Upgrade jcc-dist, "
            f"or install Ray {TESTED_RAY}."
        ) from error

    def read_token_again() -> None:
        configure("")
        forget_token()

    return constants, read_token_again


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
        # Ray answers a missing token and an unwanted one alike.
        return JccError(
            f"The cluster at {address} wants its token, or else has authentication off. "
            f"{TOKEN_MEND} If it has none, set RAY_AUTH_MODE=disabled."
        )
    if "Version mismatch" in reason:
        return JccError(f"{reason}\nInstall the cluster's versions here, or use jcc submit.")
    return JccError(
        f"Cannot join the cluster at {address}: {reason}\n--ray works on a machine that is a node "
        "of the cluster. From any other, use jcc submit."
    )
