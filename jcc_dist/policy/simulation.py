"""Episodes of the real system under a policy, many at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Protocol

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.problem.continuous import ContinuousProblem
from jcc_dist.problem.finite import TableProblem
from jcc_dist.problem.geometry import FREE, TARGET, UNSAFE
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
    horizon, stops = problem.job.problem.horizon, problem.job.problem.on_failure == "stop"
    member = rng.choice(len(policy.weights), episodes, p=policy.weights)
    x = np.repeat(np.asarray(problem.start)[None], episodes, axis=0)
    events = np.repeat(problem.event_at(x[:1]), episodes)
    cost, spent, steps = np.zeros(episodes), np.zeros(episodes), np.zeros(episodes, np.int32)
    states = np.repeat(x[:record, None], horizon + 1, axis=1)
    for k in range(horizon):
        live = np.flatnonzero(events == FREE if stops else events != TARGET)
        if len(live):
            here, failed = x[live], events[live] == UNSAFE
            u, charge = policy.decide(k, here, member[live], spent[live], failed)
            paid = problem.cost(here, u, k)
            cost[live] += paid
            spent[live] += paid if charge is None else charge
            steps[live] += 1
            x[live], met = problem.advance(here, u, rng)
            events[live] = np.where(failed, UNSAFE, met)
        states[:, k + 1] = x[:record]
    safe = (events == TARGET) | ((events == FREE) & problem.safe_at_end(x))
    ended = np.flatnonzero((events != UNSAFE) | (not stops))
    if len(ended):
        terminal = problem.terminal_cost(x[ended])
        cost[ended] += terminal
        spent[ended] += terminal
    return Episodes(safe, safe & (spent <= policy.limits[member]), cost, member, steps, states)


def simulate_batches(
    problem: ContinuousProblem | TableProblem,
    policy: Policy,
    episodes: int,
    seed: Sequence[int],
    threads: Threads,
    record: int = 0,
) -> Episodes:
    """The same on several threads. Different seeds give independent episodes."""

    def batch(first: int) -> Episodes:
        rng = np.random.default_rng([*seed, first + 1])
        return simulate(problem, policy, min(BATCH, episodes - first), rng, 0 if first else record)

    parts = list(threads.map(batch, range(0, episodes, BATCH)))
    return Episodes(
        *(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(Episodes))
    )
