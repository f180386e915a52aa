"""What a run has to tell MLflow, kept in the run's folder so that it can be told at any time.

Entries have keys, not places in a sequence, so a resumed run that says them again adds nothing.
"""

import math
import time
import uuid
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from jcc_dist.runs.folder import Folder
from jcc_dist.runs.names import JOURNAL


@dataclass
class Journal:
    name: str
    uri: str  # without credentials
    experiment: str
    parameters: dict[str, str]
    group: str | None = None  # in MLflow's table
    key: str = field(default_factory=lambda: uuid.uuid4().hex)  # finds the run in MLflow
    started: float = field(default_factory=time.time)
    steps: dict[str, Any] = field(default_factory=dict)  # step: time, metrics
    branches: dict[str, Any] = field(default_factory=dict)  # name: parameters, metrics, times
    status: str = "RUNNING"
    ended: float | None = None
    error: str | None = None
    summary: dict[str, float] = field(default_factory=dict)

    @classmethod
    def read(cls, folder: Folder) -> "Journal | None":
        try:
            return cls(**folder.read_json(JOURNAL))
        except (FileNotFoundError, NotADirectoryError, ValueError, TypeError):
            return None


def as_parameters(values: Mapping[str, Any]) -> dict[str, str]:
    return {key: str(value) for key, value in _flat(values) if value is not None}


def as_metrics(values: Mapping[str, Any]) -> dict[str, float]:
    """The finite numbers, by dotted key."""
    return {
        key: float(value)
        for key, value in _flat(values)
        if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    }


def _flat(values: Mapping[str, Any], above: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in values.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{above}{key}.")
        else:
            yield f"{above}{key}", value
