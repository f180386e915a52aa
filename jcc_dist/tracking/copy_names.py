"""Which of a run's files MLflow gets so that `load_run` can open it, and under which names."""

import re
from pathlib import Path
from urllib.parse import quote, unquote

from jcc_dist.runs.catalog import read_record
from jcc_dist.runs.folder import Folder, home
from jcc_dist.runs.names import HEADER, MANIFEST

COPY = "run"  # the folder among the record's artifacts
FIGURES = "figures"
_POLICY_CHUNK = re.compile(r"[^/]*\.zarr/policy/c/[\d/]+")


def copied_files(folder: Folder) -> list[str]:
    """The manifest, all that it lists, and the policy. Raises DamagedError without a manifest."""
    listed = {HEADER, MANIFEST, *read_record(folder, MANIFEST)}
    return [name for name in folder.files() if name in listed or _POLICY_CHUNK.fullmatch(name)]


def artifact_name(name: str) -> str:
    """A file's name as MLflow can put it into a URL. An unusual byte is written like ~23."""
    quoted = quote(name, errors="surrogateescape").replace("~", "%7E").replace("..", ".%2E")
    return quoted.replace("%", "~")


def file_name(artifact: str) -> str:
    """The inverse of `artifact_name`."""
    return unquote(artifact.replace("~", "%"), errors="surrogateescape")


def downloaded(run_id: str) -> Path:
    """The folder in which this machine keeps its download of that run."""
    return home() / ".from-mlflow" / run_id
