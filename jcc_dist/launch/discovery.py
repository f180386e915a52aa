"""Finds the clusters that `jcc cluster up` has started, and the user's token for any other."""

import json
import os
import socket
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from jcc_dist.errors import InputError
from jcc_dist.launch import loopback
from jcc_dist.launch.ray_node import PREFIX, temp_folder
from jcc_dist.processes import ProcessId
from jcc_dist.runs.folder import Folder, home


@dataclass(frozen=True)
class LocalCluster:
    """What `jcc cluster up` started on this machine."""

    address: str | None  # the URL that takes jobs; a worker has none
    ray_address: str  # the head's host and port
    tracking_uri: str | None
    token_file: str
    supervisors: dict[str, ProcessId]  # of "ray" and "mlflow"

    def save(self) -> None:
        """In JCC_HOME for `down`, and beside the token, where it is found from any folder."""
        for file in (record_file(), Path(self.token_file).with_name("cluster.json")):
            Folder.at(file.parent).write_json(file.name, asdict(self))

    @classmethod
    def read(cls, file: Path) -> "LocalCluster | None":
        try:
            record = json.loads(file.read_text())
            # A cluster that an earlier release started must still be found, and stopped.
            listed = record.pop("keepers", None) or record.pop("supervisors")
            supervisors = {name: ProcessId(**each) for name, each in listed.items()}
            return cls(**record, supervisors=supervisors)
        except (OSError, ValueError, TypeError, KeyError):
            return None

    @property
    def on_loopback(self) -> bool:
        return self.ray_address.startswith(f"{loopback.LOOPBACK}:")

    def runs(self, server: str) -> bool:
        return server in self.supervisors and self.supervisors[server].alive()


def record_file() -> Path:
    """Several machines may share one JCC_HOME."""
    return home() / ".cluster" / f"{socket.gethostname()}.json"


def find_cluster(address: str) -> LocalCluster | None:
    """The running cluster of ours that has this address, in either of its forms.

    The address "auto" means the one that was started for this JCC_HOME.
    """
    wanted = address.rstrip("/").replace("localhost", loopback.LOOPBACK).removeprefix("http://")
    for file in [record_file()] if address == "auto" else [record_file(), *_records()]:
        if (cluster := LocalCluster.read(file)) and cluster.runs("ray"):
            url = (cluster.address or "").removeprefix("http://")
            if wanted in ("auto", cluster.ray_address, url):
                return cluster
    return None


def _records() -> Iterator[Path]:
    for folder in {*temp_folder().glob(f"{PREFIX}*"), *Path("/tmp").glob(f"{PREFIX}*")}:
        with suppress(OSError):
            if folder.lstat().st_uid == os.getuid():  # anybody can make a folder there
                yield folder / "cluster.json"


def users_token() -> str | None:
    """The token that Ray itself would use."""
    if token := os.environ.get("RAY_AUTH_TOKEN", "").strip():
        return token
    named = os.environ.get("RAY_AUTH_TOKEN_PATH")
    try:
        return Path(named or "~/.ray/auth_token").expanduser().read_text().strip() or None
    except (OSError, UnicodeError, RuntimeError) as error:
        if named:
            raise InputError(f"RAY_AUTH_TOKEN_PATH: {error}. Name the token's file.") from error
        return None
