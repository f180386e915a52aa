"""The process that carries runs' journals to MLflow.

A run has a ticket in JCC_HOME's outbox until MLflow has all of it. Whoever locks the ticket is
the run's only uploader.
"""

import gc
import json
import os
import select
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from jcc_dist.launch import mlflow_uri
from jcc_dist.launch.loopback import QUIET_MLFLOW
from jcc_dist.runs.catalog import stored_summary
from jcc_dist.runs.file_lock import lock_file
from jcc_dist.runs.folder import DamagedError, Folder, home
from jcc_dist.runs.lock import is_held
from jcc_dist.runs.names import RECEIPT
from jcc_dist.tracking.journal import Journal, as_metrics

if TYPE_CHECKING:
    from jcc_dist.tracking.records import Records

OUTBOX = ".outbox"
_VISIT_EVERY = 1.0
_IMPATIENT = {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0", "MLFLOW_HTTP_REQUEST_TIMEOUT": "10"}


class Uploader:
    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._records: Records | None = None
        self.run_id: str | None = None

    def deliver(self, journal: Journal) -> str | None:
        """Make MLflow agree with the journal, or say why it does not."""
        uri = mlflow_uri.with_credentials(journal.uri)
        try:
            if not self._records:
                if mlflow_uri.is_deferred(uri):
                    return "JCC_DEFER_TRACKING is set"
                if reason := mlflow_uri.why_unreachable(uri):
                    return reason
                from jcc_dist.tracking.records import Records

                gc.freeze()
                gc.enable()
                self._records = Records(uri, journal, self._folder)
                self.run_id = self._records.run_id
                with suppress(OSError):
                    self._folder.write_json(RECEIPT, {"run_id": self.run_id})
            self._records.update(journal)
        except Exception as error:
            self._records = None  # the next try starts from what MLflow really has
            reason = str(error).replace(uri, journal.uri).partition("\n")[0]
            return mlflow_uri.without_credentials(reason)[:300] or type(error).__name__
        return None

    def close(self, journal: Journal, last_word: str = "") -> str | None:
        """Deliver a run whose driver is gone, whether or not it said how it ended."""
        if journal.status == "RUNNING":
            journal.status, journal.ended = last_word or "KILLED", time.time()
        with suppress(DamagedError):
            if not journal.summary:  # the driver may have died just after completing the run
                journal.summary = as_metrics(stored_summary(self._folder))
            journal.status, journal.error = "FINISHED", None
        return self.deliver(journal)


def follow(folder: Folder) -> None:
    """Accompany the driver that is at the other end of standard input and output."""

    def report(trouble: str | None) -> None:
        with suppress(BrokenPipeError):
            os.write(1, json.dumps([uploader.run_id, trouble]).encode() + b"\n")

    uploader, journal, caught_up = Uploader(folder), None, False
    with _ticket(folder) as ticket:
        while True:
            with suppress(Exception):  # while the store is away, the last reading has to do
                journal = Journal.read(folder) or journal
            if journal:
                report(trouble := uploader.deliver(journal))
                if not (trouble or caught_up):
                    _deliver_leftovers(only=journal.uri)
                    caught_up = True
            else:
                report("the run's folder cannot be written")
            if select.select([0], [], [], _VISIT_EVERY)[0]:
                break
        with suppress(Exception):
            journal = Journal.read(folder) or journal
        if journal:
            report(trouble := uploader.close(journal, os.read(0, 20).decode()))
            if not trouble:
                ticket.unlink(missing_ok=True)


@contextmanager
def _ticket(folder: Folder) -> Iterator[Path]:
    """Waits for the uploader of the run's previous driver."""
    path = home() / OUTBOX / folder.key
    file = None
    with suppress(OSError):  # without a JCC_HOME, a server can still be reached now
        path.parent.mkdir(parents=True, exist_ok=True)
        if file := lock_file(path, patience=60):
            file.truncate(0)
            file.write(os.fsencode(folder.url))
    try:
        yield path
    finally:
        if file:
            file.close()


def _deliver_leftovers(only: str | None = None) -> None:
    """Deliver the runs that were left over: all, or those for one tracking URI."""
    away = set()
    for ticket in (home() / OUTBOX).glob("*"):
        with suppress(Exception):  # one unreadable run must not hold up the others
            if not (file := lock_file(ticket, patience=0)):
                continue
            with file:
                url = os.fsdecode(ticket.read_bytes())
                folder = Folder(url)
                if not (journal := url and Journal.read(folder)):  # the run has been deleted
                    ticket.unlink()
                elif journal.uri in away or only not in (None, journal.uri) or is_held(folder):
                    continue
                elif mlflow_uri.why_unreachable(journal.uri):
                    away.add(journal.uri)
                elif not Uploader(folder).close(journal):
                    ticket.unlink()


def _await_run() -> Folder:
    """Import MLflow until the driver names its run. If it leaves instead, so do we, at once."""

    def listen() -> str:
        line = os.fdopen(0, "rb", buffering=0, closefd=False).readline()
        return str(json.loads(line)) if line.endswith(b"\n") else os._exit(0)

    with ThreadPoolExecutor(1) as listener:
        url = listener.submit(listen)
        uri = mlflow_uri.chosen_uri() or mlflow_uri.embedded_uri()
        with suppress(Exception):  # delivering meets the same fault, and reports it
            if mlflow_uri.database_file(uri) and not mlflow_uri.is_deferred(uri):
                from jcc_dist.tracking.database import warm_up

                warm_up(uri)
        return Folder(url.result())


def _main(task: str) -> None:
    os.environ.update(QUIET_MLFLOW | _IMPATIENT)
    # MLflow takes half the time to import without these, which it can do without.
    sys.modules.update(dict.fromkeys(["pandas", "scipy", "numpy", "pyarrow"]))  # type: ignore[arg-type]
    gc.disable()
    sys.stdout = sys.stderr  # MLflow prints links, which fails once the driver has gone
    if task == "catch-up":
        _deliver_leftovers()
    else:
        follow(_await_run())
    os._exit(0)  # taking MLflow apart would keep the driver waiting


if __name__ == "__main__":
    _main(*sys.argv[1:])
