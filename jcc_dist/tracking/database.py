"""Opens MLflow's store, and makes it first if it is a SQLite file. Imports MLflow."""

import logging
import os
from contextlib import chdir, nullcontext
from pathlib import Path

from mlflow import MlflowClient
from mlflow.exceptions import MlflowException

from jcc_dist.launch.mlflow_uri import database_file, experiment_name, is_server, sqlite_uri
from jcc_dist.runs.file_lock import lock_file
from jcc_dist.runs.folder import home

# Tells the UI that these are training runs, and not traces of a language model.
_KIND = {"mlflow.experimentKind": "custom_model_development"}


def open_experiment(uri: str, name: str) -> tuple[MlflowClient, str]:
    """A client, and the id of the experiment, which is made or restored if need be."""
    file = database_file(uri)
    if file and not file.exists():
        _create(file)
    client = _client(uri)
    if not (experiment := client.get_experiment_by_name(name)):
        # Left to itself, a database would put artifacts in whichever folder is current.
        beside = (file.parent if file else home()) / "mlflow-artifacts"
        artifacts = None if is_server(uri) else beside.as_uri()
        try:
            return client, client.create_experiment(name, artifacts, _KIND)
        except MlflowException:
            if not (experiment := client.get_experiment_by_name(name)):  # else another was first
                raise
    if experiment.lifecycle_stage == "deleted":
        client.restore_experiment(experiment.experiment_id)
    return client, experiment.experiment_id


def warm_up(uri: str) -> None:
    """Do the slow part of opening a SQLite store, but make nothing: there may be no run."""
    if (file := database_file(uri)) and file.exists():
        _client(uri).get_experiment_by_name(experiment_name())


def _client(uri: str) -> MlflowClient:
    """Older versions of MLflow make a folder `mlruns` wherever a database is opened from."""
    file = database_file(uri)
    with chdir(file.parent) if file else nullcontext():
        return MlflowClient(uri)


def _create(file: Path) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    lock = file.with_name(f".{file.name}.lock")
    if not (held := lock_file(lock, patience=120)):
        raise TimeoutError(f"another process is still making {file}")
    with held:
        if not file.exists():
            try:
                _create_at_once(file)
            except (ImportError, TypeError):  # this MLflow has changed the private function
                _client(sqlite_uri(file))
        lock.unlink()


def _create_at_once(file: Path) -> None:
    """Under another name, as MLflow cannot open a database whose making was cut short."""
    import sqlalchemy
    from mlflow.store.db.utils import _initialize_tables

    draft = file.with_name(f".{file.name}.draft")
    draft.unlink(missing_ok=True)
    engine = sqlalchemy.create_engine(sqlite_uri(draft))
    # Hundreds of migrations would each wait for the disk.
    hurry = "PRAGMA synchronous = OFF; PRAGMA journal_mode = MEMORY"
    sqlalchemy.event.listen(engine, "connect", lambda db, _: db.executescript(hurry))
    _initialize_tables(engine)
    engine.dispose()
    with draft.open("rb") as made:
        os.fsync(made.fileno())
    draft.replace(file)


if __name__ == "__main__":  # before a server starts on the store
    logging.disable(logging.INFO)
    open_experiment(os.environ["MLFLOW_TRACKING_URI"], experiment_name())
