"""A cluster's head, as a user's machine reaches it: its board to read, and its errands to run."""

import io
import json
import logging
import re
import secrets
import time
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any, TypeVar

from jcc_dist.errors import InputError, JccError, joint_error
from jcc_dist.service import protocol
from jcc_dist.service.ray_api import NoAnswerError, RayApi

T = TypeVar("T")
MAX_UPLOAD_BYTES = 100 * 2**20  # Ray's limit on one archive
# All in seconds.
OUTAGE_TIMEOUT = 120.0  # without an answer, after which waiting for anything gives up
_START_TIMEOUT = 180.0  # for the queue, on a busy head with many runs
_POLL = 0.15
_LONGEST_POLL = 5.0

logger = logging.getLogger(__name__)


class Head:
    """The head of the cluster at an address, which is found as for `RayApi`."""

    def __init__(self, address: str | None) -> None:
        self.api = RayApi(address)
        self._node: str | None = None  # Ray's id for the node on which the queue runs

    def start_queue(self) -> None:
        """Make sure that the queue is running, and that its board can be read."""
        deadline = time.monotonic() + _START_TIMEOUT
        started = None  # the name of the queue that this call has started
        while time.monotonic() < deadline:
            name, queue = self.queue()
            if queue is None:
                if started and started != name:
                    raise self._crash_of(started, "The cluster's queue did not start")
                self._submit_queue(name)
                started = name
            elif queue["status"] == "RUNNING" and (
                queue["driver_node_id"] == self._node or self._has_board(queue)
            ):
                self._node = queue["driver_node_id"]
                return
            time.sleep(_POLL)
        raise JccError(f"The queue at {self.api.url} did not start. Look at Ray's dashboard there.")

    def queue(self) -> tuple[str, dict[str, Any] | None]:
        """The name of the queue's job in Ray with its description, or else the next name to use."""
        number = 1
        while True:
            name = protocol.queue_name(number)
            queue = self.api.job(name)
            if queue is None or queue["status"] in ("PENDING", "RUNNING"):
                return name, queue
            number += 1

    def read(self, path: str) -> bytes:
        """A file on the board. Raises FileNotFoundError if it is not there."""
        if self._node is None:
            self.start_queue()
        try:
            return self.api.log_file(str(self._node), f"{protocol.BOARD}/{path}")
        except NoAnswerError:
            self._node = None  # the head may come back as another node
            raise

    def listing(self, name: str) -> list[dict[str, Any]]:
        """One of the lists on the board, from a queue that is alive."""
        self.start_queue()
        try:
            return list(json.loads(self.read(name)))
        except (FileNotFoundError, ValueError):
            self._node = None
            raise NoAnswerError(f"{self.api.url} has broken off its answer. Try again.") from None

    def errand(self, name: str, blobs: Mapping[str, bytes] | None = None, **arguments: Any) -> Any:
        """Have the head call a function of head/errands.py. Returns or raises what that does."""
        self.start_queue()
        job = f"jcc-{name}-{secrets.token_hex(6)}"
        request = {"version": protocol.VERSION, "errand": name, "arguments": arguments}
        files = {f"{protocol.BLOBS}/{key}": content for key, content in (blobs or {}).items()}
        archives = _archives({protocol.REQUEST: json.dumps(request).encode(), **files})
        self.api.submit(job, protocol.ERRAND_COMMAND, list(archives))
        try:
            reply = self._reply_of(job)
        except KeyboardInterrupt:
            with suppress(JccError):
                self.api.stop(job)
            raise
        for level, message in reply["log"]:
            logger.log(level, "%s", message)
        if "error" in reply:
            raise joint_error([(reply["error"], reply["exit_status"])])
        return reply["result"]

    def _has_board(self, queue: dict[str, Any]) -> bool:
        """Whether the board can be read. For a missing file, Ray may answer with no content."""
        with suppress(FileNotFoundError, NoAnswerError):  # a new head may not serve files yet
            path = f"{protocol.BOARD}/{protocol.ACTIVE}"
            return bool(self.api.log_file(queue["driver_node_id"], path))
        return False

    def _submit_queue(self, name: str) -> None:
        self._node = None
        try:
            self.api.submit(name, protocol.QUEUE_COMMAND)
        except JccError:
            if not self.api.job(name):  # or another user has just started it
                raise

    def _reply_of(self, job: str) -> dict[str, Any]:
        """Wait for an errand's reply, which comes before its end."""
        for _ in polling(_POLL):
            described = with_retries(lambda: self.api.job(job))
            if described is None:
                raise JccError("The cluster's head has restarted. See jcc status, and try again.")
            if described["status"] != "PENDING":
                log = with_retries(lambda: self.api.log(job))
                _, found, reply = log.rpartition(f"\n{protocol.REPLY_PREFIX}")
                line, is_whole, _ = reply.partition("\n")
                if found and is_whole:
                    return dict(json.loads(line))
            if described["status"] not in ("PENDING", "RUNNING"):
                break
        raise self._crash_of(job, "The cluster's head failed")

    def _crash_of(self, job: str, what: str) -> JccError:
        """The error for a program of ours that has ended without a reply."""
        log = self.api.log(job).strip()
        if re.search(r"No module named '?jcc_dist|python: not found|Unknown option: -P", log):
            return JccError(
                "The cluster's `python` lacks jcc-dist, or has another version. Install "
                f"{protocol.VERSION} on every node."
            )
        message = log or (self.api.job(job) or {}).get("message") or "no reason given"
        last_line = message.strip().rpartition("\n")[2]
        return JccError(f"{what}: {last_line[:500]}")


def with_retries(ask: Callable[[], T]) -> T:
    """Ask until the cluster answers, for as long as a head may take to restart."""
    deadline = time.monotonic() + OUTAGE_TIMEOUT
    while True:
        try:
            return ask()
        except NoAnswerError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.5)


def polling(first: float) -> Iterator[None]:
    """Yield again and again, with pauses that grow by a second for each minute that has passed."""
    started = time.monotonic()
    while True:
        yield
        time.sleep(min(first + (time.monotonic() - started) / 60, _LONGEST_POLL))


def _archives(files: Mapping[str, bytes]) -> Iterator[bytes]:
    """The files in as many zip archives as Ray's limit makes necessary."""
    content = _zipped(files)
    if len(content) <= MAX_UPLOAD_BYTES:
        yield content
        return
    if len(files) == 1:
        raise InputError(
            f"One of the job's files takes {len(content) / 2**20:.0f} MiB compressed, and Ray "
            f"takes {MAX_UPLOAD_BYTES // 2**20} MiB. Copy the job to the head, and solve there "
            "with --ray."
        )
    del content
    items = list(files.items())
    yield from _archives(dict(items[: len(items) // 2]))
    yield from _archives(dict(items[len(items) // 2 :]))


def _zipped(files: Mapping[str, bytes]) -> bytes:
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as zipped:
        zipped.writestr("jcc-archive", "")  # or Ray would strip a lone folder from the paths
        for name, content in files.items():
            zipped.writestr(name, content)
    return archive.getvalue()
