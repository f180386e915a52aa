"""The queue: starts the submitted jobs in turn, stops them, and records how they have ended.

It remembers nothing that is not in the jobs' folders. So after a restart it simply finds jobs that
are said to be running and that Ray does not know, and lets them wait again in their old places.
"""

import logging
import math
import os
import shlex
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jcc_dist import machine
from jcc_dist.errors import JccError
from jcc_dist.head import ending
from jcc_dist.head.board import Board
from jcc_dist.head.contents import remove_old_pieces
from jcc_dist.head.desk import Desk, job_folder, note_in_log, save
from jcc_dist.head.order import LOOK_AHEAD, Claim, to_start
from jcc_dist.head.report import Report
from jcc_dist.head.uploads import Uploads
from jcc_dist.launch.connection import connect
from jcc_dist.launch.loopback import python_command
from jcc_dist.runs.file_lock import held_on_disk
from jcc_dist.runs.folder import Folder
from jcc_dist.runs.lock import is_held
from jcc_dist.runs.names import LOG, PROGRESS
from jcc_dist.runs.submission import Submission
from jcc_dist.service import protocol
from jcc_dist.service.ray_api import NoAnswerError, RayApi

# All in seconds.
TICK = 0.4
# A head that is being shut down kills drivers too. A failure counts if the queue outlives it.
GRACE = 3.0

MIN_DRIVERS = 2  # so that one job can start up while another solves
DRIVER = "jcc_dist.cli.submitted"

Jobs = dict[str, Submission]  # by id

logger = logging.getLogger(__name__)


class Dispatcher:
    """The queue, which works in calls of `tick`. `count_cores` gives the cluster's CPUs."""

    def __init__(
        self, desk: Desk, board: Board, api: RayApi, count_cores: Callable[[], float]
    ) -> None:
        self._count_cores = count_cores
        self._desk = desk
        self._board = board
        self._api = api
        self._uploads = Uploads()
        self._failing_since: dict[str, float] = {}  # by the name of the job in Ray

    def tick(self) -> None:
        """Do what is due, and publish the result."""
        with self._desk.publishing() as has_changed:
            self._board.refresh(whole=has_changed)
            for job_id, job in list(self._board.submissions()):
                try:
                    self._look_after(job_id, job)
                except (JccError, OSError) as error:  # one bad job must not hold up the others
                    logger.warning("%s: %s", job_id, error)
            self._board.publish(activities=self._start_jobs())

    def _look_after(self, job_id: str, job: Submission) -> None:
        """Bring a job's state up to date, and adopt it if its own queue has died."""
        if not job.is_unfinished:
            status = self._board.status(job_id)
            if job.has_run and job.exit_status == 1 and status and status.summary:
                self._end(job_id, job, ending.SUCCESS)  # somebody has resumed it by hand
            return
        if job.queue != str(self._desk.folder):
            if job.is_queued:  # by another cluster that shares this JCC_HOME
                return
            job.queue = str(self._desk.folder)
            self._save(job_id, job)
        if job.status == "RUNNING":
            self._watch(job_id, job)
        elif job.error:
            self._end(job_id, job, ending.stopped(job_id, job))

    def _watch(self, job_id: str, job: Submission) -> None:
        """Compare a running job with what Ray says of its driver."""
        name = protocol.driver_name(job_id, job.attempts)
        driver = self._api.job(name)
        if driver is None:
            self._take_up(job_id, job)
        elif driver["status"] in ("PENDING", "RUNNING"):
            if not job.error and _seconds_left(job) == 0:
                job.error = ending.time_is_up(job)
                self._save(job_id, job)
            if job.error:
                self._api.stop(name)
        else:
            outcome = ending.outcome_of(job_id, job, driver)
            since = self._failing_since.setdefault(name, time.monotonic())
            if not outcome.may_be_shutdown or time.monotonic() > since + GRACE:
                del self._failing_since[name]
                self._end(job_id, job, outcome)

    def _take_up(self, job_id: str, job: Submission) -> None:
        """Let a job whose driver was lost with the last head wait again, in its old place."""
        if job.error:
            self._end(job_id, job, ending.stopped(job_id, job))
            return
        job.status = "PENDING"
        job.started = None
        note_in_log(job_id, "The head has restarted. Queued again.")
        self._save(job_id, job)
        self._uploads.note(job_id, job)

    def _start_jobs(self) -> dict[str, str]:
        """Start the jobs whose turn has come. Returns what each of the others is waiting for."""
        own = [
            (job_id, job)
            for job_id, job in self._board.submissions()
            if job.is_unfinished and job.queue == str(self._desk.folder)
        ]
        activities = {}
        waiting: Jobs = {}
        running: Jobs = {}
        for job_id, job in sorted(own, key=lambda item: item[1].place):
            if job.command != "study":
                (running if job.status == "RUNNING" else waiting)[job_id] = job
            elif any(other.study == job_id for _, other in own):
                activities[job_id] = "Waiting for its jobs"
            elif job.status == "PENDING":  # its table takes a few seconds, and no CPU of Ray's
                self._start(job_id, job)
        for job_id in list(waiting)[:LOOK_AHEAD]:
            if obstacle := _obstacle_to(job_id, waiting[job_id]):
                del waiting[job_id]
                activities[job_id] = obstacle
        if waiting or running:
            self._share_out(waiting, running)
        return dict.fromkeys(waiting, "Waiting for earlier jobs") | activities

    def _share_out(self, waiting: Jobs, running: Jobs) -> None:
        """Move the jobs that can start from `waiting` to `running`, and tell each its share."""
        cores = max(1, int(self._count_cores()))  # with none, one job asks the autoscaler
        claims = {job_id: _claim(job_id, job) for job_id, job in (running | waiting).items()}
        starting = to_start(
            waiting=[claims[job_id] for job_id in waiting],
            running=[claims[job_id] for job_id in running],
            cores=cores,
            drivers=max(MIN_DRIVERS, machine.cores()),
        )
        running |= {job_id: waiting.pop(job_id) for job_id in starting}
        for job_id, job in running.items():
            allowed = _allowed_cpus(job_id, running, waiting, claims, cores)
            if job_id in starting:
                job.allowed_cpus = allowed
                self._start(job_id, job)
            elif allowed != job.allowed_cpus:
                job.allowed_cpus = allowed
                job.write(job_folder(job_id))

    def _start(self, job_id: str, job: Submission) -> None:
        """Start a job's driver. That is recorded first, so that a crash never leaves two."""
        folder = job_folder(job_id)
        job.status = "RUNNING"
        job.attempts += 1
        job.started = time.time()
        Path(folder.url, PROGRESS).unlink(missing_ok=True)
        self._save(job_id, job)
        command = shlex.join(python_command(DRIVER, job_id))
        entrypoint = f"cd {shlex.quote(folder.url)} && exec {command} >>{LOG} 2>&1"
        try:
            note_in_log(job_id, "Started.")
            self._api.submit(protocol.driver_name(job_id, job.attempts), entrypoint)
        except NoAnswerError:
            raise  # the next tick finds out whether it has started
        except JccError as error:
            self._end(job_id, job, ending.Outcome("FAILED", str(error), exit_status=1))

    def _end(self, job_id: str, job: Submission, outcome: ending.Outcome) -> None:
        ending.record(job_id, job, outcome)
        self._board.reread(job_id)
        self._uploads.note(job_id, job)

    def _save(self, job_id: str, job: Submission) -> None:
        save(job_id, job)
        self._board.reread(job_id)


def _claim(job_id: str, job: Submission) -> Claim:
    """The job's claim. Without `cpus`, that is a core for each stated worker, or all it holds."""
    least = math.prod(count or 1 for count in job.counts.values())
    held = Report.read(job_folder(job_id)).cores if job.status == "RUNNING" else 0
    return Claim(job_id, job.cpus or max(least, held), _seconds_left(job))


def _seconds_left(job: Submission) -> float | None:
    """The time until the job's limit, or None if it has none."""
    if job.time_limit is None or job.started is None:
        return job.time_limit
    return max(job.started + job.time_limit - time.time(), 0)


def _obstacle_to(job_id: str, job: Submission) -> str | None:
    """What a job must wait for even when its turn has come. It holds up no other job meanwhile."""
    folder = job_folder(job_id)
    if not os.access(folder.url, os.W_OK):
        return "Waiting for its folder to be writable"
    run = job.result_of(folder)
    if run.local is not None and is_held(run):  # a lease in a store is left to the driver
        return "Waiting for another process to release its run"
    return None


def _allowed_cpus(
    job_id: str, running: Jobs, waiting: Jobs, claims: dict[str, Claim], cores: int
) -> int | None:
    """How many cores a running job without `cpus` may hold. None means all that it finds free."""
    job = running[job_id]
    if job.cpus:
        return None
    own = claims[job_id].cores
    if any(other.place < job.place for other in waiting.values()):
        return own  # it has passed a job, on the promise to take no more
    if any(other.cpus for other in running.values()):
        return max(own, cores - sum(claims[other].cores for other in running if other != job_id))
    return None


def main() -> None:
    """Be the queue of the cluster whose job this process is, until it is killed."""
    desk = Desk()
    with held_on_disk(Folder.at(desk.folder), desk.folder), connect(desk.ray_address):
        import ray

        cluster: Any = ray.init(ignore_reinit_error=True)  # only describes the connection
        logs = Path(cluster.address_info["session_dir"], "logs")
        board = Board(logs / protocol.BOARD, desk.staged)
        api = RayApi(f"http://{cluster.dashboard_url}", use_proxy=False)
        dispatcher = Dispatcher(desk, board, api, lambda: ray.cluster_resources().get("CPU", 0))
        while True:
            try:
                dispatcher.tick()
                remove_old_pieces(desk.staged)
            except (JccError, OSError) as error:  # such as a full disk, which may pass
                logger.warning("%s", error)
                time.sleep(GRACE)
            time.sleep(TICK)


if __name__ == "__main__":
    main()
