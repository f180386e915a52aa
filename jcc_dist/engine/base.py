"""What every engine offers, and how work is retried when workers are lost.

An engine runs functions on numbered workers: threads in local_engine.py, actors in ray_engine.py.
"""

import logging
from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

from jcc_dist.engine.plan import Plan, Planner, Resources
from jcc_dist.engine.worker import Worker
from jcc_dist.errors import JccError
from jcc_dist.runs.folder import Folder

RETRIES = 5
T = TypeVar("T")
Progress = Callable[[str, int, int], None]  # is told an activity, how much is done, and the total
Call = tuple[Callable[[Worker, int], T], Sequence[int]]  # work(worker, number), and who does it

log = logging.getLogger(__name__)


def silent(activity: str, done: int, total: int) -> None:
    """A `Progress` that shows nothing."""


class WorkersLost(JccError):
    """Workers died or fell silent. They are replaced when the work is retried."""


class WorkersOutgrown(WorkersLost):
    """The workers were given up on purpose, since more cores have become free."""


class Engine(Protocol):
    actors: bool  # whether the workers are Ray actors, and not threads of this process

    def resources(self, planner: Planner | None = None) -> Resources:
        """The cores and memory of the machines, whether other jobs are using them or not.

        If a cluster has too few for the `planner`'s job and can grow, this waits for more.
        """

    def start(self, planner: Planner, folder: Folder, progress: Progress) -> None:
        """Get workers ready that suit the planner, and can write to the run's folder."""

    def plan(self) -> Plan:
        """The workers' plan. If they were lost, new ones are started, perhaps under another."""

    def run(self, calls: Sequence[Call[T]], progress: Callable[[float], None]) -> list[list[T]]:
        """Make all calls at the same time, and return each call's result from each of its workers.

        Meanwhile `progress` is told the sum of those workers' `done`.
        """


def retrying(work: Callable[[], T]) -> T:
    """Do the work again each time that its workers are lost, up to a limit."""
    losses = 0
    while True:
        try:
            return work()
        except WorkersOutgrown as outgrown:
            log.info("%s Going on from the last stored step.", outgrown)
        except WorkersLost as lost:
            losses += 1
            if losses > RETRIES:
                raise given_up(lost) from lost
            log.warning("A worker was lost (%s). Going on from the last stored step.", lost)


def given_up(lost: WorkersLost) -> JccError:
    """The error to raise when the last retry has failed."""
    return JccError(
        f"Workers were lost {RETRIES + 1} times in a row, last with: {lost}. Check the nodes' "
        "memory and logs, then finish the run with `jcc resume`."
    )
