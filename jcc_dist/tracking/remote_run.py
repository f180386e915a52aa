"""Opens a run by its id in MLflow.

Another process downloads it (download.py). The user's own MLflow thus keeps its settings, and
ours sends no telemetry and does not retry for minutes.
"""

import os
import re
import shutil
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

from jcc_dist.errors import InputError, JccError
from jcc_dist.launch import mlflow_uri
from jcc_dist.launch.loopback import QUIET_MLFLOW, child_environment, python_command
from jcc_dist.runs.folder import DamagedError, Folder
from jcc_dist.runs.names import RECEIPT, WITHOUT_VALUES
from jcc_dist.runs.run import Run, load_run
from jcc_dist.tracking.copy_names import downloaded

_FEW_RETRIES = {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2", "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "1"}


def load_remote_run(uri: str) -> Run:
    """The run at "runs:/ID", without its values. It is downloaded once, and kept in JCC_HOME."""
    match = re.fullmatch(r"runs:/+([0-9a-zA-Z]+)(/|/controller)?", uri)
    if not match:
        raise InputError(f"{uri} must be runs:/ID, with the id that MLflow shows for the run.")
    folder = downloaded(match[1])
    if folder.exists():
        with suppress(JccError):
            return load_run(folder)
        shutil.rmtree(folder, ignore_errors=True)  # it is damaged
    store = mlflow_uri.current_uri()
    where = f"{uri} cannot be loaded from MLflow at {mlflow_uri.without_credentials(store)}"
    database = mlflow_uri.database_file(store)
    if database and not database.exists():
        raise InputError(f"{where}: there is no such file. Set MLFLOW_TRACKING_URI to its server.")
    if reason := mlflow_uri.why_unreachable(store):
        raise JccError(f"{where}: {reason}. Check MLFLOW_TRACKING_URI, and that the server is up.")
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent, prefix=".") as scratch:
        draft = Path(scratch, "run")
        _download(store, match[1], draft, where)
        with suppress(OSError):  # another process has been quicker
            draft.rename(folder)
    try:
        return load_run(folder)
    except (DamagedError, InputError) as error:
        shutil.rmtree(folder, ignore_errors=True)
        reason = str(error).replace(f"{folder}{os.sep}", "its ").replace(str(folder), "it")
        raise type(error)(f"{where}: {reason}") from error


def _download(store: str, run_id: str, draft: Path, where: str) -> None:
    """Have download.py fill the folder `draft`. `where` begins the message of any error."""
    settings = {**_FEW_RETRIES, **os.environ, **QUIET_MLFLOW, "MLFLOW_TRACKING_URI": store}
    done = subprocess.run(
        python_command("jcc_dist.tracking.download", run_id, str(draft)),
        env=child_environment(settings),
        capture_output=True,
        text=True,
        errors="replace",
    )
    if done.returncode:
        reason = done.stdout.strip() or done.stderr.strip().rpartition("\n")[2]
        kind = InputError if done.returncode == InputError.exit_status else JccError
        raise kind(f"{where}: {reason}")
    Folder.at(draft).write(WITHOUT_VALUES, b"MLflow holds no value arrays.\n")
    Folder.at(draft).write_json(RECEIPT, {"run_id": run_id})
