"""Delivers one journal to MLflow, which is imported only if it may be reached."""

from contextlib import suppress
from typing import TYPE_CHECKING

from jcc_dist.launch import mlflow_uri
from jcc_dist.runs.catalog import stored_summary
from jcc_dist.runs.folder import DamagedError, Folder
from jcc_dist.runs.names import JOURNAL, RECEIPT
from jcc_dist.tracking.journal import Journal, as_metrics

if TYPE_CHECKING:
    from jcc_dist.tracking.records import Records

_MAX_REASON_LENGTH = 300  # characters of an error that a warning repeats


class Uploader:
    """Sends the journal of one run. `run_id` is the run's id in MLflow, once it has one."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._records: Records | None = None
        self.run_id: str | None = None

    def deliver(
        self, journal: Journal, module: str | None = None, quickly: bool = False
    ) -> str | None:
        """Send what MLflow lacks, as `Records.update` does. Returns None, or why that failed."""
        uri = mlflow_uri.with_credentials(journal.uri)
        try:
            if not self._records:
                if reason := why_not_now(uri):
                    return reason
                self._records = self._open_records(uri, journal)
            self._records.update(journal, module, quickly)
        except Exception as error:
            self._records = None  # the next try starts from what MLflow really has
            return reason_for(error, journal.uri)
        return None

    @property
    def has_pending(self) -> bool:
        """Whether a delivery that was made `quickly` has left anything out."""
        return self._records is not None and self._records.has_pending

    def settle(self, journal: Journal, last_status: str = "KILLED") -> None:
        """Complete the journal of a run whose driver is gone. RUNNING becomes `last_status`."""
        if journal.status == "RUNNING" and last_status != "RUNNING":
            journal.end(last_status)
        with suppress(DamagedError):  # raised if the run has no intact summary
            if not journal.summary:  # the driver may have died just after completing the run
                journal.summary = as_metrics(stored_summary(self._folder))
            if journal.status != "FINISHED":
                journal.end("FINISHED")

    def _open_records(self, uri: str, journal: Journal) -> "Records":
        """Find or create the run in MLflow, and note its id in the run's folder."""
        from jcc_dist.tracking.records import Records  # imports MLflow

        records = Records(uri, journal, self._folder)
        self.run_id = records.run_id
        with suppress(OSError):
            if self._folder.exists(JOURNAL):  # or this would bring back a folder just deleted
                self._folder.write_json(RECEIPT, {"run_id": self.run_id})
        return records


def why_not_now(uri: str) -> str | None:
    """The reason why this store is not to be written to now, or None if it may be."""
    if mlflow_uri.is_deferred(uri):
        return "JCC_DEFER_TRACKING is set"
    return mlflow_uri.why_unreachable(uri)


def reason_for(error: Exception, uri: str) -> str:
    """The start of an error's message, without the credentials for the store at `uri`."""
    first_line = str(error).replace(mlflow_uri.with_credentials(uri), uri).partition("\n")[0]
    return mlflow_uri.without_credentials(first_line)[:_MAX_REASON_LENGTH] or type(error).__name__
