"""Simulates a stored policy on the real system, with the episodes shared among the workers."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from jcc_dist.engine.base import T
from jcc_dist.engine.worker import Worker
from jcc_dist.engine.workers import Workers
from jcc_dist.policy.lookup import LookupPolicy
from jcc_dist.policy.simulation import (
    Episodes,
    block_size,
    dealt_blocks,
    joined,
    replay,
    simulate_blocks,
)
from jcc_dist.policy.state_index import Arrays
from jcc_dist.problem.build import Problem
from jcc_dist.runs.arrays import BranchArrays
from jcc_dist.threads import Threads

Trial = Callable[[Problem, LookupPolicy, Threads], T]  # what one worker does with a policy


class StoredPolicy(NamedTuple):
    """A policy that is small enough to send, as each worker reads its actions from storage."""

    mixture: Arrays  # a LookupPolicy's arrays, without its state index
    tables: Sequence[BranchArrays]  # the branches that its members follow


class Simulator:
    """Runs policies on the workers. Each gets the large problem and state index only once."""

    def __init__(self, workers: Workers, problem: Problem, state_index: Arrays) -> None:
        self.workers = workers
        self._problem = problem
        self._state_index = state_index
        self._sent_to: set[tuple[int, int]] = set()  # (which load of the model, worker)

    def simulate(
        self, policy: StoredPolicy, episodes: int, seed: Sequence[int], record: int
    ) -> Episodes:
        """Simulate some episodes, and keep the paths of the first `record`.

        Each block of episodes has its own seed, so it does not matter which worker gets which.
        """
        size = block_size(self.workers.model.states * self.workers.model.actions)

        def attempt() -> list[Episodes]:
            dealt = dealt_blocks(episodes, self.workers.parallel, size)
            return self._run(policy, [partial(_simulate, blocks, seed, record) for blocks in dealt])

        return joined(self.workers.with_retries(attempt))

    def replay(self, policy: StoredPolicy, seed: Sequence[int], record: int) -> Episodes:
        """Run the problem's measured sequences. They are few, so one worker is enough."""
        return self.run(policy, partial(_replay, seed, record))

    def run(self, policy: StoredPolicy, trial: Trial[T]) -> T:
        """Run any trial of a policy on one worker."""
        (result,) = self.workers.with_retries(partial(self._run, policy, [trial]))
        return result

    def _run(self, policy: StoredPolicy, trials: Sequence[Trial[T]]) -> list[T]:
        """Run each trial on a worker of its own: the last ones, as the first evaluate policies."""
        numbers = range(self.workers.parallel - len(trials), self.workers.parallel)
        self._send_problem(numbers)
        calls = [
            (partial(_run_trial, policy, trial), [number])
            for number, trial in zip(numbers, trials, strict=True)
        ]
        return [result for (result,) in self.workers.engine.run(calls, progress=lambda _: None)]

    def _send_problem(self, numbers: Sequence[int]) -> None:
        """Send the problem to any of these workers that lack it, as all do once replaced."""
        load = self.workers.loads
        lacking = [number for number in numbers if (load, number) not in self._sent_to]
        if lacking:
            keep = partial(_keep_problem, self._problem, self._state_index)
            self.workers.engine.run([(keep, lacking)], progress=lambda _: None)
            self._sent_to |= {(load, number) for number in lacking}


def _keep_problem(problem: Problem, state_index: Arrays, worker: Worker, number: int) -> None:
    worker.simulated = (problem, state_index)
    worker.policies = {}  # another model's branches had the same names


def _run_trial(stored: StoredPolicy, trial: Trial[T], worker: Worker, number: int) -> T:
    problem, state_index = worker.simulated
    # The chunks that were read last time are kept, if they are of the same branches.
    tables = [
        worker.policies.get(table.folder.url) or BranchArrays(table.folder)
        for table in stored.tables
    ]
    worker.policies = {table.folder.url: table for table in tables}
    actions = [table.lazy_actions for table in tables]
    policy = LookupPolicy(state_index | stored.mixture, lambda table, k: actions[table][k])
    return trial(problem, policy, worker.threads)


def _replay(
    seed: Sequence[int], record: int, problem: Problem, policy: LookupPolicy, threads: Threads
) -> Episodes:
    return replay(problem, policy, np.random.default_rng(seed), record)


def _simulate(
    blocks: Sequence[range],
    seed: Sequence[int],
    record: int,
    problem: Problem,
    policy: LookupPolicy,
    threads: Threads,
) -> Episodes:
    return simulate_blocks(problem, policy, blocks, seed, threads, record)
