"""The driver's end of the pipes to the uploader. uploader.py describes what passes through them."""

import json
import logging
import threading
from contextlib import suppress
from typing import Any

from jcc_dist.launch import mlflow_uri
from jcc_dist.runs.catalog import tracked_id
from jcc_dist.runs.folder import Folder
from jcc_dist.tracking import outbox
from jcc_dist.tracking.journal import Journal, header_of
from jcc_dist.tracking.process import return_uploader, take_uploader

# Both in seconds.
TIMEOUT = 60.0  # for an MLflow that answers, on a busy machine
_SHORT_TIMEOUT = 2.5  # for one that does not, and after a cancel: Ray kills the job within 3 s

logger = logging.getLogger(__name__)


class UploaderLink:
    """Has an uploader follow the journal in a folder, and keeps what it has last reported."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self.run_id = tracked_id(folder)
        self.error: str | None = None  # why MLflow does not have the latest records
        # Each event is also set when no report can come.
        self.answered = threading.Event()  # at the first report
        self._has_status = threading.Event()  # when MLflow has the last status
        self._is_idle = False  # whether the uploader has finished, and can take another run
        try:
            self._process = take_uploader()
        except OSError as error:
            self._listener = None
            self._give_up(str(error))
            return
        self._send({"run": folder.url})
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def close(self, journal: Journal, module: str | None = None) -> None:
        """Tell the uploader how the run ended, wait for it, and warn if MLflow lacks anything.

        `module` is the exported controller, if it is small. A large one is left to the uploader,
        which goes on after the driver has ended. Only a submitted job waits for it, as whoever
        learns of that job's end may load its model at once.
        """
        if self._listener:
            # The status is sent too, as a full disk may have kept it out of the journal.
            self._send({"status": journal.status, "module": module})
            in_a_hurry = self.error or journal.status == "KILLED"
            has_status = self._has_status.wait(_SHORT_TIMEOUT if in_a_hurry else TIMEOUT)
            if has_status and not self._is_idle:
                if "id" in header_of(self._folder):
                    self._listener.join(TIMEOUT)
                elif module:
                    self._listener.join(_SHORT_TIMEOUT)  # for the upload of the run's copy
            self._release(self._listener)
        if mlflow_uri.is_deferred(journal.uri):
            logger.info("`jcc runs` or `jcc ui` will bring this run's records to MLflow.")
        elif self.error:
            logger.warning(
                "MLflow at %s did not take this run's records (%s). They are kept, and "
                "`jcc runs` sends them once it does.",
                journal.uri,
                self.error,
            )

    def _send(self, message: dict[str, Any] | None) -> None:
        assert self._process.stdin
        unsent = memoryview(json.dumps(message).encode() + b"\n")
        with suppress(OSError):  # the uploader has died, which `_listen` notices
            while unsent:
                unsent = unsent[self._process.stdin.write(unsent) :]

    def _listen(self) -> None:
        """Read the uploader's reports, up to its last one on this run."""
        assert self._process.stdout
        self._process.wait()  # for the shell that started it
        last_output = "no reason given"
        for line in self._process.stdout:
            try:
                report = json.loads(line)
                self.run_id = report["run_id"] or self.run_id
            except (ValueError, TypeError, KeyError):  # an error of the shell or of Python
                last_output = line.decode(errors="replace").strip()
                continue
            self.error = report["error"]
            self._is_idle = report["stage"] == "done"
            self.answered.set()
            if report["stage"] != "following":
                self._has_status.set()
            if self._is_idle:
                return
        self._give_up(last_output)

    def _release(self, listener: threading.Thread) -> None:
        """Keep the uploader for another run, or else let it exit when it has finished this one."""
        process = self._process
        if self._is_idle:
            return_uploader(process)
            return

        def close_pipes() -> None:
            listener.join()
            with process:
                pass

        self._send(None)
        threading.Thread(target=close_pipes, daemon=True).start()

    def _give_up(self, reason: str) -> None:
        """Leave the run to a later uploader, because this one did not start or has died."""
        self.error = f"the process that uploads them failed: {reason}"
        outbox.leave_ticket(self._folder)
        self.answered.set()
        self._has_status.set()
