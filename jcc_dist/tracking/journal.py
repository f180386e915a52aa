"""The journal: a run's records for MLflow, kept in its folder so that they can be sent later.

Steps and branches are stored by key, so a resumed run that records them again adds nothing.
"""

import json
import math
import time
import uuid
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from jcc_dist.launch import mlflow_uri
from jcc_dist.runs.folder import Folder
from jcc_dist.runs.names import HEADER, JOURNAL, RECEIPT


@dataclass
class Journal:
    """The content of tracking.json. Times are in seconds, as from time.time()."""

    name: str
    uri: str  # of the MLflow store, without credentials
    experiment: str  # its name
    parameters: dict[str, str]
    group: str | None = None  # the heading under which MLflow's table lists the run
    key: str = field(default_factory=lambda: uuid.uuid4().hex)  # finds the run in MLflow
    started: float = field(default_factory=time.time)
    steps: dict[str, Any] = field(default_factory=dict)  # step: time, metrics
    branches: dict[str, Any] = field(default_factory=dict)  # name: parameters, metrics, times
    status: str = "RUNNING"  # or MLflow's SCHEDULED, FINISHED, FAILED or KILLED
    ended: float | None = None
    error: str | None = None
    summary: dict[str, float] = field(default_factory=dict)
    experiment_id: str | None = None  # overrules the name, if the store has it

    @classmethod
    def read(cls, folder: Folder) -> "Journal | None":
        """The run's journal, or None if it is missing or damaged."""
        try:
            return cls(**folder.read_json(JOURNAL))
        except (FileNotFoundError, NotADirectoryError, ValueError, TypeError):
            return None

    def write(self, folder: Folder) -> None:
        """Store it in the run's folder."""
        folder.write(JOURNAL, json.dumps(vars(self)).encode())

    def end(self, status: str, error: str | None = None) -> None:
        """Note that the run has ended now, with this status."""
        self.status = status
        self.ended = time.time()
        self.error = error

    def reopen(self) -> None:
        """Note that the run is at work again."""
        self.status = "RUNNING"
        self.ended = None
        self.error = None

    def address(self) -> dict[str, Any]:
        """The fields that say where the run's record is."""
        return {name: getattr(self, name) for name in ("uri", "experiment", "experiment_id", "key")}


def new_journal(name: str, parameters: dict[str, str], group: str) -> Journal:
    """A journal for the MLflow and the experiment that the user has chosen."""
    return Journal(
        name=name,
        uri=mlflow_uri.without_credentials(mlflow_uri.current_uri()),
        experiment=mlflow_uri.experiment_name(),
        experiment_id=mlflow_uri.experiment_id(),
        parameters=parameters,
        group=group,
    )


def open_journal(folder: Folder, name: str | None, parameters: dict[str, str]) -> Journal:
    """A new journal, or that of a run which was queued or stopped, with the status RUNNING.

    A run stays with its MLflow, unless the user names another or its database is gone.
    """
    header = header_of(folder)
    name = name or str(header.get("name", "run"))
    fresh = new_journal(header.get("title", name), parameters, header.get("group", name[:200]))
    journal = Journal.read(folder)
    if journal is None:
        return fresh
    database = mlflow_uri.database_file(journal.uri)
    database_is_gone = database is not None and not database.exists()
    if fresh.uri != journal.uri and (mlflow_uri.chosen_uri() or database_is_gone):
        journal.uri = fresh.uri
        journal.experiment_id = fresh.experiment_id
        folder.remove(RECEIPT)
    journal.parameters = parameters | journal.parameters  # MLflow refuses a second value
    journal.reopen()
    return journal


def header_of(folder: Folder) -> dict[str, Any]:
    """The content of run.json, or nothing if it is missing or damaged."""
    try:
        return dict(folder.read_json(HEADER))
    except (FileNotFoundError, NotADirectoryError, ValueError, TypeError):
        return {}


def as_parameters(values: Mapping[str, Any]) -> dict[str, str]:
    """The values of a nested mapping as text, by dotted key. None is left out."""
    return {key: str(value) for key, value in _flattened(values) if value is not None}


def as_metrics(values: Mapping[str, Any]) -> dict[str, float]:
    """The finite numbers of a nested mapping, by dotted key."""
    return {
        key: float(value)
        for key, value in _flattened(values)
        if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    }


def _flattened(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in values.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
