"""Finds the clusters that `jcc cluster up` has started, and the user's token for other ones."""

import json
import os
import secrets
import socket
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from jcc_dist.errors import InputError, JccError
from jcc_dist.launch import loopback
from jcc_dist.launch.ray_node import FOLDER_PREFIX, temp_folder
from jcc_dist.processes import ProcessId
from jcc_dist.runs.folder import Folder, home


@dataclass(frozen=True)
class LocalCluster:
    """What `jcc cluster up` started on this machine."""

    address: str | None  # the URL that takes jobs, or None if this machine is a worker
    ray_address: str  # the head's host and port
    tracking_uri: str | None
    token_file: str
    supervisors: dict[str, ProcessId]  # the processes that run the servers "ray" and "mlflow"
    scratch: str = ""  # the node's temporary folder

    def save(self) -> None:
        """Write this record in JCC_HOME, and in the node's folder, where any JCC_HOME finds it."""
        for file in (record_file(), Path(self.scratch, "cluster.json")):
            Folder.at(file.parent).write_json(file.name, asdict(self))

    @classmethod
    def read(cls, file: Path) -> "LocalCluster | None":
        """The record in that file, or None if it is missing or damaged."""
        try:
            record = json.loads(file.read_text())
            # An earlier release wrote "keepers". Its clusters must still be found, and stopped.
            listed = record.pop("keepers", None) or record.pop("supervisors")
            supervisors = {name: ProcessId(**each) for name, each in listed.items()}
            record.setdefault("scratch", str(Path(record["token_file"]).parent))
            return cls(**record, supervisors=supervisors)
        except (OSError, ValueError, TypeError, KeyError):
            return None

    @property
    def on_loopback(self) -> bool:
        """Whether only this machine can reach the cluster."""
        return self.ray_address.startswith(f"{loopback.LOOPBACK}:")

    def is_running(self, server: str) -> bool:
        """Whether the server "ray" or "mlflow" is still alive."""
        return server in self.supervisors and self.supervisors[server].alive()


def record_file() -> Path:
    """The file in JCC_HOME that describes this machine's node. Machines may share a JCC_HOME."""
    return home() / ".cluster" / f"{socket.gethostname()}.json"


def find_cluster(address: str) -> LocalCluster | None:
    """The running cluster from `jcc cluster up` that has this HOST:PORT or URL, if any.

    The address "auto" means the one that was started for this JCC_HOME.
    """
    wanted = address.rstrip("/").replace("localhost", loopback.LOOPBACK).removeprefix("http://")
    files = [record_file()]
    if address != "auto":
        files += _records_of_nodes()
    for file in files:
        cluster = LocalCluster.read(file)
        if cluster and cluster.is_running("ray"):
            url = (cluster.address or "").removeprefix("http://")
            if wanted in ("auto", cluster.ray_address, url):
                return cluster
    return None


def _records_of_nodes() -> Iterator[Path]:
    """The record files of all this user's nodes on this machine."""
    for folder in {
        *temp_folder().glob(f"{FOLDER_PREFIX}*"),
        *Path("/tmp").glob(f"{FOLDER_PREFIX}*"),
    }:
        with suppress(OSError):
            if folder.lstat().st_uid == os.getuid():  # anybody can make a folder there
                yield folder / "cluster.json"


def generated_token_file() -> Path:
    """The file with this JCC_HOME's own token, made on first use. Only this user can read it."""
    file = home() / ".cluster" / "token"
    try:
        if not (file.exists() and file.read_text().strip()):
            file.touch(0o600)
            file.write_text(secrets.token_hex(32))
    except OSError as error:
        raise JccError(f"{file}: {error.strerror}. Remove it, or set another JCC_HOME.") from error
    return file


def users_token() -> str | None:
    """The token that Ray itself would use: from its two variables, or else its usual file."""
    if token := os.environ.get("RAY_AUTH_TOKEN", "").strip():
        return token
    named = os.environ.get("RAY_AUTH_TOKEN_PATH")
    try:
        return Path(named or "~/.ray/auth_token").expanduser().read_text().strip() or None
    except (OSError, UnicodeError, RuntimeError) as error:
        if named:
            raise InputError(f"RAY_AUTH_TOKEN_PATH: {error}. Name the token's file.") from error
        return None
