"""Refinement on an engine's workers. Routes race side by side, and all then work on the winner."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from jcc_dist.engine.base import Engine, Progress, T, retrying
from jcc_dist.engine.plan import Counts, Plan, Planner, Resources
from jcc_dist.engine.team import Team
from jcc_dist.engine.worker import Worker
from jcc_dist.numeric import Array, from_npz, to_npz
from jcc_dist.policy.controller import Policy
from jcc_dist.policy.simulation import Episodes, blocks_of, dealt_blocks, joined, simulate_blocks
from jcc_dist.policy.state_index import Arrays
from jcc_dist.problem.build import Problem
from jcc_dist.refine import steering
from jcc_dist.refine.plant import Plant
from jcc_dist.refine.rounds import RACE_ROUNDS, SCOUTING, Course, Refinement
from jcc_dist.refine.scout import Route, scout
from jcc_dist.refine.setting import Share, Work
from jcc_dist.refine.steering import Round
from jcc_dist.runs.folder import Folder

# In deviations of one step's noise. Scouts differ in it, and so in the gaps that they dare to pass.
CLEARANCES = (3.0, 1.0, 8.0)
NODES_OF_ACTOR = 2**12  # of each mesh: fewer do not pay for the actor's messages
LEADER = 0


class Raced(NamedTuple):
    """The rounds of one route."""

    route: int
    rounds: Sequence[Round]
    started: float  # as time.time() gives it
    ended: float


class Outcome(NamedTuple):
    """What refinement has found."""

    routes: Sequence[Raced]  # the winner's first
    policies: Sequence[Arrays]  # its best ones, each as one member of a mixture


@dataclass(frozen=True)
class CrewPlanner(Planner):
    """A worker for each route, or more if the meshes are large. Their number changes no result.

    Most of the work is NumPy's, on one thread. So on Ray each core is an actor of its own.
    """

    job: Refinement
    stated: Counts

    def plan_for(self, resources: Resources) -> Plan:
        cores = sum(resources.cores)
        useful = max(self.job.effort.scouts + 1, _sharers(self.job))
        workers = self.stated.tiles or self.stated.branches or min(useful, cores)
        return Plan(slabs=1, branches=workers, threads=cores).on(resources)


def _sharers(job: Refinement) -> int:
    """How many actors can usefully share one mesh."""
    return max(1, job.effort.fineness(coarse=False).nodes // NODES_OF_ACTOR)


@dataclass(frozen=True)
class Crew:
    """The workers of an engine that was started with a `CrewPlanner`.

    Checkpoints go to `folder`.
    """

    job: Refinement
    engine: Engine
    folder: Folder
    progress: Progress

    def refine(self, known: Route | None) -> Outcome:
        """Race the scouts' routes and a `known` one, and refine the best until its cost settles."""
        job = self.job
        count = job.effort.scouts + (known is not None)
        race = partial(_race, job, known, self.folder, count)
        by_worker = self._run(race, count, "Racing routes", units=count * (1 + RACE_ROUNDS))
        entrants = [each for own in by_worker for each in own]
        if not entrants:
            return Outcome([], [])
        entrants.sort(key=lambda each: (steering.promise(job.goal, each[0].rounds), each[0].route))
        (winner, course), *others = entrants

        # Workers in this process share their threads, and so one is as good as all.
        sharers = _sharers(job) if self.engine.actors else 1
        finish = partial(_finish, course, self.folder)
        (rounds, policies), *_ = self._run(finish, sharers, "Refining", units=1)
        winner = winner._replace(rounds=rounds, ended=time.time())
        return Outcome([winner, *(raced for raced, _ in others)], policies)

    def simulate(self, policy: Policy, episodes: int, seed: Sequence[int], record: int) -> Episodes:
        """Simulate a policy. Each block of episodes has its own seed, whichever worker gets it."""
        useful = len(blocks_of(episodes)) if self.engine.actors else 1
        # Only the policy that is delivered has its paths recorded, and is worth a warning.
        problem = self.job.plant.problem.muted(not record)
        work = partial(_simulate, problem, policy, episodes, seed, record)
        return joined(self._run(work, useful, "Simulating", units=0))

    def _run(
        self, work: Callable[[int, Worker, int], T], useful: int, activity: str, units: int
    ) -> list[T]:
        """Call work(workers, worker, number) on at most so many workers, again if they are lost.

        Together they do so many `units`.
        """

        def progress(done: float) -> None:
            self.progress(activity, int(100 * done), max(1, 100 * units))

        def attempt() -> list[list[T]]:
            workers = min(useful, self.engine.plan().workers)
            return self.engine.run([(partial(work, workers), range(workers))], progress)

        progress(0)
        (results,) = retrying(attempt)
        return results


class _Files(NamedTuple):
    """The `Checkpoints` of one route, as a file for each round."""

    folder: Folder
    route: int

    def load(self, number: int) -> Arrays | None:
        name = self._name(number)
        return from_npz(self.folder.read(name)) if self.folder.exists(name) else None

    def save(self, number: int, arrays: Arrays) -> None:
        self.folder.write(self._name(number), to_npz(arrays, compressed=False))

    def _name(self, number: int) -> str:
        return f"route-{self.route}/round-{number}.npz"


def _race(
    job: Refinement,
    known: Route | None,
    folder: Folder,
    routes: int,
    workers: int,
    worker: Worker,
    number: int,
) -> list[tuple[Raced, Course]]:
    """Find this worker's routes, and run their first rounds. The last route is the known one."""
    entrants = []
    for route in range(number, routes, workers):
        started = time.time()
        first = known
        if route < job.effort.scouts:
            clearance = CLEARANCES[route % len(CLEARANCES)]
            rng = job.rng(SCOUTING, route)
            first = scout(
                job.plant, job.effort.beam, clearance, rng, worker.transport.raise_if_stopped
            )
        worker.done += 1 if first else 1 + RACE_ROUNDS
        if first:
            # At first a failure is priced so dearly that most episodes succeed.
            course = Course(job, route, first.paths, price=abs(first.cost) / 2 or 1.0)
            while course.is_racing:
                course.run_round(_alone(worker, job.plant), _Files(folder, route))
                worker.done += 1
            entrants.append((Raced(route, list(course.rounds), started, time.time()), course))
    return entrants


def _finish(
    course: Course, folder: Folder, workers: int, worker: Worker, number: int
) -> tuple[Sequence[Round], Sequence[Arrays]]:
    """The first worker runs the rounds, and hands parts of each mesh to the others."""
    team = Team(range(workers), number, worker.transport)
    own_share = _on_threads(worker, course.job.plant)
    if team.rank != LEADER:
        while order := team.receive(LEADER):
            team.send(LEADER, own_share(*order))
        return [], []
    share = partial(_lead, team, own_share)
    min_rounds = course.job.effort.min_rounds
    while not course.is_finished:
        course.run_round(share, _Files(folder, course.route))
        # The end is not known, so progress counts on half the patience being used up.
        expected = max(min_rounds, len(course.rounds) + steering.PATIENCE / 2)
        worker.done = (len(course.rounds) - RACE_ROUNDS) / (expected - RACE_ROUNDS)
    for follower in range(1, team.size):
        team.send(follower, None)  # which ends its loop
    return course.rounds, list(course.kept.values())


def _alone(worker: Worker, plant: Plant) -> Share:
    """A `Share` that does all parts in this thread, as the other cores have their own routes."""

    def share(work: Work, parts: Sequence[Array]) -> list[Array]:
        worker.transport.raise_if_stopped()
        return [work(plant, part) for part in parts]

    return share


def _on_threads(worker: Worker, plant: Plant) -> Share:
    """A `Share` that does the parts on the worker's threads."""

    def share(work: Work, parts: Sequence[Array]) -> list[Array]:
        worker.transport.raise_if_stopped()
        results = list(parts)

        def do(first: int, end: int) -> None:
            results[first:end] = [work(plant, part) for part in parts[first:end]]

        worker.threads.share(do, len(parts), grain=1)
        return results

    return share


def _lead(team: Team, own_share: Share, work: Work, parts: Sequence[Array]) -> list[Array]:
    """A `Share` that deals the parts out among the team, and keeps the first ones."""
    hands = np.array_split(np.arange(len(parts)), team.size)
    own, *dealt = ([parts[i] for i in hand] for hand in hands)
    for follower, hand in enumerate(dealt, 1):
        team.send(follower, (work, hand))
    results = own_share(work, own)
    return results + [each for follower in range(1, team.size) for each in team.receive(follower)]


def _simulate(
    problem: Problem,
    policy: Policy,
    episodes: int,
    seed: Sequence[int],
    record: int,
    workers: int,
    worker: Worker,
    number: int,
) -> Episodes:
    """This worker's blocks of the episodes."""
    blocks = dealt_blocks(episodes, workers)[number]
    return simulate_blocks(problem, policy, blocks, seed, worker.threads, record)
