"""Deletes a record from MLflow, with its files. This module imports MLflow."""

import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Run
from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

from jcc_dist.launch import mlflow_uri
from jcc_dist.tracking import tags
from jcc_dist.tracking.artifacts import local_folder
from jcc_dist.tracking.copy_names import downloaded
from jcc_dist.tracking.database import find_experiment, open_client
from jcc_dist.tracking.finding import models_of, runs_tagged


def delete_record(order: Mapping[str, Any]) -> Iterator[str]:
    """Carry out an order of `delete_records`, and yield a sentence on each thing that is kept.

    If this is cut off, it can be repeated.
    """
    uri = mlflow_uri.with_credentials(order["uri"])
    database = mlflow_uri.database_file(uri)
    if database and not database.exists():
        return
    client = open_client(uri)
    experiment = find_experiment(client, order["experiment"], order["experiment_id"])
    if experiment is None:
        return
    experiment_id = experiment.experiment_id
    for run in runs_tagged(client, experiment_id, tags.KEY, order["key"], deleted_too=True):
        original = run.data.tags.get(tags.RUN) or run.data.tags.get(tags.STUDY, order["folder"])
        # A database on this machine records this machine's runs, so one that is gone was moved.
        was_moved = database is not None and "://" not in original and not Path(original).exists()
        if os.path.realpath(original) != os.path.realpath(order["folder"]) and not was_moved:
            yield f"MLflow keeps its record of {original}, of which {order['folder']} is a copy."
            continue
        yield from _delete_models(client, uri, run)
        _delete_files(uri, run.info.artifact_uri)
        if run.info.run_id.isalnum():
            shutil.rmtree(downloaded(run.info.run_id), ignore_errors=True)
        # Earlier releases recorded branches as child runs. A study's jobs have keys of their own.
        children = runs_tagged(client, experiment_id, tags.PARENT, run.info.run_id)
        branches = [child for child in children if tags.KEY not in child.data.tags]
        for each in [*branches, run]:
            if each.info.lifecycle_stage != "deleted":
                client.delete_run(each.info.run_id)


def _delete_models(client: MlflowClient, uri: str, run: Run) -> Iterator[str]:
    """Delete the run's models, unless the registry needs them."""
    models = models_of(client, run) or []
    versions = client.search_model_versions(f"run_id = '{run.info.run_id}'") if models else []
    if versions:
        names = ", ".join(f"models:/{each.name}/{each.version}" for each in versions)
        yield f'MLflow keeps the controller of "{run.info.run_name}", as it is registered: {names}.'
        return
    for model in models:
        _delete_files(uri, model.artifact_location)
        client.delete_logged_model(model.model_id)


def _delete_files(uri: str, location: str) -> None:
    """Delete a record's artifacts, which MLflow itself would leave until `mlflow gc`."""
    get_artifact_repository(location, tracking_uri=uri).delete_artifacts()
    folder = local_folder(location)
    if folder:
        with suppress(OSError):
            folder.parent.rmdir()  # which is named after the record, and is now empty
