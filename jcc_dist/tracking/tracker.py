"""Tracks a run in MLflow without ever making the solve depend on it.

The driver only keeps a journal in the run's folder. An uploader process (uploader.py) brings it to
MLflow meanwhile, and learns from a closed pipe that the driver has died.
"""

import json
import logging
import subprocess
import threading
import time
from contextlib import suppress
from types import TracebackType
from typing import Any

from jcc_dist.launch import mlflow_uri
from jcc_dist.launch.loopback import python
from jcc_dist.runs.catalog import tracked_id
from jcc_dist.runs.folder import Folder, home
from jcc_dist.runs.names import HEADER, JOURNAL, RECEIPT
from jcc_dist.tracking.journal import Journal, as_metrics, as_parameters
from jcc_dist.tracking.process import UPLOADER, take_uploader

_PATIENCE = 60.0  # for an MLflow that answers, on a busy machine
_SHORT_PATIENCE = 2.5  # for one that does not; also, Ray kills a cancelled job after 3 s
_SAVE_EVERY = 0.5

logger = logging.getLogger(__name__)


class Tracker:
    """Use it as a context manager, while holding the run's lock."""

    def __init__(self, folder: Folder, name: str, parameters: dict[str, Any]) -> None:
        self._folder = folder
        self._journal = _opened(folder, name, as_parameters(parameters))
        self._guard = threading.Lock()  # branches report from several threads
        self._unsaved = False
        self._over, self._answered = threading.Event(), threading.Event()
        self._run_id = tracked_id(folder)
        self._trouble: str | None = None

    def __enter__(self) -> "Tracker":
        self._save()
        self._uploader = take_uploader()
        assert self._uploader.stdin
        with suppress(OSError):
            self._uploader.stdin.write(json.dumps(self._folder.url).encode() + b"\n")
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._saver = threading.Thread(target=self._keep_saving, daemon=True)
        self._listener.start()
        self._saver.start()
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if isinstance(error, KeyboardInterrupt):
            self._end("KILLED")
        else:
            self._end("FAILED", str(error or "The run was left unfinished."))

    def log(self, step: int, metrics: dict[str, float]) -> None:
        """Metrics of one search round or training update."""
        with self._guard:
            entry = self._journal.steps.setdefault(str(step), {"time": time.time(), "metrics": {}})
            entry["metrics"] = as_metrics(metrics) | entry["metrics"]
            self._unsaved = True

    def branch(
        self,
        name: str,
        parameters: dict[str, Any],
        metrics: dict[str, float],
        started: float,
        ended: float,
    ) -> None:
        """A finished branch, which becomes a child run. Times are as from time.time()."""
        entry = {"parameters": as_parameters(parameters), "metrics": as_metrics(metrics)}
        with self._guard:
            self._journal.branches.setdefault(name, entry | {"started": started, "ended": ended})
            self._unsaved = True

    def identity(self) -> tuple[str | None, str]:
        """The MLflow run's id, or None if MLflow is away, and the tracking URI."""
        self._answered.wait(_PATIENCE)
        return self._run_id, self._journal.uri

    def finish(self, summary: dict[str, Any]) -> None:
        """Call it once the summary and the figures are stored."""
        with self._guard:
            self._journal.summary = as_metrics(summary)
        self._end("FINISHED")

    def _end(self, status: str, error: str | None = None) -> None:
        if self._over.is_set():
            return
        self._over.set()
        self._saver.join()
        self._journal.status, self._journal.ended, self._journal.error = status, time.time(), error
        self._save()
        assert self._uploader.stdin
        with suppress(OSError), self._uploader.stdin as pipe:
            pipe.write(status.encode())  # a full disk may have kept it out of the journal
        hurried = self._trouble or status == "KILLED"
        self._listener.join(_SHORT_PATIENCE if hurried else _PATIENCE)
        if mlflow_uri.is_deferred(self._journal.uri):
            logger.info("`jcc runs` or `jcc ui` will bring this run's records to MLflow.")
        elif self._trouble:
            logger.warning(
                "MLflow at %s did not take this run's records (%s). They are kept, and "
                "`jcc runs` sends them once it does.",
                self._journal.uri,
                self._trouble,
            )

    def _keep_saving(self) -> None:
        while not self._over.wait(_SAVE_EVERY):
            if self._unsaved:
                self._save()

    def _save(self) -> None:
        with self._guard:
            text, self._unsaved = json.dumps(vars(self._journal)), False
        try:
            self._folder.write(JOURNAL, text.encode())
        except Exception:  # the solve meets the same fault, and reports it
            self._unsaved = True

    def _listen(self) -> None:
        assert self._uploader.stdout
        self._uploader.wait()  # for the shell
        with self._uploader.stdout as news:
            for line in news:
                with suppress(ValueError, TypeError):
                    run_id, self._trouble = json.loads(line)
                    self._run_id = run_id or self._run_id
                    self._answered.set()
        self._answered.set()


def _opened(folder: Folder, name: str, parameters: dict[str, str]) -> Journal:
    """A resumed run stays with its MLflow, unless the user names another or it is gone."""
    chosen = mlflow_uri.chosen_uri()
    uri = mlflow_uri.without_credentials(chosen or mlflow_uri.embedded_uri())
    journal = Journal.read(folder)
    if journal is None:
        header = folder.read_json(HEADER) if folder.exists(HEADER) else {}
        title, group = header.get("title", name), header.get("group", name[:200])
        return Journal(title, uri, mlflow_uri.experiment_name(), parameters, group)
    file = mlflow_uri.database_file(journal.uri)
    if uri != journal.uri and (chosen or (file and not file.exists())):
        journal.uri = uri
        folder.remove(RECEIPT)
    journal.status, journal.ended, journal.error = "RUNNING", None, None
    return journal


def catch_up() -> None:
    """Send the records that could not be sent in their time. Instant if there are none."""
    from jcc_dist.tracking.uploader import OUTBOX

    if any((home() / OUTBOX).glob("*")):
        with suppress(subprocess.TimeoutExpired):  # the rest goes next time
            command = python(UPLOADER, "catch-up")
            subprocess.run(command, capture_output=True, timeout=2 * _PATIENCE)
