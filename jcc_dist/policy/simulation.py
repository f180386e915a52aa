"""Episodes of the real system under a policy, many at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Protocol

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.policy.batch import Batch
from jcc_dist.policy.lookup import LookupPolicy
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.tables.problem import TableProblem
from jcc_dist.threads import Threads

BATCH = 25_000  # episodes that share one generator, whatever the number of threads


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
    states: Array  # (recorded, horizon + 1, ...) for the first episodes; valid up to `steps`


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
    horizon, n = problem.spec.horizon, len(member)
    batch = Batch(problem, problem.starts(n, rng))
    spent, steps = np.zeros(n), np.zeros(n, np.int32)
    states = np.repeat(batch.x[:record, None], horizon + 1, axis=1)
    for k in range(horizon):
        if len(rows := np.flatnonzero(~batch.done)):
            x, failed = batch.states(rows), batch.failed[rows]
            progress = [batch.progress[rows]] if problem.task else []
            u, charge = policy.decide(k, x, member[rows], spent[rows], failed, *progress)
            paid = batch.step(rows, u, k, rng)
            if isinstance(policy, LookupPolicy):
                charge = policy.charged(charge, paid)
            spent[rows] += paid if charge is None else charge
            steps[rows] += 1
        states[:, k + 1] = batch.x[:record]
    cost, spent = batch.cost + batch.terminal, spent + batch.terminal
    accepted = batch.safe & (spent <= policy.limits[member])
    return Episodes(batch.safe, accepted, cost, spent, member, steps, states)


def simulate_batches(
    problem: ContinuousProblem | TableProblem,
    policy: Policy,
    episodes: int,
    seed: Sequence[int],
    threads: Threads,
    record: int = 0,
) -> Episodes:
    """`simulate` on several threads. Different seeds give independent episodes."""

    def batch(first: int) -> Episodes:
        rng = np.random.default_rng([*seed, first + 1])
        return simulate(problem, policy, min(BATCH, episodes - first), rng, 0 if first else record)

    parts = list(threads.map(batch, range(0, episodes, BATCH)))
    return Episodes(
        *(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(Episodes))
    )
