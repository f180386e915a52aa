"""Solves a study's jobs: one after the other in this process, or side by side on Ray.

On Ray each job has a driver of its own (cli/study_job.py), as a process has only one connection to
Ray. A driver is stopped by closing its input, so it also stops if this process dies.
"""

import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from jcc_dist.engine.base import Progress
from jcc_dist.engine.opening import ray_address
from jcc_dist.errors import JccError, joint_error
from jcc_dist.launch import loopback
from jcc_dist.launch.connection import own_ip_towards
from jcc_dist.launch.ray_node import RayNode, head_options
from jcc_dist.machine import cores
from jcc_dist.pipeline.record import parameters_of
from jcc_dist.pipeline.resume import resume_run
from jcc_dist.runs.folder import Folder
from jcc_dist.runs.lock import is_held
from jcc_dist.runs.run import stored_job
from jcc_dist.runs.study import Member
from jcc_dist.tracking.tracker import record_end, record_waiting

Failure = tuple[Member, JccError]
_DRIVER = "jcc_dist.cli.study_job"
_MIN_DRIVERS = 2  # so that one job can start up while another solves


def check_ray(ray: str | None) -> None:
    """Raise at once if no cluster is at this address, which would make every job fail alike."""
    address = ray_address(ray)
    if address is not None and address not in ("local", "auto"):
        own_ip_towards(address)


def solve_members(
    members: Sequence[Member], ray: str | None, progress: Progress
) -> Iterator[Failure]:
    """Finish each member's run, and yield those that fail."""
    address = ray_address(ray)
    if address is None or not members:
        failures = _in_turn(members, progress)
    else:
        failures = _side_by_side(members, address, progress)
    for member, error in failures:
        _record_failure(Folder(member.run_url), error)
        yield member, error


def explained(error: Exception) -> JccError:
    """The error as a message and an exit status, without the arrays that its traceback holds."""
    if isinstance(error, JccError):
        return joint_error([(str(error), error.exit_status)])
    return JccError(f"{type(error).__name__}: {error}.")


def _in_turn(members: Sequence[Member], progress: Progress) -> Iterator[Failure]:
    for number, member in enumerate(members, start=1):

        def of_job(activity: str, done: int, total: int, number: int = number) -> None:
            progress(f"Job {number} of {len(members)}: {activity}", done, total)

        try:
            resume_run(member.run_url, None, of_job)
        except Exception as error:
            yield member, explained(error)


def _side_by_side(members: Sequence[Member], address: str, progress: Progress) -> Iterator[Failure]:
    """Run each job's driver, as many at a time as there are cores: each takes one to simulate."""
    waiting = list(members)
    running: dict[Member, subprocess.Popen[bytes]] = {}
    with ExitStack() as stack:
        progress("Connecting to Ray", 0, 1)
        address, variables = stack.enter_context(_cluster(address))
        stack.callback(_stop, running)
        while waiting or running:
            while waiting and len(running) < max(_MIN_DRIVERS, cores()):
                member = waiting.pop(0)
                running[member] = _start_driver(member, address, variables)
            done = len(members) - len(waiting) - len(running)
            progress(f"Solving side by side: {done} of {len(members)} jobs done", 0, 1)
            time.sleep(0.1)
            for member in [each for each in running if running[each].poll() is not None]:
                if error := _error_of(running.pop(member)):
                    yield member, error


@contextmanager
def _cluster(address: str) -> Iterator[tuple[str, loopback.Variables]]:
    """The address and the variables by which a driver joins. For "local", all share one Ray."""
    if address != "local":
        yield address, {}
        return
    options = [*head_options(), "--include-dashboard=false", "--include-log-monitor=false"]
    node = RayNode(options, loopback.LOOPBACK_RAY)
    try:
        yield node.address(), {**loopback.LOOPBACK_RAY, **loopback.token_variables(node.token_file)}
    finally:
        node.stop()


def _start_driver(
    member: Member, address: str, variables: loopback.Variables
) -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        loopback.python_command(_DRIVER, member.run_url, address, member.values),
        env=loopback.child_environment(variables),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        start_new_session=True,  # Ctrl-C is for this process to handle
    )


def _error_of(driver: subprocess.Popen[bytes]) -> JccError | None:
    """Why a driver that has ended failed, if it did."""
    message = driver.communicate()[0].decode(errors="replace")
    status = driver.returncode
    if status < 0:
        return JccError(f"Its driver was killed by signal {-status}.")
    message = message or f"Its driver ended with status {status}."
    return joint_error([(message, status)]) if status else None


def _stop(running: dict[Member, subprocess.Popen[bytes]]) -> None:
    """Tell all to stop, and then wait for each."""
    with ExitStack() as stack:
        for driver in running.values():
            assert driver.stdin
            stack.enter_context(driver)
            driver.stdin.close()


def _record_failure(run: Folder, error: JccError) -> None:
    """Give the job a record under its study, even if it was refused before it had a Tracker."""
    if is_held(run):  # by another driver, which is the reason
        return
    parameters: dict[str, Any] = {}
    with suppress(JccError, OSError), stored_job(run) as job:
        parameters = parameters_of(job)
    with suppress(OSError):  # a full disk may be the reason
        record_waiting(run, None, parameters)
        record_end(run, "FAILED", str(error))
