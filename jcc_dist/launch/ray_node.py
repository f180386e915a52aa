"""Starts a Ray node on this machine, as the head of a cluster or as a worker."""

import os
import secrets
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from jcc_dist import machine
from jcc_dist.launch import loopback
from jcc_dist.launch.supervisor import Server

RAY_PORT = 6379  # Ray's default, at which drivers and workers join a head
JOBS_PORT = 8265  # Ray's default for the dashboard, which also takes jobs
FOLDER_PREFIX = "jcc-ray-"
_MAX_TEMP_PATH = 22  # bytes: a socket's path may have 103, and 81 are added to this folder's

# With Ray's own settings, a node behind a dead link is given up only after a minute.
_HEALTH_CHECKS = {"RAY_health_check_period_ms": "1000", "RAY_health_check_timeout_ms": "5000"}
# The system chooses the ports of worker processes, so that nodes can share a machine.
_ANY_PORTS = ["--min-worker-port=0", "--max-worker-port=0"]
_AGENT_PORTS = range(20_000, 30_000)  # below the range from which the system chooses


class RayNode(Server):
    """Runs `ray start` with these options, and keeps its files in a new temporary folder.

    `variables` are added to its environment. If no token is given, it gets a random one.
    """

    def __init__(
        self,
        options: Sequence[str],
        variables: loopback.Variables,
        token: str | None = None,
    ) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix=FOLDER_PREFIX, dir=temp_folder()))
        self.token_file = self.folder / "token"
        self.token_file.touch(0o600)
        self.token_file.write_text(token or secrets.token_hex(32))
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
        settings = {
            **{key: os.environ.get(key, value) for key, value in _HEALTH_CHECKS.items()},
            **loopback.QUIET_RAY,
            **loopback.private_home(self.folder / "home"),
            **loopback.token_variables(self.token_file),
            "PATH": path,  # a submitted job's `python` is ours
            "TMPDIR": str(self.folder),  # the dashboard leaves a folder there
            "RAY_START_HOOK": "jcc_dist.launch.loopback.close_client_port",
            "RAY_ADDRESS": None,
            "RAY_API_SERVER_ADDRESS": None,
            **variables,
        }
        # Given port 0 for its agent, an earlier Ray looks for jobs' logs at the wrong port.
        agent_port = loopback.free_port(secrets.choice(_AGENT_PORTS))
        command = loopback.python_command(
            "ray.scripts.scripts",
            "start",
            "--block",
            f"--temp-dir={self.folder}",
            *_ANY_PORTS,
            f"--num-cpus={machine.cores()}",  # Ray's count ignores affinity; a later option wins
            f"--dashboard-agent-listen-port={agent_port}",
            *options,
        )
        super().__init__("Ray", command, settings, log=self.folder / "ray.log", scratch=self.folder)

    def wait_until_joined(self) -> None:
        """Wait until this worker has joined its head.

        Only the log tells, because earlier versions of Ray keep a worker's files elsewhere.
        """
        self.wait_for(lambda: b"Ray runtime started" in self.log.read_bytes() or None)

    def address(self) -> str:
        """Wait until this head is up, and return its HOST:PORT."""
        file = self.folder / "ray_current_cluster"
        return self.wait_for(lambda: file.read_text().strip() if file.exists() else None)


def head_options(port: int = 0) -> list[str]:
    """The options of `ray start` for a head with no autoscaler. Port 0 means any free port."""
    return ["--head", f"--port={port}", "--no-monitor"]


def temp_folder() -> Path:
    """The system's temporary folder, or /tmp if that path is too long for Ray's sockets."""
    usual = tempfile.gettempdir()
    return Path(usual if len(os.fsencode(usual)) <= _MAX_TEMP_PATH else "/tmp")
