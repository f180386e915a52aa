"""Tracks a run in MLflow, in such a way that the solve never depends on MLflow.

The driver only writes a journal into the run's folder. Meanwhile a second process (uploader.py)
sends the journal to MLflow. That process learns from a closed pipe that the driver has died.

While a run has no driver, the functions at the end of this file write its journal, and `catch_up`
sends it. Nothing here imports MLflow, or fails if MLflow is down.
"""

import json
import logging
import subprocess
import threading
import time
from collections.abc import Iterable
from contextlib import suppress
from types import TracebackType
from typing import Any

from jcc_dist.launch.loopback import python_command
from jcc_dist.runs.folder import Folder
from jcc_dist.runs.names import JOURNAL, RECEIPT, STUDY, SUMMARY
from jcc_dist.tracking import outbox
from jcc_dist.tracking.journal import Journal, as_metrics, as_parameters, open_journal
from jcc_dist.tracking.link import TIMEOUT, UploaderLink
from jcc_dist.tracking.process import UPLOADER
from jcc_dist.tracking.study_journal import study_journal

_SAVE_INTERVAL = 0.5  # seconds

logger = logging.getLogger(__name__)


class Tracker:
    """Records one run. Use it as a context manager, while holding the run's lock.

    Leaving the block without calling `finish` marks the run as failed, or as killed after Ctrl-C.
    """

    def __init__(self, folder: Folder, name: str, parameters: dict[str, Any]) -> None:
        self._folder = folder
        self._journal = open_journal(folder, name, as_parameters(parameters))
        self._journal_lock = threading.Lock()  # branches report from several threads
        self._unsaved = False
        self._ended = threading.Event()

    def __enter__(self) -> "Tracker":
        self._save()
        self._uploader = UploaderLink(self._folder)
        self._saver = threading.Thread(target=self._keep_saving, daemon=True)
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
        """Record the metrics of one search round or training update. Earlier values are kept."""
        with self._journal_lock:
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
        """Record a finished branch, as a row of a table. Times are as from time.time()."""
        entry = {
            "parameters": as_parameters(parameters),
            "metrics": as_metrics(metrics),
            "started": started,
            "ended": ended,
        }
        with self._journal_lock:
            self._journal.branches.setdefault(name, entry)
            self._unsaved = True

    def identity(self) -> tuple[str | None, str]:
        """The run's id in MLflow, or None if MLflow cannot be reached, and the tracking URI."""
        self._uploader.answered.wait(TIMEOUT)
        return self._uploader.run_id, self._journal.uri

    def finish(self, summary: dict[str, Any]) -> None:
        """Mark the run as finished. Call it once the summary and the figures are stored."""
        with self._journal_lock:
            self._journal.summary = as_metrics(summary)
        self._end("FINISHED")

    def _end(self, status: str, error: str | None = None) -> None:
        """Save the last status and wait for the uploader. Only the first call has any effect."""
        if self._ended.is_set():
            return
        self._ended.set()
        self._saver.join()
        self._journal.end(status, error)
        self._save()
        module = None
        if status == "FINISHED" and not self._uploader.error:
            from jcc_dist.tracking.model_files import small_module

            module = small_module(self._folder)  # the uploader would first have to import Zarr
        self._uploader.close(self._journal, module)

    def _keep_saving(self) -> None:
        while not self._ended.wait(_SAVE_INTERVAL):
            if self._unsaved:
                self._save()

    def _save(self) -> None:
        with self._journal_lock:
            text = json.dumps(vars(self._journal))
            self._unsaved = False
        try:
            self._folder.write(JOURNAL, text.encode())
        except Exception:  # the solve meets the same fault, and reports it
            self._unsaved = True


def record_waiting(folder: Folder, name: str | None, parameters: dict[str, Any]) -> None:
    """Record that a run has been queued, or queued again. A complete run stays as it is.

    `name` is the job's, or None for the one in run.json.
    """
    if not folder.exists(SUMMARY):
        with outbox.giving_notice(folder):
            journal = open_journal(folder, name, as_parameters(parameters))
            journal.status = "SCHEDULED"
            journal.write(folder)


def record_end(folder: Folder, status: str, error: str | None = None) -> None:
    """Record a run as KILLED or FAILED, where no Tracker could. A complete run stays as it is."""
    if not folder.exists(SUMMARY):
        with outbox.giving_notice(folder):
            journal = Journal.read(folder) or open_journal(folder, name=None, parameters={})
            journal.end(status, error)
            journal.write(folder)


def delete_records(folders: Iterable[Folder]) -> None:
    """Delete what MLflow has of these runs and studies, whose folders are about to be deleted.

    A model that is in the registry is kept. If MLflow is down, `catch_up` does it later.
    """
    journals = {
        folder: study_journal(folder) if folder.exists(STUDY) else Journal.read(folder)
        for folder in folders
    }
    keys = []
    for folder, journal in journals.items():
        if journal and journal.key.isalnum():  # it comes from a file, and names another
            keys.append(journal.key)
            outbox.place_order(journal.key, {"folder": folder.url, **journal.address()})
            folder.remove(JOURNAL)  # so that no uploader makes the record again
            folder.remove(RECEIPT)
    catch_up()
    if any(order.stem in keys for order in outbox.orders()):
        logger.warning("MLflow has not deleted its records yet. `jcc runs` asks it again.")


def catch_up() -> None:
    """Do what is left in the outbox, if MLflow can be reached. Returns at once if it is empty."""
    if outbox.is_empty():
        return
    with suppress(OSError, subprocess.TimeoutExpired):  # the rest goes next time
        command = python_command(UPLOADER, "catch-up")
        done = subprocess.run(command, capture_output=True, timeout=2 * TIMEOUT)
        for line in done.stdout.decode(errors="replace").splitlines():
            logger.warning("%s", line)
