"""An MLflow server, for `jcc ui` and `jcc cluster up`."""

import json
import os
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

from jcc_dist.errors import JccError
from jcc_dist.launch import loopback, mlflow_app, mlflow_uri
from jcc_dist.launch.loopback import LOOPBACK
from jcc_dist.launch.supervisor import Server

MLFLOW_PORT = 5000  # MLflow's default
_APP = "jcc"


class MlflowServer(Server):
    """Serves the database at the URI `store` and its artifacts, to this machine at loopback.

    With another `host` it listens there too, on the same port, and asks other machines for the
    token in `token_file`. `url` is the address to tell users.
    """

    def __init__(
        self, store: str, port: int, host: str = LOOPBACK, token_file: str | Path | None = None
    ) -> None:
        if host != LOOPBACK and token_file is None:
            raise ValueError(f"MLflow cannot listen on {host} without a token")
        self.url = f"http://{host}:{port}"
        self._health_url = f"http://{LOOPBACK}:{port}/health"
        settings = loopback.QUIET_MLFLOW | {
            "MLFLOW_BACKEND_STORE_URI": store,  # may hold a password, so not an argument
            "MLFLOW_TRACKING_URI": store,
        }
        file = mlflow_uri.database_file(store)
        if file and not file.exists():
            _create_database(file, settings)
        artifacts = mlflow_uri.artifacts_folder(store)
        # Artifacts stay plain files, which solves that bypass the server write too.
        command = loopback.python_command(
            "mlflow",
            "server",
            f"--host={LOOPBACK}",
            f"--port={port}",
            "--workers=1",
            f"--app-name={_APP}",
            "--serve-artifacts",
            f"--default-artifact-root={artifacts.as_uri()}",
            f"--artifacts-destination={artifacts.as_uri()}",
        )
        scratch = Path(tempfile.mkdtemp(prefix="jcc-mlflow-"))
        wanted = mlflow_app.Settings(str(artifacts), host, port, str(token_file or ""))
        paths = [str(_register_app(scratch)), os.environ.get("PYTHONPATH")]
        settings |= {
            "TMPDIR": str(scratch),
            "PYTHONPATH": os.pathsep.join(filter(None, paths)),
            mlflow_app.SETTINGS_VARIABLE: json.dumps(wanted),
        }
        super().__init__("MLflow", command, settings, log=scratch / "mlflow.log", scratch=scratch)

    def wait_until_up(self) -> None:
        """Wait until the server answers. Raises JccError if it ends first."""
        self.wait_for(self._is_up)

    def _is_up(self) -> bool:
        without_proxy = build_opener(ProxyHandler({}))
        with suppress(OSError), without_proxy.open(self._health_url, timeout=10):
            return True
        return False


def _register_app(scratch: Path) -> Path:
    """Declare mlflow_app.py as a plugin for this server alone. Returns the folder for its path."""
    metadata = scratch / "plugin" / "jcc_mlflow_app-1.dist-info"
    metadata.mkdir(parents=True)
    (metadata / "METADATA").write_text("Name: jcc-mlflow-app\nVersion: 1\n")
    entry = f"[mlflow.app]\n{_APP} = {mlflow_app.__name__}:{mlflow_app.create_app.__name__}\n"
    (metadata / "entry_points.txt").write_text(entry)
    return metadata.parent


def _create_database(file: Path, settings: dict[str, str]) -> None:
    """Create the database under the lock that solves use, since one may be creating it too."""
    command = loopback.python_command("jcc_dist.tracking.database")
    environment = loopback.child_environment(settings)
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    if result.returncode:
        reason = result.stderr.strip().rpartition("\n")[2]
        raise JccError(f"{file} cannot be made: {reason}. Set JCC_HOME to a folder with room.")
