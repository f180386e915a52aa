"""One run's records in MLflow. Sends what the journal has and MLflow lacks. Imports MLflow."""

import re
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from mlflow.entities import Metric, Param, Run, RunTag

from jcc_dist.errors import JccError, installing
from jcc_dist.launch.mlflow_view import GROUP
from jcc_dist.runs.folder import Folder
from jcc_dist.runs.names import JOB, SOLUTIONS
from jcc_dist.tracking.database import open_experiment
from jcc_dist.tracking.journal import Journal

_KEY, _PARENT = "jcc.key", "mlflow.parentRunId"
_LONGEST_KEY, _LONGEST_VALUE, _LONGEST_TAG = 250, 6000, 5000  # MLflow's limits; the last in bytes


class Records:
    def __init__(self, uri: str, journal: Journal, folder: Folder) -> None:
        self._folder = folder
        self._client, self._experiment = open_experiment(uri, journal.experiment)
        found = self._search(_KEY, journal.key)
        tags = {_KEY: journal.key, "mlflow.source.name": "jcc"}
        tags |= {GROUP: journal.group} if journal.group else {}
        run = next(found, None) or self._create(journal.name, journal.started, tags)
        self.run_id: str = run.info.run_id
        self._status = run.info.status
        self._failed = "jcc.error" in run.data.tags
        self._children = {
            child.info.run_name: child for child in self._search(_PARENT, self.run_id)
        }
        self._branches = {n for n, c in self._children.items() if c.info.status == "FINISHED"}
        self._points = {
            (key, point.step)
            for key in run.data.metrics
            for point in self._client.get_metric_history(self.run_id, key)
        }
        self._describe(run, journal.parameters, {"jcc.run": folder.url})

    def update(self, journal: Journal) -> None:
        """The status goes last, so that a FINISHED run is a whole one."""
        points = {(p.key, p.step): p for p in _points(journal)}
        if new := [point for key, point in points.items() if key not in self._points]:
            self._client.log_batch(self.run_id, metrics=new)
            self._points.update(points)
        for name, branch in journal.branches.items():
            if name not in self._branches:
                self._send_branch(name, branch)
        if journal.status != self._status or self._failed != bool(journal.error):
            self._set_status(journal)

    def _send_branch(self, name: str, branch: dict[str, Any]) -> None:
        tags = {_PARENT: self.run_id, "mlflow.source.name": "jcc"}
        child = self._children.get(name) or self._create(name, branch["started"], tags)
        ended = _milliseconds(branch["ended"])
        metrics = [Metric(_key(key), value, ended, 0) for key, value in branch["metrics"].items()]
        self._describe(child, branch["parameters"], {}, metrics)
        self._client.set_terminated(child.info.run_id, "FINISHED", ended)
        self._branches.add(name)

    def _set_status(self, journal: Journal) -> None:
        """A run ends even if the artifact store fails. Its tag then asks for another try."""
        error, trouble = journal.error, None
        if journal.status == "FINISHED":
            try:
                self._send_files()
            except Exception as cause:  # each artifact store has errors of its own
                mend = f"; add it with: {installing('s3')}" * ("boto" in getattr(cause, "msg", ""))
                trouble = JccError(error := f"its figures could not be stored: {cause}{mend}")
        if error:
            cut = error.encode(errors="replace")[:_LONGEST_TAG].decode(errors="ignore")
            self._client.set_tag(self.run_id, "jcc.error", cut)
        elif self._failed:
            self._client.delete_tag(self.run_id, "jcc.error")
        if journal.ended:
            self._client.set_terminated(self.run_id, journal.status, _milliseconds(journal.ended))
        else:
            self._client.update_run(self.run_id, journal.status)
        self._status, self._failed = journal.status, bool(error)
        if trouble:
            raise trouble

    def _send_files(self) -> None:
        if self._folder.exists(SOLUTIONS[0]):
            self._client.set_tag(self.run_id, "jcc.arrays", (self._folder / SOLUTIONS[0]).url)
        figures = (self._folder / "figures").files()
        names = [f"figures/{name}" for name in figures if re.fullmatch(r"[^/]+\.png", name)]
        with tempfile.TemporaryDirectory(prefix="jcc-artifacts-") as copies:
            for name in [*names, JOB]:
                if self._folder.exists(name):
                    Path(copies, name).parent.mkdir(exist_ok=True)
                    Path(copies, name).write_bytes(self._folder.read(name))
            self._client.log_artifacts(self.run_id, copies)

    def _create(self, name: str, started: float, tags: dict[str, str]) -> Run:
        name = name[:_LONGEST_KEY]
        return self._client.create_run(self._experiment, _milliseconds(started), tags, name)

    def _describe(
        self,
        run: Run,
        parameters: Mapping[str, str],
        tags: Mapping[str, str],
        metrics: list[Metric] | None = None,
    ) -> None:
        """MLflow refuses a second value for a parameter."""
        values = {_key(key): value[:_LONGEST_VALUE] for key, value in parameters.items()}
        self._client.log_batch(
            run.info.run_id,
            [metric for metric in metrics or [] if metric.key not in run.data.metrics],
            [Param(key, value) for key, value in values.items() if key not in run.data.params],
            [RunTag(key, value) for key, value in tags.items()],
        )

    def _search(self, tag: str, value: str) -> Iterator[Run]:
        if not value.isalnum():  # it comes from a file, and goes into a query
            raise ValueError(f"{self._folder.url} has a damaged tracking.json")
        query, token = f"tags.`{tag}` = '{value}'", None
        while True:
            page = self._client.search_runs([self._experiment], query, page_token=token)
            yield from page
            if not (token := page.token):
                return


def _points(journal: Journal) -> Iterator[Metric]:
    last: dict[str, int] = {}
    for step, entry in journal.steps.items():
        for key, value in entry["metrics"].items():
            last[key] = max(int(step), last.get(key, 0))
            yield Metric(_key(key), value, _milliseconds(entry["time"]), int(step))
    # MLflow shows a metric's highest step as its value, and that must be the summary's.
    for key, value in journal.summary.items():
        when = _milliseconds(journal.ended or journal.started)
        yield Metric(_key(key), value, when, last.get(key, -1) + 1)


def _key(text: str) -> str:
    """Keys may hold users' names, and MLflow takes only what could be a file's name."""
    return re.sub(r"[^\w. -]|^\.|\.(?=\.)", "_", text)[:_LONGEST_KEY]


def _milliseconds(seconds: float) -> int:
    return round(1000 * seconds)
