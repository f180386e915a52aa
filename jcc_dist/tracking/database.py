"""Opens an experiment in MLflow, and first creates the database if it is a SQLite file.

This module imports MLflow and changes the working folder, so only our own processes import it.
Run as a program, it prepares the store in MLFLOW_TRACKING_URI for a server that is to start.
"""

import glob
import logging
import os
import uuid
from contextlib import chdir, nullcontext
from pathlib import Path
from typing import Any

import sqlalchemy
from mlflow import MlflowClient
from mlflow.entities import Experiment
from mlflow.exceptions import MlflowException

from jcc_dist.launch.mlflow_uri import (
    artifacts_folder,
    database_file,
    experiment_name,
    is_server,
    sqlite_uri,
)
from jcc_dist.runs.file_lock import lock_file

# Tells the UI that these are training runs, and not traces of a language model.
_EXPERIMENT_TAGS = {"mlflow.experimentKind": "custom_model_development"}
_CREATION_TIMEOUT = 120  # seconds for another process to create the database; it needs a few


def open_experiment(
    uri: str, name: str, experiment_id: str | None = None
) -> tuple[MlflowClient, str]:
    """A client, and the id of the experiment, which is restored if it was deleted.

    The experiment with the given id is used if the store has it. Otherwise the one with this name
    is used, and created if need be.
    """
    file = database_file(uri)
    if file and not file.exists():
        _create_database(file)
    client = open_client(uri)
    experiment = find_experiment(client, name, experiment_id)
    experiment = experiment or _create_experiment(client, uri, name)
    if experiment.lifecycle_stage == "deleted":
        client.restore_experiment(experiment.experiment_id)
    return client, experiment.experiment_id


def find_experiment(
    client: MlflowClient, name: str, experiment_id: str | None
) -> Experiment | None:
    """The experiment with this id if the store has it, and otherwise any with this name."""
    return _experiment_by_id(client, experiment_id) or client.get_experiment_by_name(name)


def warm_up(uri: str) -> None:
    """Do the slow part of opening a SQLite store. This creates nothing, as there may be no run."""
    file = database_file(uri)
    if file and file.exists():
        open_client(uri).get_experiment_by_name(experiment_name())


def open_client(uri: str) -> MlflowClient:
    """A client. It is opened from the database's folder, as older versions make `mlruns` there."""
    file = database_file(uri)
    with chdir(file.parent) if file else nullcontext():
        return MlflowClient(uri)


def _experiment_by_id(client: MlflowClient, experiment_id: str | None) -> Experiment | None:
    try:
        return client.get_experiment(experiment_id) if experiment_id else None
    except MlflowException as error:
        if error.error_code in ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE"):
            return None
        raise


def _create_experiment(client: MlflowClient, uri: str, name: str) -> Experiment:
    # Left to itself, a database would put artifacts in whichever folder is current.
    artifacts = None if is_server(uri) else artifacts_folder(uri).as_uri()
    try:
        return client.get_experiment(client.create_experiment(name, artifacts, _EXPERIMENT_TAGS))
    except MlflowException:
        created_meanwhile = client.get_experiment_by_name(name)
        if created_meanwhile is None:
            raise
        return created_meanwhile


def _create_database(file: Path) -> None:
    """Create the file, or wait for the process that is doing so."""
    file.parent.mkdir(parents=True, exist_ok=True)
    lock_path = file.with_name(f".{file.name}.lock")
    lock = lock_file(lock_path, timeout=_CREATION_TIMEOUT)
    if lock is None:
        raise TimeoutError(f"another process is still making {file}")
    with lock:
        if not file.exists():
            _create_atomically(file)
        lock_path.unlink()


def _create_atomically(file: Path) -> None:
    """Create it under another name, as MLflow cannot open a database whose creation was cut off."""
    for abandoned in file.parent.glob(glob.escape(f".{file.name}.draft") + "*"):
        abandoned.unlink()
    # MLflow remembers each URI that it has opened, so a second attempt needs a new name.
    draft = file.with_name(f".{file.name}.draft-{uuid.uuid4().hex}")
    sqlalchemy.event.listen(sqlalchemy.Engine, "connect", _skip_disk_flushes)
    try:
        open_client(sqlite_uri(draft))  # creates the tables
    finally:
        sqlalchemy.event.remove(sqlalchemy.Engine, "connect", _skip_disk_flushes)
    with draft.open("rb") as created:
        os.fsync(created.fileno())
    draft.replace(file)


def _skip_disk_flushes(connection: Any, _: Any) -> None:
    """Keep each of MLflow's hundreds of changes to the schema from waiting for the disk."""
    connection.executescript("PRAGMA synchronous = OFF; PRAGMA journal_mode = MEMORY")


if __name__ == "__main__":
    logging.disable(logging.INFO)
    open_experiment(os.environ["MLFLOW_TRACKING_URI"], experiment_name())
