"""Episodes of the real system under a compiled controller."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jcc_dist.embedded.compiled import OUTSIDE, Compiled
from jcc_dist.errors import JccError
from jcc_dist.numeric import Array
from jcc_dist.policy.batch import Batch
from jcc_dist.policy.simulation import blocks_of
from jcc_dist.problem.build import Problem, scenarios_of
from jcc_dist.problem.tables.problem import TableProblem
from jcc_dist.threads import Threads


class Outcomes(NamedTuple):
    """How some episodes ended. Each array is (episodes, scenarios)."""

    safe: Array
    cost: Array
    cause: Array  # of a failure

    @property
    def fewest_safe(self) -> int:
        """The number of safe episodes in the scenario that has the fewest."""
        return int(self.safe.sum(axis=0).min())

    @classmethod
    def joined(cls, parts: Sequence["Outcomes"]) -> "Outcomes":
        return cls._make(np.concatenate(arrays) for arrays in zip(*parts, strict=True))


def simulate(
    problem: Problem,
    controller: Compiled,
    episodes: int,
    seed: Sequence[int],
    draw: float | None = None,
) -> Outcomes:
    """Run so many independent episodes in each scenario.

    Each draws its own member of the mixture, unless all are given the same `draw`.
    """
    scenarios = len(scenarios_of(problem))

    def run(block: range) -> Outcomes:
        rng = np.random.default_rng([*seed, block.start + 1])
        count = len(block) * scenarios
        draws = rng.random(count, np.float32) if draw is None else np.full(count, draw)
        batch = _follow(problem, controller, draws, rng)
        arrays = batch.safe, batch.cost + batch.terminal, batch.cause
        return Outcomes._make(each.reshape(-1, scenarios) for each in arrays)

    with Threads() as threads:
        return Outcomes.joined(list(threads.map(run, blocks_of(episodes))))


def _follow(
    problem: Problem, controller: Compiled, draws: Array, rng: np.random.Generator
) -> Batch:
    """One episode for each draw. The controller is told of failures and costs, as users must."""
    batch = Batch(problem, problem.starts(len(draws), rng))
    memories = controller.reset(draws)
    paid = np.zeros(len(draws))
    for k in range(problem.spec.horizon):
        rows = np.flatnonzero(~batch.done)
        if not len(rows):
            break
        x = batch.states(rows)
        u, status = controller.act(memories, rows, x, batch.failed[rows], paid[rows])
        if isinstance(problem, TableProblem):
            pairs_taken(problem, x, u, status)
        paid[rows] = batch.step(rows, u, k, rng)
    return batch


def pairs_taken(problem: TableProblem, x: Array, u: Array, status: Array) -> Array:
    """The table's pairs of state and action that a controller has chosen.

    An action that the state does not have is an error, since no episode could be judged after it.
    """
    table = problem.table
    pairs = problem.pair_of(x, u).clip(max=len(table.state) - 1)
    is_wrong = (status > OUTSIDE) | (table.state[pairs] != x) | (table.action[pairs] != u)
    if is_wrong.any():
        first = is_wrong.argmax()
        raise JccError(
            f"the C controller has no valid action in the state {table.states[x[first]]!r}, with "
            f"status {status[first]}, so it cannot be certified. Solve the job again."
        )
    return pairs
