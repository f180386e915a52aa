"""Episodes of the real system under the controller, many at a time."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.policy.batch import Batch
from jcc_dist.policy.causes import cause_names
from jcc_dist.policy.controller import Memory, Policy, control, draw_members
from jcc_dist.problem.build import Problem, scenarios_of
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.threads import Threads

BLOCK = 25_000  # episodes that share one generator, wherever they run
LARGE_MODEL = 2**22  # pairs of state and action, from which on each doubling halves the blocks
MAX_HALVINGS = 4  # which shares the default number of episodes among 64 workers
EPISODES_TOGETHER = 10**6  # that take each step together, so that its policy is read once
MIN_THREADED = 2000  # running episodes, below which threads cost more than they save


class Replayed(NamedTuple):
    """What is known of episodes that are measured sequences."""

    doubts: tuple[str, ...]  # the signs that they are not independent, as sentences
    alpha: float | None = None  # if they chose the policy: they then certify this, and no more


@dataclass(frozen=True)
class Episodes:
    """The outcomes of simulated episodes. Each array but `states` has one entry for each.

    With s scenarios there are equally many in each, and episode i is in scenario i mod s. A rate
    or a count that decides anything must then be that of the worst scenario, as `fewest` gives it.
    """

    safe: Array
    accepted: Array
    cost: Array
    spent: Array  # the cost as the policy counts it
    member: Array  # of the mixture
    steps: Array  # how many inputs were applied
    states: Array  # (recorded, most steps + 1, ...) of the first episodes; valid up to `steps`
    cause: Array  # of its failure, as a position in `cause_names`
    cause_names: Sequence[str]
    scenarios: Sequence[Mapping[str, Any]] = ()  # the parameters of each, if the job has any
    replayed: Replayed | None = None
    warnings: tuple[str, ...] = ()  # of what the controller did in them
    tail: float | None = None  # the objective's, if it has one

    @property
    def count(self) -> int:
        """The number of episodes in each scenario."""
        return len(self.by_scenario(self.safe))

    @property
    def safety(self) -> float:
        """The share of safe episodes in the least safe scenario."""
        return self.fewest(self.safe) / self.count

    def by_scenario(self, values: Array) -> Array:
        """One of the arrays as (episodes, scenarios)."""
        return values.reshape(-1, max(1, len(self.scenarios)))

    def fewest(self, marked: Array) -> int:
        """How many episodes are `marked` in the scenario that has the fewest."""
        return int(self.by_scenario(marked).sum(axis=0).min())


def simulate(
    problem: Problem, policy: Policy, episodes: int, rng: np.random.Generator, record: int = 0
) -> Episodes:
    """Run so many independent episodes in each scenario. Keep the states of the first `record`."""
    member = draw_members(policy, episodes * len(scenarios_of(problem)), rng)
    return follow(problem, policy, member, rng, record)


def replay(problem: Problem, policy: Policy, rng: np.random.Generator, record: int = 0) -> Episodes:
    """Run each of the problem's measured sequences once, in each scenario.

    `rng` draws only the members of the mixture, and the starts if they are uncertain.
    """
    assert isinstance(problem, ContinuousProblem) and problem.replay is not None
    sequences = [each.replay.w for each in problem.versions if each.replay is not None]
    member = draw_members(policy, len(problem.replay.w), rng).repeat(len(sequences))
    episodes = _Rollout(problem, policy, member, rng, record, sequences=sequences).finished()
    return replace(episodes, replayed=Replayed(problem.replay.doubts))


def follow(
    problem: Problem, policy: Policy, member: Array, rng: np.random.Generator, record: int = 0
) -> Episodes:
    """Run one episode for each entry of `member`, under that member of the mixture."""
    return _Rollout(problem, policy, member, rng, record).finished()


def block_size(pairs: int) -> int:
    """The episodes of a block, for a finite model of so many pairs of state and action.

    Smaller blocks can be shared among more workers, but each takes longer for its size. That is
    lost beside the sweep of a large model. The size shapes the episodes, so it follows the job and
    not the machines.
    """
    halvings = min((pairs // LARGE_MODEL).bit_length(), MAX_HALVINGS)
    return math.ceil(BLOCK / 2**halvings)


def blocks_of(episodes: int, size: int = BLOCK) -> list[range]:
    """The episodes' numbers, cut into blocks that can be simulated apart."""
    return [range(first, min(first + size, episodes)) for first in range(0, episodes, size)]


def dealt_blocks(episodes: int, workers: int, size: int = BLOCK) -> list[list[range]]:
    """The blocks of each of at most so many workers. None is left without a block."""
    blocks = blocks_of(episodes, size)
    shares = np.array_split(np.arange(len(blocks)), min(len(blocks), workers))
    return [[blocks[i] for i in own] for own in shares]


def simulate_blocks(
    problem: Problem,
    policy: Policy,
    blocks: Sequence[range],
    seed: Sequence[int],
    threads: Threads,
    record: int = 0,
) -> Episodes:
    """`simulate` on several threads. Different seeds give independent episodes."""

    def begin(block: range) -> _Rollout:
        rng = np.random.default_rng([*seed, block.start + 1])
        member = draw_members(policy, len(block) * len(scenarios_of(problem)), rng)
        return _Rollout(problem, policy, member, rng, record=0 if block.start else record)

    parts: list[Episodes] = []
    together = max(1, EPISODES_TOGETHER // (len(blocks[0]) * len(scenarios_of(problem))))
    for first in range(0, len(blocks), together):
        rollouts = list(threads.map(begin, blocks[first : first + together]))
        running = rollouts
        while running:
            episodes = sum(len(rollout.running) for rollout in running)
            threaded = len(running) > 1 and episodes >= MIN_THREADED
            went_on = (threads.map if threaded else map)(_Rollout.step, running)
            running = list(compress(running, went_on))
        parts += [rollout.episodes() for rollout in rollouts]
    return joined(parts)


def joined(parts: Sequence[Episodes]) -> Episodes:
    """The episodes of all parts, with the first's recorded states and the earliest warnings."""
    names = "safe", "accepted", "cost", "spent", "member", "steps", "cause"
    whole: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts]) for name in names
    }
    warnings = next((part.warnings for part in parts if part.warnings), ())
    return replace(parts[0], **whole, warnings=warnings)


class _Rollout:
    """A batch of episodes in closed loop with the controller."""

    def __init__(
        self,
        problem: Problem,
        policy: Policy,
        member: Array,
        rng: np.random.Generator,
        record: int,
        sequences: Sequence[Array] | None = None,
    ) -> None:
        self.policy = policy
        self.member = member
        self.rng = rng
        self.record = record
        self.k = 0
        self.batch = Batch(problem, problem.starts(len(member), rng), sequences=sequences)
        self.spent = np.zeros(len(member))
        self.steps = np.zeros(len(member), np.int32)
        self.states = [self.batch.x[:record].copy()]
        self.running = np.flatnonzero(~self.batch.done)
        self.memory = Memory.fresh(member[self.running])  # of the running episodes

    def step(self) -> bool:
        """Take one step in each running episode. Returns whether any goes on."""
        batch = self.batch
        rows = self.running
        if not len(rows):
            return False
        x = batch.states(rows)
        # The controller is told of a failure, as the manual asks of its users.
        memory = self.memory._replace(failed=self.memory.failed | batch.failed[rows])
        u, memory = control(self.policy, self.k, x, memory)
        paid = batch.step(rows, u, self.k, self.rng)
        memory = memory._replace(spent=memory.spent + self.policy.surcharge(x, u, paid))

        self.k += 1
        self.steps[rows] = self.k
        self.spent[rows] = memory.spent
        if rows[0] < self.record:
            self.states.append(batch.x[: self.record].copy())
        going = ~batch.done[rows]
        self.running = rows[going]
        self.memory = memory if going.all() else Memory._make(each[going] for each in memory)
        return bool(len(self.running))

    def finished(self) -> Episodes:
        """Take all steps that are left."""
        while self.step():
            pass
        return self.episodes()

    def episodes(self) -> Episodes:
        """The outcomes, once no episode is running."""
        batch = self.batch
        problem = batch.problem
        scenarios = problem.scenarios if isinstance(problem, ContinuousProblem) else ()
        spent = self.spent + batch.terminal
        if "end_charges" in self.policy.arrays:  # it counts costs from a baseline
            spent += self.policy.arrays["end_charges"][self.steps]
        return Episodes(
            safe=batch.safe,
            accepted=batch.safe & (spent <= self.policy.limits[self.member]),
            cost=batch.cost + batch.terminal,
            spent=spent,
            member=self.member,
            steps=self.steps,
            states=np.stack(self.states, axis=1),
            cause=batch.cause,
            cause_names=cause_names(problem),
            scenarios=[each.parameters for each in scenarios],
            warnings=(batch.warning,) if batch.warning else (),
            tail=problem.spec.objective.tail,
        )
