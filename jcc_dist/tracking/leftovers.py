"""Works through the outbox: the runs that no uploader is following, and the records to delete."""

import json
from collections.abc import Iterator
from contextlib import suppress
from functools import cache

from jcc_dist.runs.folder import Folder
from jcc_dist.runs.lock import is_held
from jcc_dist.tracking import outbox
from jcc_dist.tracking.delivery import Uploader, reason_for, why_not_now
from jcc_dist.tracking.journal import Journal

_TICKET_TIMEOUT = 15.0  # seconds for an uploader that is busy with an older state of the run


def deliver_all(only_uri: str | None = None) -> None:
    """Send the runs in the outbox: all of them, or without any waiting those for one store."""
    is_unreachable = cache(why_not_now)  # so that each store is tried only once
    for folder in outbox.waiting_runs():
        with suppress(Exception):  # one unreadable run must not hold up the others
            journal = Journal.read(folder)
            if journal and (only_uri not in (None, journal.uri) or is_unreachable(journal.uri)):
                continue
            # A driver's own uploader holds the ticket for long, and sends every change itself.
            may_wait = only_uri is None and outbox.has_notice(folder) and not is_held(folder)
            deliver_one(folder, _TICKET_TIMEOUT if may_wait else 0)


def deliver_one(folder: Folder, timeout: float = 0) -> None:
    """Send one run and remove its ticket, unless another uploader has it or it is still at work."""
    while True:
        has_changed = outbox.has_notice(folder)
        with outbox.holding_ticket(folder, timeout) as is_ours:
            if not is_ours:
                return
            if _deliver(folder, has_changed):
                outbox.remove_ticket(folder)
        if not outbox.has_notice(folder):  # of a change that was made meanwhile
            return


def _deliver(folder: Folder, has_changed: bool) -> bool:
    """Send a run whose ticket is held. Returns whether nothing is left to send."""
    journal = Journal.read(folder)
    if journal is None:  # the run has been deleted
        return True
    uploader = Uploader(folder)
    if journal.status == "RUNNING" and is_held(folder):
        if has_changed:
            uploader.deliver(journal)
        return False
    uploader.settle(journal)
    return uploader.deliver(journal) is None


def carry_out_orders() -> Iterator[str]:
    """Delete the records of removed runs, and yield a sentence on whatever is not deleted."""
    is_unreachable = cache(why_not_now)
    for path in outbox.orders():
        with suppress(OSError, ValueError, KeyError):  # another process has carried it out
            order = json.loads(path.read_bytes())
            if is_unreachable(order["uri"]):
                continue
            from jcc_dist.tracking.removal import delete_record  # imports MLflow

            folder = Folder(order["folder"])
            is_reused = Journal.read(folder) is not None  # by a new run, with a record of its own
            with outbox.holding_ticket(folder, 0 if is_reused else _TICKET_TIMEOUT) as is_ours:
                if not (is_ours or is_reused):
                    continue  # an uploader is still sending the controller
                try:
                    yield from delete_record(order)
                    path.unlink()
                except Exception as error:  # each store has errors of its own
                    reason = reason_for(error, order["uri"])
                    yield f"MLflow did not delete its record of {folder.url}: {reason}"
