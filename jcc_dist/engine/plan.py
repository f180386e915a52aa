"""How a job's work is divided among workers. planner.py chooses.

A *sweep* is one pass of dynamic programming. Its values form a matrix, with a row for each state
and a column for each remaining budget. *Tiles* divide the rows, and *slabs* divide the columns.
*Branches* are whole sweeps, for different multipliers λ, that are solved at the same time.
There is a worker for each tile of each slab of each branch.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

from jcc_dist import machine
from jcc_dist.errors import InputError
from jcc_dist.messages import shown, whole_argument

MAX_WORKERS = 4096
# The values of λ that one round of the search solves, unless `branches` is stated. It shapes the
# answer, so it must not follow the machine. Two is the fewest that can run side by side.
BREADTH = 2


class Resources(NamedTuple):
    """What the machines offer. Memory is in bytes."""

    cores: tuple[int, ...]  # of each node that can run workers
    memory: tuple[float, ...]  # of the same nodes
    driver_memory: float
    actors: bool = False  # whether workers are Ray actors, and not threads of this process

    def capacity(self, threads: float) -> int:
        """How many workers with so many threads have cores of their own."""
        return sum(int(cores / threads) for cores in self.cores)

    def like_the_largest(self, nodes: int) -> "Resources":
        """A Ray cluster of so many nodes, each like the one with the most cores."""
        cores, memory = max(zip(self.cores, self.memory, strict=True))
        return Resources((cores,) * nodes, (memory,) * nodes, self.driver_memory, actors=True)


@dataclass(frozen=True)
class Plan:
    """How many workers a job has, and how many threads each."""

    slabs: int  # of each branch
    branches: int  # solved at the same time
    threads: int  # of each worker
    tiles: int = 1  # of each slab

    @property
    def workers(self) -> int:
        return self.tiles * self.slabs * self.branches

    @property
    def cores(self) -> int:
        """The cores that its workers take as Ray actors."""
        return self.workers * self.threads

    def on(self, resources: Resources) -> "Plan":
        """The same workers, with fewer threads if the nodes lack the cores for these."""
        max_threads = min(self.threads, max(resources.cores))
        fitting = (n for n in range(max_threads, 1, -1) if resources.capacity(n) >= self.workers)
        return replace(self, threads=next(fitting, 1)) if resources.actors else self


class TooLargeError(InputError):
    """A job does not fit the memory of its machines. It would fit so many `nodes`, if not None."""

    def __init__(self, message: str, nodes: int | None = None) -> None:
        super().__init__(message)
        self.nodes = nodes


class Planner(Protocol):
    """Makes a job's plan. An engine asks again whenever nodes have come or gone."""

    def plan_for(self, resources: Resources) -> Plan:
        """The best plan for these machines. Raises TooLargeError if none fits."""

    def seconds(self, plan: Plan) -> float:
        """The modelled time of the whole job. If it is 0, the job never moves to more cores."""
        return 0.0

    def cores_wanted(self, resources: Resources) -> int:
        """How many cores are worth waiting for, in all, on nodes like these."""
        return 1


@dataclass(frozen=True)
class FixedPlanner(Planner):
    """Keeps to the workers of one plan, on any machines."""

    plan: Plan

    def plan_for(self, resources: Resources) -> Plan:
        return self.plan.on(resources)


class Counts(NamedTuple):
    """The parts of a plan that the user has stated. The others are None.

    A stated number of branches is both the search's breadth and how many are solved at once.
    """

    slabs: int | None = None
    branches: int | None = None
    tiles: int | None = None

    @property
    def breadth(self) -> int:
        """How many values of λ one round of the search solves."""
        return self.branches or BREADTH

    def checked(self) -> "Counts":
        """The same counts as whole numbers. Any that make no sense are refused."""
        stated = {
            name: whole_argument(name, count, least=1)
            for name, count in self._asdict().items()
            if count is not None
        }
        workers = math.prod(stated.values())
        if workers > MAX_WORKERS:
            raise InputError(
                f"{' × '.join(stated)} is {shown(workers)}. Lower that to at most {MAX_WORKERS}."
            )
        return Counts(**stated)


NOTHING_STATED = Counts()


def this_machine(threads: int | None = None) -> Resources:
    """This machine as the only node, with a core for each of the `threads` if they are given."""
    memory = machine.memory()
    return Resources((threads or machine.cores(),), (memory,), memory)
