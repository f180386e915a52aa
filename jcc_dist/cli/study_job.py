"""The driver of one job of a study that is solved on Ray. pipeline/study_jobs.py starts it.

Its arguments are the run's URL, Ray's address, and the job's label. It prints why the job failed,
if it did, and exits as `jcc resume` would. It stops when its input is closed.
"""

import logging
import os
import signal
import sys
import threading

from jcc_dist.cli import process
from jcc_dist.tracking.process import early_uploader

_MAX_MESSAGE_LENGTH = 10_000  # fits into a pipe, which is read only once this process has ended


def _stop_with_study() -> None:
    """Wait until the study closes our input, and then stop as on Ctrl-C."""
    os.read(sys.stdin.fileno(), 1)
    os.kill(os.getpid(), signal.SIGTERM)


def _label_warnings(label: str) -> None:
    """Begin each logged message with the job's label, as all jobs share one terminal."""

    def labelled(record: logging.LogRecord) -> bool:
        record.msg = f"{label}: {record.getMessage()}"
        record.args = ()
        return True

    for handler in logging.getLogger("jcc_dist").handlers:
        handler.addFilter(labelled)


@early_uploader()
def main(url: str, address: str, label: str) -> int:
    """Finish the run, and return the exit status."""
    to_study = os.dup(sys.stdout.fileno())
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # for what the user's model prints
    process.set_up()
    _label_warnings(label)
    try:
        threading.Thread(target=_stop_with_study, daemon=True).start()
        from jcc_dist.pipeline.resume import resume_run

        resume_run(url, address)
    except KeyboardInterrupt:
        return 1
    except Exception as error:
        from jcc_dist.pipeline.study_jobs import explained

        failure = explained(error)
        os.write(to_study, str(failure)[:_MAX_MESSAGE_LENGTH].encode(errors="replace"))
        return failure.exit_status
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # it is ending anyway
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
