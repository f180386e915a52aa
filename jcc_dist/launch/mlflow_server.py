"""An MLflow server on loopback, for `jcc ui` and `jcc cluster up`."""

import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

from jcc_dist.errors import JccError
from jcc_dist.launch import loopback, mlflow_uri
from jcc_dist.launch.supervisor import Server
from jcc_dist.runs.folder import home

USUAL_PORT = 5000


class MlflowServer(Server):
    """Serves a database. MLflow asks for no password, so it never listens beyond loopback."""

    def __init__(self, store: str, port: int) -> None:
        self.url = f"http://{loopback.LOOPBACK}:{port}"
        settings = loopback.QUIET_MLFLOW | {
            "MLFLOW_BACKEND_STORE_URI": store,  # may hold a password, so not an argument
            "MLFLOW_TRACKING_URI": store,
        }
        file = mlflow_uri.database_file(store)
        if file and not file.exists():
            _create(file, settings)
        artifacts = (file.parent if file else home()) / "mlflow-artifacts"
        options = [f"--host={loopback.LOOPBACK}", f"--port={port}", "--workers=1"]
        # Artifacts stay plain files, which solves that bypass the server write too.
        options += ["--no-serve-artifacts", f"--default-artifact-root={artifacts.as_uri()}"]
        scratch = Path(tempfile.mkdtemp(prefix="jcc-mlflow-"))
        command = loopback.python("mlflow", "server", *options)
        settings |= {"TMPDIR": str(scratch)}
        super().__init__("MLflow", command, settings, scratch / "mlflow.log", scratch)

    def wait_until_up(self) -> None:
        self.wait_for(self._is_up)

    def _is_up(self) -> bool:
        with (
            suppress(OSError),
            build_opener(ProxyHandler({})).open(f"{self.url}/health", timeout=10),
        ):
            return True
        return False


def _create(file: Path, settings: dict[str, str]) -> None:
    """The way a solve does, since one may be doing so at this moment."""
    command = loopback.python("jcc_dist.tracking.database")
    made = subprocess.run(command, env=loopback.changed(settings), capture_output=True, text=True)
    if made.returncode:
        reason = made.stderr.strip().rpartition("\n")[2]
        raise JccError(f"{file} cannot be made: {reason}. Set JCC_HOME to a folder with room.")
