"""Stores a run's files as the artifacts of its record. This module imports MLflow."""

import os
import re
import tempfile
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import unquote, urlsplit

from mlflow import MlflowClient
from mlflow.entities import Run

from jcc_dist.csv_files import csv_of_records
from jcc_dist.launch.mlflow_uri import SERVED, artifacts_folder, embedded_uri
from jcc_dist.runs.folder import DamagedError, Folder
from jcc_dist.runs.names import JOB, STUDY_FIGURE, STUDY_TABLE
from jcc_dist.tracking import tags
from jcc_dist.tracking.copy_names import COPY, FIGURES, artifact_name, copied_files
from jcc_dist.tracking.journal import Journal

BRANCHES = "branches.csv"
MAX_COPY_BYTES = 2**30  # that are uploaded; hard links take no room, and have no limit


class Artifacts:
    """The artifacts of one record, which come from one folder."""

    def __init__(self, client: MlflowClient, run: Run, folder: Folder) -> None:
        self._client = client
        self._run_id = run.info.run_id
        self._uri = run.info.artifact_uri
        self._folder = folder

    def send_files(self, journal: Journal) -> None:
        """Store what people look at: the job file, the figures, and the tables."""
        figures = (self._folder / FIGURES).files()
        names = [f"{FIGURES}/{name}" for name in figures if re.fullmatch(r"[^/]+\.png", name)]
        names += filter(self._folder.exists, [JOB, STUDY_TABLE, STUDY_FIGURE])
        files = {name: self._folder.read(name) for name in names}
        if journal.branches:
            rows = [_branch_row(name, branch) for name, branch in journal.branches.items()]
            files[BRANCHES] = csv_of_records(rows)
        self._upload(files)

    def send_copy(self, quickly: bool) -> str:
        """Store the run without its values, after `send_files`. Returns the value of its tag."""
        try:
            names = copied_files(self._folder)
        except DamagedError as error:
            return tags.NONE + str(error)
        if not self._link(names):
            if quickly:
                return tags.PENDING
            filesystem, root = self._folder.filesystem()
            sizes = filesystem.du(root, total=False)
            size = sum(sizes.get(f"{root}/{name}", 0) for name in names)
            if size > MAX_COPY_BYTES:
                return (
                    f"{tags.NONE}it takes {size / 2**30:.1f} GiB without its values, and at most "
                    f"{MAX_COPY_BYTES / 2**30:g} GiB is uploaded."
                )
            for name in names:  # one at a time, to bound the memory
                self._upload({f"{COPY}/{artifact_name(name)}": self._folder.read(name)})
        return f"runs:/{self._run_id}"

    def _upload(self, files: Mapping[str, bytes]) -> None:
        if not files:
            return
        with tempfile.TemporaryDirectory(prefix="jcc-artifacts-") as scratch:
            write_files(Path(scratch), files)
            self._client.log_artifacts(self._run_id, scratch)

    def _link(self, names: list[str]) -> bool:
        """Make the copy of hard links, which works if the artifacts are on the run's own disk."""
        source = self._folder.local
        target = local_folder(self._uri)
        # The job file has just been sent. If it is not there, the artifacts are somewhere else.
        if not (source and target and (target / JOB).exists()):
            return False
        try:
            for name in names:
                link = target / COPY / artifact_name(name)
                link.parent.mkdir(parents=True, exist_ok=True)
                link.unlink(missing_ok=True)
                os.link(source / name, link)
        except OSError:
            Folder.at(target).remove(COPY)  # an upload would write through the links
            return False
        return True


def local_folder(artifact_uri: str) -> Path | None:
    """Where these artifacts are, if they are on this machine and any server of theirs is ours."""
    parts = urlsplit(artifact_uri)
    path = PurePosixPath(unquote(parts.path))
    if ".." in path.parts or not path.is_absolute():
        return None
    if artifact_uri.startswith(SERVED):
        return artifacts_folder(embedded_uri()).joinpath(*path.parts[1:])
    return Path(path) if parts.scheme in ("file", "") else None


def write_files(root: Path, files: Mapping[str, bytes]) -> None:
    """Write files that are about to be uploaded, and so need not be flushed to the disk."""
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(content)


def _branch_row(name: str, branch: Mapping[str, Any]) -> dict[str, Any]:
    times = {
        key: datetime.fromtimestamp(branch[key], UTC).isoformat(timespec="milliseconds")
        for key in ("started", "ended")
    }
    return {"branch": name, **branch["parameters"], **branch["metrics"], **times}
