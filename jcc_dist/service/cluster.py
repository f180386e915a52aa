"""`jcc cluster up` and `down`: a Ray node on this machine and, beside a head, an MLflow server."""

import ipaddress
import logging
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from urllib.parse import urlsplit

from jcc_dist.errors import InputError, JccError
from jcc_dist.launch import loopback
from jcc_dist.launch.connection import TOKEN_ADVICE, own_ip_towards
from jcc_dist.launch.discovery import LocalCluster, record_file, users_token
from jcc_dist.launch.loopback import free_port
from jcc_dist.launch.mlflow_server import MLFLOW_PORT, MlflowServer
from jcc_dist.launch.mlflow_uri import EXPERIMENT_ID, embedded_uri, is_deferred
from jcc_dist.launch.ray_node import JOBS_PORT, RAY_PORT, RayNode, head_options
from jcc_dist.launch.supervisor import Server
from jcc_dist.runs.file_lock import lock_file
from jcc_dist.runs.folder import home
from jcc_dist.tracking.tracker import catch_up

_LOCK_TIMEOUT = 180  # seconds: longer than another command waits for its servers to start

logger = logging.getLogger(__name__)


def up(host: str | None = None, join: str | None = None, cpus: int | None = None) -> LocalCluster:
    """Start a head, at `host` if other machines are to join, or a worker for the head at `join`.

    A cluster that is up already stays as it is, but gets its MLflow back if that has died.
    """
    if host and join:
        raise InputError("--host starts a head and --join a worker. Give only one of them.")
    options = [] if cpus is None else [f"--num-cpus={cpus}"]
    with _command_lock():
        previous = LocalCluster.read(record_file())
        if previous and previous.is_running("ray"):
            if host or join or options:
                raise InputError(
                    f"A node is up already for {home()}. To change it, run jcc cluster down first."
                )
            cluster = _restart_mlflow_if_dead(previous)
        else:
            if previous:
                _stop(previous)
            cluster = _start_worker(join, options) if join else _start_head(host, options, previous)
    if cluster.tracking_uri:
        catch_up()
    return cluster


def down() -> bool:
    """Stop what `up` started for this JCC_HOME, and nothing else. False if nothing was up."""
    if not record_file().exists():
        return False
    with _command_lock():
        cluster = LocalCluster.read(record_file())
        if not (cluster and any(cluster.is_running(server) for server in cluster.supervisors)):
            return False
        _stop(cluster)
        return True


def _stop(cluster: LocalCluster) -> None:
    cluster.supervisors["ray"].stop()
    if cluster.is_running("mlflow"):
        catch_up()  # marks the runs that were just cut short
        cluster.supervisors["mlflow"].stop()


@contextmanager
def _command_lock() -> Iterator[None]:
    """Let only one `up` or `down` at a time work on this JCC_HOME and machine."""
    lock = record_file().with_suffix(".lock")
    try:
        lock.parent.mkdir(parents=True, exist_ok=True)
        held = lock_file(lock, timeout=_LOCK_TIMEOUT)
    except OSError as error:
        raise JccError(f"{home()} cannot be written: {error.strerror}. Set JCC_HOME.") from error
    if not held:
        raise JccError(f"Another jcc cluster command is busy with {home()}. Wait until it ends.")
    with held:
        yield


def _start_head(
    host: str | None, options: list[str], previous: LocalCluster | None
) -> LocalCluster:
    """Start a head and its MLflow server. `previous` is the record of the last cluster here."""
    host = _own_address(host)
    jobs_port = free_port(JOBS_PORT, host)
    options += [*head_options(free_port(RAY_PORT, host)), f"--node-ip-address={host}"]
    options += ["--include-dashboard=true", f"--dashboard-host={host}"]
    options += [f"--dashboard-port={jobs_port}"]
    # Keep MLflow's port if possible, since records that are still to be sent are bound for it.
    previous_port = urlsplit(previous.tracking_uri or "").port if previous else None
    port = free_port(previous_port or MLFLOW_PORT)
    tracking_uri = None if is_deferred(embedded_uri()) else f"http://{loopback.LOOPBACK}:{port}"
    settings: dict[str, str | None] = {"JCC_HOME": str(home())}
    settings |= loopback.LOOPBACK_RAY if host == loopback.LOOPBACK else loopback.NETWORKED_RAY
    if tracking_uri:
        settings["MLFLOW_TRACKING_URI"] = tracking_uri
        settings[EXPERIMENT_ID] = None  # it would be an id in another store
    with ExitStack() as undo:  # stops the servers again unless all of this succeeds
        node = RayNode(options, settings, token=users_token())
        undo.callback(node.stop)
        servers: dict[str, Server] = {"ray": node}
        if tracking_uri:
            mlflow = MlflowServer(embedded_uri(), port)
            servers["mlflow"] = mlflow
            undo.callback(mlflow.stop)
            mlflow.wait_until_up()
        cluster = LocalCluster(
            address=f"http://{host}:{jobs_port}",
            ray_address=node.address(),
            tracking_uri=tracking_uri,
            token_file=str(node.token_file),
            supervisors={name: server.identity for name, server in servers.items()},
        )
        cluster.save()
        undo.pop_all()
    for server in servers.values():
        server.release()
    return cluster


def _restart_mlflow_if_dead(cluster: LocalCluster) -> LocalCluster:
    if not cluster.tracking_uri or cluster.is_running("mlflow"):
        return cluster
    mlflow = MlflowServer(embedded_uri(), urlsplit(cluster.tracking_uri).port or MLFLOW_PORT)
    with ExitStack() as undo:
        undo.callback(mlflow.stop)
        mlflow.wait_until_up()
        cluster = replace(cluster, supervisors=cluster.supervisors | {"mlflow": mlflow.identity})
        cluster.save()
        undo.pop_all()
    mlflow.release()
    return cluster


def _start_worker(head: str, options: list[str]) -> LocalCluster:
    """Start a node that joins the head at this HOST:PORT."""
    if "://" in head:
        raise InputError(f"--join takes the head's HOST:PORT, as its `up` printed, not {head}.")
    token = users_token()
    if not token:
        raise InputError(
            f"--join needs the head's token. {TOKEN_ADVICE} A head that has authentication off is "
            "joined with `ray start --address`."
        )
    own_ip = own_ip_towards(head)
    if ipaddress.ip_address(own_ip).is_loopback:
        raise InputError(
            f"{head} is on loopback. Start the head with --host and its network address, and "
            "join that."
        )
    options += [f"--address={head}", f"--node-ip-address={own_ip}"]
    node = RayNode(options, loopback.NETWORKED_RAY, token)
    with ExitStack() as undo:
        undo.callback(node.stop)
        node.wait_until_joined()
        cluster = LocalCluster(
            address=None,
            ray_address=head,
            tracking_uri=None,
            token_file=str(node.token_file),
            supervisors={"ray": node.identity},
        )
        cluster.save()
        undo.pop_all()
    node.release()
    return cluster


def _own_address(host: str | None) -> str:
    """The IPv4 address for --host. Raises InputError unless this machine can listen on it."""
    try:
        address = ipaddress.ip_address(socket.gethostbyname(host or loopback.LOOPBACK))
        if address.is_unspecified:
            raise OSError("it names no single address")
        free_port(0, str(address))  # raises OSError if the address is another machine's
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"--host {host} cannot be listened on ({error}). Give the IPv4 address at which the "
            "other machines reach this one."
        ) from error
    if address.is_loopback and host not in (None, "localhost", str(address)):
        logger.warning(
            "--host %s stands for %s here, so no other machine can join. For that, give the IPv4 "
            "address at which they reach this one.",
            host,
            address,
        )
    return loopback.LOOPBACK if address.is_loopback else str(address)
