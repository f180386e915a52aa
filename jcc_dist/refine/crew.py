"""Refinement on an engine's workers. Routes race side by side, and all then work on the winner."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from jcc_dist.abstraction.space import Space
from jcc_dist.engine.base import Engine, Progress, T, retrying
from jcc_dist.engine.cuts import Tiling
from jcc_dist.engine.exchange import Group, Place
from jcc_dist.engine.plan import Counts, Plan, Resources
from jcc_dist.engine.worker import Participant, Worker
from jcc_dist.numeric import Array, from_npz, to_npz
from jcc_dist.policy.controller import Policy
from jcc_dist.policy.simulation import Episodes, dealt_blocks, joined, simulate_blocks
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
LEADER = Place(slab=0, tile=0)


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


def plan_for(job: Refinement, resources: Resources, stated: Counts) -> Plan:
    """A worker for each route, or more if the meshes are large. It changes no result.

    Most of the work is NumPy's, on one thread. So on Ray each core is an actor of its own.
    """
    cores = sum(resources.cores)
    useful = max(job.effort.scouts + 1, _sharers(job))
    workers = stated.tiles or stated.branches or min(useful, cores)
    threads = max(1, min(max(resources.cores), cores // workers)) if resources.actors else cores
    return Plan(slabs=1, branches=workers, threads=threads)


def _sharers(job: Refinement) -> int:
    """How many actors can usefully share one mesh."""
    return max(1, job.effort.fineness(coarse=False).nodes // NODES_OF_ACTOR)


@dataclass(frozen=True)
class Crew:
    """The workers of an engine that was started with `plan`. Checkpoints go to `folder`."""

    job: Refinement
    engine: Engine
    plan: Plan
    folder: Folder
    progress: Progress

    def refine(self, known: Route | None) -> Outcome:
        """Race the scouts' routes and a `known` one, and refine the best until its cost settles."""
        job = self.job
        count = job.effort.scouts + (known is not None)
        workers = min(count, self.plan.workers)
        race = partial(_race, job, known, self.folder, count, workers)
        units = count * (1 + RACE_ROUNDS)
        entrants = [
            each for own in self._run(race, workers, "Racing routes", units) for each in own
        ]
        if not entrants:
            return Outcome([], [])
        entrants.sort(key=lambda each: (steering.promise(job.goal, each[0].rounds), each[0].route))
        (winner, course), *others = entrants

        # Workers in this process share their threads, and so one is as good as all.
        sharers = min(self.plan.workers, _sharers(job)) if self._has_actors else 1
        tiling = Tiling([range(n, n + 1) for n in range(sharers)])
        group = Group("refinement", tiling, Space(1, (sharers,)))
        finish = partial(_finish, course, self.folder, group)
        (rounds, policies), *_ = self._run(finish, sharers, "Refining", units=1)
        winner = winner._replace(rounds=rounds, ended=time.time())
        return Outcome([winner, *(raced for raced, _ in others)], policies)

    def simulate(self, policy: Policy, episodes: int, seed: Sequence[int], record: int) -> Episodes:
        """Simulate a policy. Each block of episodes has its own seed, whichever worker gets it."""
        blocks_by_worker = dealt_blocks(episodes, self.plan.workers if self._has_actors else 1)
        # Only the policy that is delivered has its paths recorded, and is worth a warning.
        problem = self.job.plant.problem.muted(not record)
        work = partial(_simulate, problem, policy, blocks_by_worker, seed, record)
        return joined(self._run(work, len(blocks_by_worker), "Simulating", units=0))

    @property
    def _has_actors(self) -> bool:
        return self.engine.resources().actors

    def _run(
        self, work: Callable[[Worker, int], T], workers: int, activity: str, units: int
    ) -> list[T]:
        """Run the work on the first workers, again if they are lost. Together they do `units`."""

        def progress(done: float) -> None:
            self.progress(activity, int(100 * done), max(1, 100 * units))

        progress(0)
        (results,) = retrying(lambda: self.engine.run([(work, range(workers))], progress))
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
                job.plant, job.effort.beam, clearance, rng, worker.mailbox.raise_if_stopped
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
    course: Course, folder: Folder, group: Group, worker: Worker, number: int
) -> tuple[Sequence[Round], Sequence[Arrays]]:
    """The first worker runs the rounds, and hands parts of each mesh to the others."""
    member = Participant(worker, group, number)
    plant = course.job.plant
    if member.place != LEADER:
        _follow(member, plant)
        return [], []
    share = _on_threads(worker, plant) if member.alone else partial(_lead, member, plant)
    min_rounds = course.job.effort.min_rounds
    while not course.is_finished:
        course.run_round(share, _Files(folder, course.route))
        # The end is not known, so progress counts on half the patience being used up.
        expected = max(min_rounds, len(course.rounds) + steering.PATIENCE / 2)
        worker.done = (len(course.rounds) - RACE_ROUNDS) / (expected - RACE_ROUNDS)
    stop = dict.fromkeys(_followers(member))  # None ends their loops
    member.swap(stop, senders=[], count_bytes=False)
    return course.rounds, list(course.kept.values())


def _alone(worker: Worker, plant: Plant) -> Share:
    def share(work: Work, parts: Sequence[Array]) -> list[Array]:
        worker.mailbox.raise_if_stopped()
        return [work(plant, part) for part in parts]

    return share


def _on_threads(worker: Worker, plant: Plant) -> Share:
    def share(work: Work, parts: Sequence[Array]) -> list[Array]:
        worker.mailbox.raise_if_stopped()
        results = list(parts)

        def do(first: int, end: int) -> None:
            results[first:end] = [work(plant, part) for part in parts[first:end]]

        worker.threads.share(do, len(parts), grain=1)
        return results

    return share


def _followers(member: Participant) -> list[Place]:
    return [Place(slab=0, tile=tile) for tile in range(1, member.group.tiles)]


def _lead(member: Participant, plant: Plant, work: Work, parts: Sequence[Array]) -> list[Array]:
    """A `Share` that deals the parts out among the group, and keeps the first ones."""
    followers = _followers(member)
    hands = np.array_split(np.arange(len(parts)), 1 + len(followers))
    own, *dealt = ([parts[i] for i in hand] for hand in hands)
    orders = {place: (work, hand) for place, hand in zip(followers, dealt, strict=True)}
    member.swap(orders, senders=[], count_bytes=False)
    results = _on_threads(member.worker, plant)(work, own)
    answers = member.swap({}, senders=followers, count_bytes=False)
    return results + [result for place in followers for result in answers[place]]


def _follow(member: Participant, plant: Plant) -> None:
    """Do the parts that the leader sends, until it sends None."""
    share = _on_threads(member.worker, plant)
    while order := member.swap({}, senders=[LEADER], count_bytes=False)[LEADER]:
        member.swap({LEADER: share(*order)}, senders=[], count_bytes=False)


def _simulate(
    problem: Problem,
    policy: Policy,
    blocks_by_worker: Sequence[Sequence[range]],
    seed: Sequence[int],
    record: int,
    worker: Worker,
    number: int,
) -> Episodes:
    return simulate_blocks(problem, policy, blocks_by_worker[number], seed, worker.threads, record)
