"""Logs a run's controller as a model. This module imports MLflow."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import mlflow
from mlflow import MlflowClient
from mlflow.entities import LoggedModel, LoggedModelOutput, LoggedModelStatus, Metric, Run

from jcc_dist.errors import JccError
from jcc_dist.tracking import tags
from jcc_dist.tracking.artifacts import write_files
from jcc_dist.tracking.finding import models_of
from jcc_dist.tracking.model_files import MAX_POLICY_BYTES, Provenance, exported_module, model_files

NAME = "controller"  # as in runs:/ID/controller
_CERTIFICATE_METRICS = ("alpha", "simulated.", "proved.")


def log_model(
    client: MlflowClient, run: Run, about: Provenance, metrics: Sequence[Metric], module: str | None
) -> str:
    """Log the model, or finish one that was cut off. Returns the value of the run's tag for it.

    `metrics` are those of the run's summary. `module` is its `.py` export, if that has been made.
    """
    models = models_of(client, run)
    if models is None:
        return f"{tags.NONE}this server is older than MLflow 3."
    try:
        module = module or exported_module(about.folder, MAX_POLICY_BYTES)
    except JccError as error:
        return tags.NONE + str(error)
    begun = [model for model in models if model.name == NAME]
    model = begun[0] if begun else _create(client, run, about)
    if model.status != LoggedModelStatus.READY:
        _send_files(client, model, module, about)
        _link(client, run, model, metrics)
        client.finalize_logged_model(model.model_id, "READY")
    return f"models:/{model.model_id}"


def _create(client: MlflowClient, run: Run, about: Provenance) -> LoggedModel:
    labels = {
        tags.RUN: about.folder.url,
        tags.USER: about.owner,
        tags.OWNER: about.owner,
        tags.SOURCE: "jcc",
        **tags.of_warnings(about.summary.get("warnings", [])),
    }
    claim = {key: about.summary.get(key) for key in ("objective", "alpha", "guarantee")}
    return client.create_logged_model(
        run.info.experiment_id,
        NAME,
        source_run_id=run.info.run_id,
        tags={key: tags.shortened(text) for key, text in labels.items() if text},
        params={key: str(value) for key, value in claim.items() if value is not None},
    )


def _send_files(client: MlflowClient, model: LoggedModel, module: str, about: Provenance) -> None:
    identity = {
        "artifact_path": NAME,
        "mlflow_version": mlflow.__version__,
        "model_id": model.model_id,
        "model_uuid": model.model_id,
        "run_id": str(model.source_run_id),
    }
    with tempfile.TemporaryDirectory(prefix="jcc-model-") as scratch:
        write_files(Path(scratch), model_files(module, about, identity))
        client.log_model_artifacts(model.model_id, scratch)


def _link(client: MlflowClient, run: Run, model: LoggedModel, metrics: Sequence[Metric]) -> None:
    """Show the model on the run's page, and the certificate on the model's."""
    outputs = run.outputs.model_outputs if run.outputs else []
    if model.model_id not in [output.model_id for output in outputs]:
        client.log_outputs(run.info.run_id, [LoggedModelOutput(model.model_id, step=0)])
    # The run has these very points already, so they add nothing to it.
    certificate = [
        Metric(each.key, each.value, each.timestamp, each.step, model_id=model.model_id)
        for each in metrics
        if each.key.startswith(_CERTIFICATE_METRICS)
    ]
    client.log_batch(run.info.run_id, metrics=certificate)
