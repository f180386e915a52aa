"""The program that downloads a run from MLflow for remote_run.py. It prints why, if it fails.

Its arguments are the run's id in MLflow, and the empty folder for its files.
"""

import os
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Run
from mlflow.exceptions import MlflowException
from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

from jcc_dist.errors import InputError, JccError
from jcc_dist.launch import mlflow_uri
from jcc_dist.tracking import tags
from jcc_dist.tracking.copy_names import COPY, FIGURES, file_name
from jcc_dist.tracking.database import open_client
from jcc_dist.tracking.delivery import reason_for

_PENDING_TIMEOUT = 60.0  # seconds for the upload of a run that has just finished
_THREADS = 8  # as most files are small, and each takes a round trip


def download(uri: str, run_id: str, folder: Path) -> None:
    """Write the files of the run's copy, and its figures, into the folder."""
    run = _whole_record(open_client(uri), run_id)
    repository = get_artifact_repository(run.info.artifact_uri, tracking_uri=uri)
    artifacts = [*_files_under(repository, COPY), *_files_under(repository, FIGURES)]
    names = [_checked(file_name(each.removeprefix(f"{COPY}/"))) for each in artifacts]

    def fetch(artifact: str, name: str) -> None:
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.move(repository.download_artifacts(artifact, scratch), folder / name)

    with ThreadPoolExecutor(_THREADS) as threads:
        list(threads.map(fetch, artifacts, names))


def _whole_record(client: MlflowClient, run_id: str) -> Run:
    """The record, once it has the run's copy. Raises JccError if it will not get one."""
    deadline = time.monotonic() + _PENDING_TIMEOUT
    run = client.get_run(run_id)
    while run.data.tags.get(tags.COPY) == tags.PENDING and time.monotonic() < deadline:
        time.sleep(0.2)
        run = client.get_run(run_id)
    labels = run.data.tags
    copy = labels.get(tags.COPY, f"{tags.NONE}an earlier release has recorded it.")
    if run.info.lifecycle_stage == "deleted":
        raise InputError("it has been deleted.")
    if tags.STUDY in labels:
        raise InputError("it is a study. Give the id of one of the runs under it.")
    if tags.RUN not in labels:
        raise InputError("it is not a run of jcc-dist.")
    if run.info.status != "FINISHED":
        raise JccError(f"it is not complete ({run.info.status}). {labels.get(tags.ERROR, '')}")
    if copy == tags.PENDING:
        raise JccError(
            "it is still being uploaded. `jcc runs`, where it was solved, finishes that."
        )
    if copy.startswith(tags.NONE):
        reason = copy.removeprefix(tags.NONE)
        raise JccError(f"it has no copy there, as {reason} Its folder is {labels[tags.RUN]}.")
    return run


def _files_under(repository: Any, folder: str) -> Iterator[str]:
    for entry in repository.list_artifacts(folder):
        if entry.is_dir:
            yield from _files_under(repository, _checked(entry.path))
        else:
            yield _checked(entry.path)


def _checked(name: str) -> str:
    """The name, if it stays within any folder that it is joined to."""
    if {"", ".", ".."} & set(name.split("/")):
        raise JccError(f"it has an artifact named {name[:100]!r}, which no run can have.")
    return name


def _explained(error: Exception, uri: str) -> JccError:
    if isinstance(error, JccError):
        return error
    code = error.error_code if isinstance(error, MlflowException) else None
    if code == "RESOURCE_DOES_NOT_EXIST" and "run" in str(error).lower():
        return InputError("there is no such run. Check the id, and MLFLOW_TRACKING_URI.")
    if code in ("UNAUTHENTICATED", "PERMISSION_DENIED"):
        return JccError("it refuses you. Set MLFLOW_TRACKING_TOKEN to the cluster's token.")
    return JccError(reason_for(error, mlflow_uri.without_credentials(uri)))


def _main(run_id: str, folder: str) -> None:
    uri = mlflow_uri.current_uri()
    try:
        download(uri, run_id, Path(folder))
    except Exception as error:  # each store has errors of its own
        failure = _explained(error, uri)
        print(str(failure).strip(), flush=True)
        os._exit(failure.exit_status)
    os._exit(0)  # unloading MLflow is slow


if __name__ == "__main__":
    _main(*sys.argv[1:])
