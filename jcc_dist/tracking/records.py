"""One record in MLflow, of a run or of a study. Only the uploader imports this, and so MLflow."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from mlflow.entities import Metric, Param, RunTag

from jcc_dist.errors import JccError, install_command
from jcc_dist.runs.catalog import stored_summary
from jcc_dist.runs.folder import DamagedError, Folder
from jcc_dist.runs.names import SOLUTIONS, STUDY
from jcc_dist.runs.study import read_study
from jcc_dist.tracking import tags
from jcc_dist.tracking.artifacts import Artifacts
from jcc_dist.tracking.database import open_experiment
from jcc_dist.tracking.finding import (
    MAX_NAME_LENGTH,
    find_or_create_parent,
    find_or_create_run,
    milliseconds,
)
from jcc_dist.tracking.journal import Journal, header_of
from jcc_dist.tracking.model import log_model
from jcc_dist.tracking.model_files import Provenance

_MAX_PARAMETER_LENGTH = 6000  # MLflow's limit


class Records:
    """Finds or creates a journal's run in MLflow, and remembers what MLflow has of it already."""

    def __init__(self, uri: str, journal: Journal, folder: Folder) -> None:
        self._folder = folder
        self._is_study = folder.exists(STUDY)
        self._client, experiment_id = open_experiment(
            uri, journal.experiment, journal.experiment_id
        )
        if self._is_study:
            headers = (header_of(Folder(each.run_url)) for each in read_study(folder).members)
            labels = _study_labels(folder.url, next(filter(None, headers), {}).get("owner"))
            self._run = find_or_create_parent(self._client, experiment_id, journal, labels)
        else:
            labels = self._run_labels(experiment_id, journal)
            self._run = find_or_create_run(self._client, experiment_id, journal, labels)
        self.run_id: str = self._run.info.run_id
        self._artifacts = Artifacts(self._client, self._run, folder)
        self._status = self._run.info.status
        self._tags: dict[str, str] = dict(self._run.data.tags)
        self._has_sent_files = False
        self._sent_points = {
            (key, point.step)
            for key in self._run.data.metrics
            for point in self._client.get_metric_history(self.run_id, key)
        }
        self._log_parameters(journal.parameters)
        self._set_tags(labels)

    def update(self, journal: Journal, module: str | None = None, quickly: bool = False) -> None:
        """Send what MLflow lacks. The status goes last, so that a FINISHED run is a whole one.

        `module` is the exported controller, if the driver has made it. With `quickly`, whatever
        takes long is tagged as pending, and left to the next call.

        If the artifact store fails, the run ends all the same and this raises JccError. The next
        call tries the files again.
        """
        points = {(point.key, point.step): point for point in _metric_points(journal)}
        new_points = [point for key, point in points.items() if key not in self._sent_points]
        if new_points:
            self._client.log_batch(self.run_id, metrics=new_points)
            self._sent_points.update(points)
        files_error = self._try_to_send_files(journal, module, quickly)
        self._send_status(journal, journal.error or files_error)
        if files_error:
            raise JccError(files_error)

    @property
    def has_pending(self) -> bool:
        """Whether `update` has left anything for its next call."""
        return tags.PENDING in (self._tags.get(tags.MODEL), self._tags.get(tags.COPY))

    def _run_labels(self, experiment_id: str, journal: Journal) -> dict[str, str]:
        """The tags that say whose run this is, where it is, and of which study it is a part."""
        header = header_of(self._folder)
        labels = {tags.RUN: self._folder.url, **_owner_labels(header.get("owner"))}
        if header.get("id"):
            labels[tags.JOB_ID] = str(header["id"])
        if study := header.get("study"):
            title = journal.group or journal.name
            of_study = replace(journal, name=title, key=study["key"], started=study["started"])
            study_labels = _study_labels(study["folder"], header.get("owner"))
            parent = find_or_create_parent(self._client, experiment_id, of_study, study_labels)
            labels[tags.PARENT] = parent.info.run_id
        return labels

    def _try_to_send_files(self, journal: Journal, module: str | None, quickly: bool) -> str | None:
        """Store the artifacts and the model, once they exist. Returns None, or why that failed."""
        what = "figures"
        try:
            if (journal.ended or self._is_study) and not self._has_sent_files:
                self._artifacts.send_files(journal)
                self._has_sent_files = True
            what = "controller"
            if journal.status == "FINISHED" and not self._is_study:
                self._send_results(journal, module, quickly)
        except Exception as error:  # each artifact store has errors of its own
            reason = f"its {what} could not be stored: {error}"
            if "boto" in getattr(error, "msg", ""):  # an ImportError
                reason += f"; add it with: {install_command('s3')}"
            return reason
        return None

    def _send_results(self, journal: Journal, module: str | None, quickly: bool) -> None:
        """Store a finished run's model and its copy, and tag where they and the arrays are."""
        summary: dict[str, Any] = {}
        with suppress(DamagedError):
            summary = stored_summary(self._folder)
        found = {tag: self._tags.get(tag, tags.PENDING) for tag in (tags.MODEL, tags.COPY)}
        if self._folder.exists(SOLUTIONS[0]):
            found[tags.ARRAYS] = (self._folder / SOLUTIONS[0]).url
        warnings = tags.of_warnings(summary.get("warnings", []))
        # A description that a user has written stays.
        found |= {tag: text for tag, text in warnings.items() if tag not in self._tags}
        try:
            if found[tags.MODEL] == tags.PENDING and (module or not quickly):
                about = Provenance(self._folder, journal, summary, self._tags.get(tags.OWNER))
                final = list(_summary_points(journal))
                found[tags.MODEL] = log_model(self._client, self._run, about, final, module)
            if found[tags.COPY] == tags.PENDING:
                found[tags.COPY] = self._artifacts.send_copy(quickly)
        finally:
            self._set_tags(found)

    def _send_status(self, journal: Journal, error: str | None) -> None:
        if error:
            self._set_tags({tags.ERROR: error})
        elif tags.ERROR in self._tags:
            self._client.delete_tag(self.run_id, tags.ERROR)
            del self._tags[tags.ERROR]
        if journal.status == self._status:
            return
        if journal.ended:
            self._client.set_terminated(self.run_id, journal.status, milliseconds(journal.ended))
        else:
            self._client.update_run(self.run_id, journal.status)
        self._status = journal.status

    def _log_parameters(self, parameters: Mapping[str, str]) -> None:
        """Log the parameters that the run does not have yet. MLflow refuses a second value."""
        values = {_valid_key(key): text[:_MAX_PARAMETER_LENGTH] for key, text in parameters.items()}
        new = [Param(key, values[key]) for key in values if key not in self._run.data.params]
        if new:
            self._client.log_batch(self.run_id, params=new)

    def _set_tags(self, wanted: Mapping[str, str]) -> None:
        """Set the tags that do not have these values yet."""
        values = {key: tags.shortened(text) for key, text in wanted.items()}
        new = [RunTag(key, text) for key, text in values.items() if self._tags.get(key) != text]
        if new:
            self._client.log_batch(self.run_id, tags=new)
            self._tags |= values


def _owner_labels(owner: str | None) -> dict[str, str]:
    return dict.fromkeys([tags.USER, tags.OWNER], str(owner)) if owner else {}


def _study_labels(url: str, owner: str | None) -> dict[str, str]:
    return {tags.STUDY: url, **_owner_labels(owner)}


def _metric_points(journal: Journal) -> Iterator[Metric]:
    """The metrics of every step, and then those of the summary."""
    for step, entry in journal.steps.items():
        for key, value in entry["metrics"].items():
            yield _metric(key, value, entry["time"], step=int(step))
    yield from _summary_points(journal)


def _summary_points(journal: Journal) -> Iterator[Metric]:
    """The summary's metrics, after all steps, as MLflow shows a metric's last step as its value."""
    for key, value in journal.summary.items():
        steps = [int(step) for step, entry in journal.steps.items() if key in entry["metrics"]]
        yield _metric(key, value, journal.ended or journal.started, max(steps, default=-1) + 1)


def _metric(key: str, value: float, seconds: float, step: int) -> Metric:
    return Metric(_valid_key(key), value, timestamp=milliseconds(seconds), step=step)


def _valid_key(text: str) -> str:
    """The key as MLflow takes it, which is as a file's name. It may hold users' names."""
    return re.sub(r"[^\w. -]|^\.|\.(?=\.)", "_", text)[:MAX_NAME_LENGTH]
