"""The process that sends journals to MLflow. Its one argument names its task.

`follow` accompanies a driver, through lines of JSON on standard input and output:

1. The driver names a run's folder, as `run`.
2. About once a second, the uploader sends what is new in the journal, and prints a report with
   the keys `run_id`, `error` and `stage`. The stage is "following".
3. The driver writes the run's last `status` and any exported `module`, or it dies. The uploader
   sends the rest, and reports the stage "done". If a large controller is still to be sent once
   MLflow has the status, it first reports the stage "ended".
4. The driver goes on with another run, or it writes `null` or closes the pipe.

`catch-up` does what is left in the outbox (outbox.py), and prints any sentences for the user.
"""

import gc
import json
import os
import sys
import threading
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

from jcc_dist.launch import mlflow_uri
from jcc_dist.launch.loopback import QUIET_MLFLOW
from jcc_dist.runs.folder import Folder
from jcc_dist.tracking import leftovers, outbox
from jcc_dist.tracking.delivery import Uploader
from jcc_dist.tracking.journal import Journal

_STDIN = 0
_STDOUT = 1
_STDERR = 2
_UPLOAD_INTERVAL = 1.0  # seconds
_TICKET_TIMEOUT = 60.0  # seconds for an earlier uploader of the run to finish
_UNWRITABLE = "the run's folder cannot be written"
# By default, MLflow retries each call to a server that is down for about four minutes.
_NO_RETRIES = {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0", "MLFLOW_HTTP_REQUEST_TIMEOUT": "10"}

Messages = SimpleQueue[dict[str, Any] | None]  # from the driver; None once it has no more


def _follow(folder: Folder, messages: Messages) -> bool:
    """Keep sending the run's journal until it ends. Returns whether its driver is still there."""
    uploader = Uploader(folder)

    def report(stage: str, error: str | None) -> None:
        _print(json.dumps({"run_id": uploader.run_id, "error": error, "stage": stage}))

    journal = None
    caught_up = False
    with outbox.holding_ticket(folder, _TICKET_TIMEOUT):
        while True:
            journal = _read_again(folder, journal)
            # The end is left to the driver's message, which may bring the controller with it.
            if not (journal and journal.ended and uploader.run_id):
                error = uploader.deliver(journal, quickly=True) if journal else _UNWRITABLE
                report("following", error)
                if journal and not error and not caught_up:
                    leftovers.deliver_all(only_uri=journal.uri)
                    caught_up = True
            with suppress(Empty):
                ending = messages.get(timeout=_UPLOAD_INTERVAL)
                break
        journal = _read_again(folder, journal)
        error = _UNWRITABLE
        if journal:
            uploader.settle(journal, (ending or {}).get("status", "KILLED"))
            error = uploader.deliver(journal, (ending or {}).get("module"), quickly=True)
            if not error and uploader.has_pending:
                report("ended", None)
                error = uploader.deliver(journal)
        if not error:
            outbox.remove_ticket(folder)
    report("done", error)
    if outbox.has_notice(folder):
        with suppress(Exception):  # the notice stays, for the next uploader
            leftovers.deliver_one(folder)
    return ending is not None


def _read_again(folder: Folder, previous: Journal | None) -> Journal | None:
    """The run's journal, or the previous reading if the folder cannot be read just now."""
    with suppress(Exception):  # each object store has errors of its own
        return Journal.read(folder) or previous
    return previous


def _serve_driver() -> None:
    """Load MLflow while the driver gets ready, and then follow each run that it names."""
    messages: Messages = SimpleQueue()
    threading.Thread(target=_read_messages, args=[messages], daemon=True).start()
    uri = mlflow_uri.current_uri()
    with suppress(Exception):  # delivering meets the same fault, and reports it
        if mlflow_uri.database_file(uri) and not mlflow_uri.is_deferred(uri):
            from jcc_dist.tracking.database import warm_up

            warm_up(uri)
    while message := messages.get():
        if not _follow(Folder(message["run"]), messages):
            return


def _read_messages(messages: Messages) -> None:
    """Queue the driver's messages. If it ends without a run, exit at once, even while loading."""
    has_run = False
    with suppress(ValueError), os.fdopen(_STDIN, "rb", closefd=False) as lines:
        while message := json.loads(lines.readline()):  # which fails on a line that was cut off
            messages.put(message)
            has_run = True
    if not has_run:
        os._exit(0)
    messages.put(None)


def _print(line: str) -> None:
    with suppress(BrokenPipeError):  # the reader has died
        os.write(_STDOUT, f"{line}\n".encode(errors="replace"))


def _main(task: str) -> None:
    os.environ.update(QUIET_MLFLOW | _NO_RETRIES)
    gc.set_threshold(100_000, 20)  # collect less often: importing MLflow makes many objects
    # MLflow prints links and logs. They must not go to the driver's pipe, which breaks if it dies.
    os.dup2(os.open(os.devnull, os.O_WRONLY), _STDERR)
    sys.stdout = sys.stderr
    if task == "catch-up":
        for sentence in leftovers.carry_out_orders():
            _print(sentence)
        leftovers.deliver_all()
    else:
        _serve_driver()
    os._exit(0)  # the driver may be waiting, and unloading MLflow is slow


if __name__ == "__main__":
    _main(*sys.argv[1:])
