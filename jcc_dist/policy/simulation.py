"""Episodes of the real system under a policy, many at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from itertools import compress
from typing import Protocol

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.policy.batch import Batch
from jcc_dist.policy.lookup import LookupPolicy
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.tables.problem import TableProblem
from jcc_dist.threads import Threads

BLOCK = 25_000  # episodes that share one generator, wherever they run
TOGETHER = 40  # blocks that take each step together, so that its policy is read once


class Policy(Protocol):
    """A mixture: each episode draws one member at its start and follows it."""

    @property
    def weights(self) -> Array:
        """The probability of each member."""

    @property
    def limits(self) -> Array:
        """For each member, the highest cost at which a safe episode is accepted."""

    def decide(
        self, k: int, x: Array, member: Array, spent: Array, failed: Array
    ) -> tuple[Array, Array | None]:
        """The input for each row, and what it adds to `spent`: None for its true cost."""


@dataclass(frozen=True)
class Episodes:
    """One entry for each episode."""

    safe: Array
    accepted: Array
    cost: Array
    spent: Array  # the cost as the policy counts it
    member: Array
    steps: Array  # how many inputs were applied
    states: Array  # (recorded, most steps + 1, ...) of the first episodes; valid up to `steps`


def simulate(
    problem: ContinuousProblem | TableProblem,
    policy: Policy,
    episodes: int,
    rng: np.random.Generator,
    record: int = 0,
) -> Episodes:
    """Run independent episodes, and keep the states of the first `record`."""
    member = rng.choice(len(policy.weights), episodes, p=policy.weights)
    return follow(problem, policy, member, rng, record)


def follow(
    problem: ContinuousProblem | TableProblem,
    policy: Policy,
    member: Array,
    rng: np.random.Generator,
    record: int = 0,
) -> Episodes:
    """The same with each episode's member already drawn."""
    rollout = _Rollout(problem, policy, member, rng, record)
    while rollout.step():
        pass
    return rollout.episodes()


def blocks_of(episodes: int) -> list[range]:
    return [range(first, min(first + BLOCK, episodes)) for first in range(0, episodes, BLOCK)]


def simulate_blocks(
    problem: ContinuousProblem | TableProblem,
    policy: Policy,
    blocks: Sequence[range],
    seed: Sequence[int],
    threads: Threads,
    record: int = 0,
) -> Episodes:
    """`simulate` on several threads. Different seeds give independent episodes."""

    def begin(block: range) -> _Rollout:
        rng = np.random.default_rng([*seed, block.start + 1])
        member = rng.choice(len(policy.weights), len(block), p=policy.weights)
        return _Rollout(problem, policy, member, rng, 0 if block.start else record)

    parts: list[Episodes] = []
    for first in range(0, len(blocks), TOGETHER):
        running = rollouts = list(threads.map(begin, blocks[first : first + TOGETHER]))
        while running:
            few = sum(len(rollout.running) for rollout in running) < 2000 or len(running) == 1
            went_on = (map if few else threads.map)(_Rollout.step, running)
            running = list(compress(running, went_on))
        parts += [rollout.episodes() for rollout in rollouts]
    return joined(parts)


def joined(parts: Sequence[Episodes]) -> Episodes:
    """Only the first part has recorded states."""
    names = [field.name for field in fields(Episodes) if field.name != "states"]
    whole = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    return Episodes(**whole, states=parts[0].states)


class _Rollout:
    """Episodes on their way."""

    def __init__(
        self,
        problem: ContinuousProblem | TableProblem,
        policy: Policy,
        member: Array,
        rng: np.random.Generator,
        record: int,
    ) -> None:
        self.policy, self.member, self.rng, self.record, self.k = policy, member, rng, record, 0
        self.batch = Batch(problem, problem.starts(len(member), rng))
        self.spent, self.steps = np.zeros(len(member)), np.zeros(len(member), np.int32)
        self.states = [self.batch.x[:record].copy()]
        self.running = np.flatnonzero(~self.batch.done)

    def step(self) -> bool:
        """Returns whether any episode goes on."""
        batch, policy, rows = self.batch, self.policy, self.running
        if len(rows):
            x, failed = batch.states(rows), batch.failed[rows]
            known = self.member[rows], self.spent[rows], failed
            progress = [batch.progress[rows]] if batch.problem.task else []
            u, charge = policy.decide(self.k, x, *known, *progress)
            paid = batch.step(rows, u, self.k, self.rng)
            if isinstance(policy, LookupPolicy):
                charge = policy.charged(charge, paid)
            self.spent[rows] += paid if charge is None else charge
            self.steps[rows] = self.k = self.k + 1
            if rows[0] < self.record:
                self.states.append(batch.x[: self.record].copy())
            self.running = rows[~batch.done[rows]]
        return bool(len(self.running))

    def episodes(self) -> Episodes:
        batch, states = self.batch, np.stack(self.states, axis=1)
        cost, spent = batch.cost + batch.terminal, self.spent + batch.terminal
        accepted = batch.safe & (spent <= self.policy.limits[self.member])
        return Episodes(batch.safe, accepted, cost, spent, self.member, self.steps, states)
