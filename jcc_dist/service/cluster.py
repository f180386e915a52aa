"""`jcc cluster up` and `down`: a Ray node here and, beside a head, MLflow and the queue."""

import ipaddress
import logging
import shutil
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from jcc_dist.errors import InputError, JccError
from jcc_dist.launch import loopback
from jcc_dist.launch.connection import TOKEN_ADVICE, own_ip_towards
from jcc_dist.launch.discovery import LocalCluster, generated_token_file, record_file, users_token
from jcc_dist.launch.loopback import free_port
from jcc_dist.launch.mlflow_server import MLFLOW_PORT, MlflowServer
from jcc_dist.launch.mlflow_uri import EXPERIMENT_ID, embedded_uri, is_deferred
from jcc_dist.launch.ray_node import FOLDER_PREFIX, JOBS_PORT, RAY_PORT, RayNode, head_options
from jcc_dist.launch.supervisor import Server
from jcc_dist.runs.file_lock import lock_file
from jcc_dist.runs.folder import home
from jcc_dist.runs.submission import Submission, submissions_in_home
from jcc_dist.service.head import Head, with_retries
from jcc_dist.tracking.tracker import catch_up

_LOCK_TIMEOUT = 180  # seconds: longer than another command waits for its servers to start

logger = logging.getLogger(__name__)


class Started(NamedTuple):
    """The outcome of `up`."""

    cluster: LocalCluster
    taken_up: list[str]  # the ids of the unfinished jobs that a new head has found


def up(host: str | None = None, join: str | None = None, cpus: int | None = None) -> Started:
    """Start a head, at `host` if other machines are to join, or a worker for the head at `join`.

    A cluster that is up already stays as it is, but gets its MLflow and its queue back if they
    have died.
    """
    if host and join:
        raise InputError("--host starts a head and --join a worker. Give only one of them.")
    options = [] if cpus is None else [f"--num-cpus={cpus}"]
    taken_up = []
    with _command_lock():
        previous = LocalCluster.read(record_file())
        # A worker that is told to join again may have lost its head, so it starts afresh.
        rejoins = previous and previous.address is None and previous.ray_address == join
        if previous and previous.is_running("ray") and not rejoins:
            if host or join or options:
                raise InputError(
                    f"A node is up already for {home()}. To change it, run jcc cluster down first."
                )
            cluster = _restart_mlflow_if_dead(previous)
            _start_queue(cluster.address)
        else:
            if previous:
                _stop(previous)
            if join:
                cluster = _start_worker(join, options)
            else:
                taken_up = list(unfinished_jobs())
                cluster = _start_head(host, options, previous)
    if cluster.tracking_uri:
        catch_up()
    return Started(cluster, taken_up)


def down() -> LocalCluster | None:
    """Stop what `up` started for this JCC_HOME, and nothing else. Returns that, if it was up."""
    if not record_file().exists():
        return None
    with _command_lock():
        cluster = LocalCluster.read(record_file())
        if not (cluster and any(cluster.is_running(server) for server in cluster.supervisors)):
            return None
        _stop(cluster)
        return cluster


def unfinished_jobs() -> dict[str, Submission]:
    """The jobs in JCC_HOME that wait for a head to take them up, by id and in their order."""
    jobs = sorted(submissions_in_home().items(), key=lambda item: item[1].place)
    return {
        job_id: job
        for job_id, job in jobs
        if job.is_unfinished and not (job.is_queued or job.error or job.command == "study")
    }


def _stop(cluster: LocalCluster) -> None:
    cluster.supervisors["ray"].stop()
    if cluster.is_running("mlflow"):
        catch_up()  # marks the runs that were just cut short
        cluster.supervisors["mlflow"].stop()
    scratch = Path(cluster.scratch)
    if scratch.name.startswith(FOLDER_PREFIX):  # a supervisor that was killed has left it
        shutil.rmtree(scratch, ignore_errors=True)


def _start_queue(address: str | None) -> None:
    if address:
        with_retries(Head(address).start_queue)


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
    """Start a head, its MLflow server and its queue.

    The ports of the `previous` cluster here are kept if possible, since workers, users and unsent
    records are bound for them.
    """
    host = _own_address(host)
    jobs_port = JOBS_PORT
    ray_port = RAY_PORT
    mlflow_port = MLFLOW_PORT
    if previous and previous.address:  # it was a head too
        jobs_port = urlsplit(previous.address).port or jobs_port
        ray_port = urlsplit(f"//{previous.ray_address}").port or ray_port
        mlflow_port = urlsplit(previous.tracking_uri or "").port or mlflow_port
    jobs_port = free_port(jobs_port, host)
    ray_port = free_port(ray_port, host)
    mlflow_port = free_port(mlflow_port)
    options += [*head_options(ray_port), f"--node-ip-address={host}"]
    options += ["--include-dashboard=true", f"--dashboard-host={host}"]
    options += [f"--dashboard-port={jobs_port}"]
    tracking_uri = None if is_deferred(embedded_uri()) else f"http://{host}:{mlflow_port}"
    token = users_token()
    kept_token = None if token else generated_token_file()
    settings: dict[str, str | None] = {"JCC_HOME": str(home())}
    settings |= loopback.LOOPBACK_RAY if host == loopback.LOOPBACK else loopback.NETWORKED_RAY
    if tracking_uri:
        settings["MLFLOW_TRACKING_URI"] = tracking_uri
        settings[EXPERIMENT_ID] = None  # it would be an id in another store
    with ExitStack() as undo:  # stops the servers again unless all of this succeeds
        node = RayNode(options, settings, kept_token.read_text().strip() if kept_token else token)
        token_file = kept_token or node.token_file
        undo.callback(node.stop)
        servers: dict[str, Server] = {"ray": node}
        if tracking_uri:
            mlflow = MlflowServer(embedded_uri(), mlflow_port, host, token_file)
            servers["mlflow"] = mlflow
            undo.callback(mlflow.stop)
            mlflow.wait_until_up()
        cluster = LocalCluster(
            address=f"http://{host}:{jobs_port}",
            ray_address=node.address(),
            tracking_uri=tracking_uri,
            token_file=str(token_file),
            supervisors={name: server.identity for name, server in servers.items()},
            scratch=str(node.folder),
        )
        cluster.save()
        _start_queue(cluster.address)
        undo.pop_all()
    for server in servers.values():
        server.release()
    return cluster


def _restart_mlflow_if_dead(cluster: LocalCluster) -> LocalCluster:
    if not cluster.tracking_uri or cluster.is_running("mlflow"):
        return cluster
    url = urlsplit(cluster.tracking_uri)
    token_file = Path(cluster.token_file)
    mlflow = MlflowServer(embedded_uri(), url.port or MLFLOW_PORT, str(url.hostname), token_file)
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
            scratch=str(node.folder),
        )
        cluster.save()
        undo.pop_all()
    node.release(restart=True)  # it exits if its head does, and joins the next one there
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
