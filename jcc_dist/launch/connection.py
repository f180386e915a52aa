"""Connects this process to Ray, and afterwards restores the settings that Ray has changed."""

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
from jcc_dist.launch.ray_node import JOBS_PORT, RayNode, head_options

TESTED_RAY = "2.61"
TOKEN_ADVICE = "Set RAY_AUTH_TOKEN_PATH to a file that holds the cluster's token."
NO_AUTH_ADVICE = "To use it all the same, set RAY_AUTH_MODE=disabled."

_QUIET_DRIVER = {
    **loopback.QUIET_RAY,
    "RAY_DISABLE_FAILURE_SIGNAL_HANDLER": "1",  # it prints a C++ stack on SIGTERM
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",  # or Ray warns that this default will change
}

# A process has only one connection to Ray. The thread that opens it holds this lock until it has
# closed it, so that no other thread uses a connection that is about to end.
_connection_lock = threading.RLock()

logger = logging.getLogger(__name__)


@contextmanager
def connect(address: str) -> Iterator[bool]:
    """Start a private Ray if the address is "local", or else join the cluster at that address.

    If the caller is connected already, as by ray.init, that connection is used and stays open.
    Yields whether that is so. Otherwise threads take turns: this waits for another's block to end.
    """
    with _turn_to_connect():
        if not ("ray" in sys.modules and sys.modules["ray"].is_initialized()):
            with _own_connection(address):
                yield False
            return
    yield True


@contextmanager
def _turn_to_connect() -> Iterator[None]:
    if not _connection_lock.acquire(blocking=False):
        logger.info("Waiting for another thread to finish its work on Ray.")
        _connection_lock.acquire()
    try:
        yield
    finally:
        _connection_lock.release()


@contextmanager
def _own_connection(address: str) -> Iterator[None]:
    with ExitStack() as stack:
        if address == "local":
            options = [*head_options(), "--include-dashboard=false", "--include-log-monitor=false"]
            node = RayNode(options, loopback.LOOPBACK_RAY)
            stack.callback(node.stop)
            stack.enter_context(_driver_settings(node.token_file, on_loopback=True))
            address = node.address()
        else:
            ours = find_cluster(address)
            address = ours.ray_address if ours else address
            token_file = Path(ours.token_file) if ours else None
            on_loopback = _is_on_loopback(address, started_by_us=ours is not None)
            stack.enter_context(_driver_settings(token_file, on_loopback))
        stack.enter_context(_joined(address))
        yield


def _is_on_loopback(address: str, started_by_us: bool) -> bool:
    """Whether the head listens on loopback alone. Raises JccError if it does not answer."""
    if address == "auto" or own_ip_towards(address) not in (loopback.LOOPBACK, "::1"):
        return False
    # Another's head that answers at 127.0.0.1 may still expect us at its network address.
    return started_by_us or loopback.LOOPBACK_RAY.items() <= os.environ.items()


def own_ip_towards(address: str) -> str:
    """The IP address from which this machine reaches the head at HOST:PORT.

    If nothing answers there, this raises JccError within seconds. Ray would try for minutes.
    """
    if "://" in address:
        raise InputError(
            f"{address} is a URL, but --ray takes `local` or a head's HOST:PORT, such as "
            "head:6379. To send a job to a URL, use jcc submit --address."
        )
    host = port = None
    with suppress(ValueError):
        parts = urlsplit(f"//{address}")
        host = parts.hostname
        port = parts.port
    if not (host and port):
        raise InputError(f"{address!r} is not a Ray address. Give HOST:PORT, such as head:6379.")
    try:
        with socket.create_connection((host, port), timeout=5) as connection:
            return str(connection.getsockname()[0])
    except (OSError, UnicodeError) as error:
        raise JccError(
            f"No Ray cluster answers at {address} ({error}). Check the address, or start a "
            "cluster with jcc cluster up."
        ) from None


def jobs_url(address: str) -> str:
    """Ask the cluster at a Ray Client address, such as ray://head:10001, where jobs are sent."""
    own_ip_towards(address.removeprefix("ray://"))  # fails quickly if nothing is there
    unset = dict.fromkeys(["RAY_ADDRESS", "RAY_API_SERVER_ADDRESS"])  # they would override it
    variables = {**_QUIET_DRIVER, **_users_token_variables(), **unset}
    with loopback.environment(variables), _keeping_handlers():
        try:
            # The head starts a server for each client, and now and then that one dies at once.
            for _ in range(3):
                with suppress(ConnectionAbortedError):
                    return _dashboard_url(address)
            return _dashboard_url(address)
        except Exception as error:  # gRPC's errors share no base with Ray's
            reason = str(error).strip().partition("\n")[0].rstrip(".")
            raise JccError(
                f"{address} does not say where its jobs go ({reason}). Give --address with the URL "
                f"of the cluster's dashboard, usually on port {JOBS_PORT}."
            ) from error


def _dashboard_url(address: str) -> str:
    """The dashboard's URL. Ray's JobSubmissionClient would also call it, with no time limit."""
    import ray

    try:
        with redirect_stdout(sys.stderr), ray.init(address, log_to_driver=False) as cluster:
            return f"http://{cluster.dashboard_url}"
    except ConnectionAbortedError:
        ray.shutdown()  # or the next try would find this client half connected
        raise


def _users_token_variables() -> loopback.Variables:
    """The mode for a token that the user has named, which earlier versions of Ray need too."""
    has_token = os.environ.get("RAY_AUTH_TOKEN") or os.environ.get("RAY_AUTH_TOKEN_PATH")
    return {"RAY_AUTH_MODE": os.environ.get("RAY_AUTH_MODE", "token")} if has_token else {}


@contextmanager
def _driver_settings(token_file: Path | None, on_loopback: bool) -> Iterator[None]:
    """Make Ray use this token, or else the user's, and stay on loopback if that is asked.

    Variables alone are not enough. Ray reads them only once, and may have been imported already.
    """
    token = loopback.token_variables(token_file) if token_file else _users_token_variables()
    constants, read_token_again = _private_parts_of_ray()
    networked = constants.ENABLE_RAY_CLUSTER
    try:
        with loopback.environment({**_QUIET_DRIVER, **token}):
            read_token_again()
            constants.ENABLE_RAY_CLUSTER = networked and not on_loopback
            yield
    finally:
        constants.ENABLE_RAY_CLUSTER = networked
        read_token_again()


def _private_parts_of_ray() -> tuple[Any, Callable[[], None]]:
    """Ray's module of constants, and a function that makes Ray read its token again.

    These are all the private parts that we use. Without them it would listen beyond loopback.
    """
    with loopback.environment(_QUIET_DRIVER):
        import ray
    try:
        constants = import_module("ray._private.ray_constants")
        core = import_module("ray._raylet")
        read_configuration = core.Config.initialize
        forget_token = core.AuthenticationTokenLoader.instance().reset_cache
        _ = constants.ENABLE_RAY_CLUSTER  # must exist too
    except (ImportError, AttributeError) as error:
        raise JccError(
            f"This jcc-dist does not work with Ray {ray.__version__} ({error}). Upgrade jcc-dist, "
            f"or install Ray {TESTED_RAY}."
        ) from error

    def read_token_again() -> None:
        read_configuration("")
        forget_token()

    return constants, read_token_again


@contextmanager
def _joined(address: str) -> Iterator[None]:
    """Be a driver of the cluster at this address, with Ray's own log silenced."""
    import ray

    rays_logger = logging.getLogger("ray")
    level = rays_logger.level
    try:
        with _keeping_handlers():
            try:
                ray.init(address, logging_level=logging.CRITICAL, log_to_driver=False)
            except (ConnectionError, RuntimeError, ValueError, ray.exceptions.RayError) as error:
                raise _explained(address, error) from error
        yield
    finally:
        with _keeping_handlers():
            ray.shutdown()
        rays_logger.setLevel(level)


@contextmanager
def _keeping_handlers() -> Iterator[None]:
    """Undo Ray's changes to the hook for uncaught exceptions, and to the handler of SIGTERM.

    A submitted job learns through its own handler that it has been cancelled.
    """
    handler = signal.getsignal(signal.SIGTERM)
    hook = sys.excepthook
    try:
        yield
    finally:
        sys.excepthook = hook
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)


def _explained(address: str, error: Exception) -> JccError:
    """An error of ray.init, as a message that says what to do."""
    from ray.exceptions import AuthenticationError

    reason = str(error.__cause__ or error).strip()
    if isinstance(error, AuthenticationError):
        # Ray answers a missing token and an unwanted one alike.
        return JccError(
            f"The cluster at {address} wants its token, or else has authentication off. "
            f"{TOKEN_ADVICE} If it has none, set RAY_AUTH_MODE=disabled."
        )
    if "Version mismatch" in reason:
        return JccError(f"{reason}\nInstall the cluster's versions here, or use jcc submit.")
    return JccError(
        f"Cannot join the cluster at {address}: {reason}\n--ray works on a machine that is a node "
        "of the cluster. From any other, use jcc submit."
    )
