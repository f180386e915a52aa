"""Starts a Ray node of our own."""

import os
import secrets
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from jcc_dist.launch import loopback
from jcc_dist.launch.supervisor import Server

RAY_PORT, JOBS_PORT = 6379, 8265  # Ray's usual ones
PREFIX = "jcc-ray-"
_LONGEST_TEMP = 22  # 81 characters are added, and a socket's path may have 103

# With Ray's own settings, a node behind a dead link is given up only after a minute.
_DEFAULTS = {"RAY_health_check_period_ms": "1000", "RAY_health_check_timeout_ms": "5000"}
# Left to the system, so that several nodes can share a machine.
_ANY_PORTS = ["--min-worker-port=0", "--max-worker-port=0"]
_AGENT_PORTS = range(20_000, 30_000)  # below those that the system hands out meanwhile


class Node(Server):
    """`ray start` with these options, its token and all its files in one temporary folder."""

    def __init__(
        self,
        options: Sequence[str],
        changes: loopback.Changes,
        token: str | None = None,
    ) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix=PREFIX, dir=temp_folder()))
        self.token_file = self.folder / "token"
        self.token_file.touch(0o600)
        self.token_file.write_text(token or secrets.token_hex(32))
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
        settings = {
            **{key: os.environ.get(key, value) for key, value in _DEFAULTS.items()},
            **loopback.QUIET_RAY,
            **loopback.with_home(self.folder / "home"),
            **loopback.with_token(self.token_file),
            "PATH": path,  # a submitted job's `python` is ours
            "TMPDIR": str(self.folder),  # the dashboard leaves a folder there
            "RAY_START_HOOK": "jcc_dist.launch.loopback.close_client_port",
            "RAY_ADDRESS": None,
            "RAY_API_SERVER_ADDRESS": None,
            **changes,
        }
        # Given port 0 for its agent, an earlier Ray looks for jobs' logs at the wrong port.
        agent = f"--dashboard-agent-listen-port={loopback.free_port(secrets.choice(_AGENT_PORTS))}"
        start = ["start", "--block", f"--temp-dir={self.folder}", *_ANY_PORTS, agent, *options]
        command = loopback.python("ray.scripts.scripts", *start)
        super().__init__("Ray", command, settings, self.folder / "ray.log", self.folder)

    def wait_until_joined(self) -> None:
        """An earlier Ray keeps a worker's files at the head's path, so only its log tells."""
        self.wait_for(lambda: b"Ray runtime started" in self.log.read_bytes() or None)

    def address(self) -> str:
        """A head's host and port, once it is up."""
        file = self.folder / "ray_current_cluster"
        return self.wait_for(lambda: file.read_text().strip() if file.exists() else None)


def head_options(port: int = 0) -> list[str]:
    return ["--head", f"--port={port}", "--no-monitor"]  # without the autoscaler


def temp_folder() -> Path:
    usual = tempfile.gettempdir()
    return Path(usual if len(os.fsencode(usual)) <= _LONGEST_TEMP else "/tmp")
