"""The exact risk of a compiled controller on a table, found by following every outcome.

A table is often solved to meet α with nothing to spare, which no simulation could confirm.
"""

from typing import NamedTuple

import numpy as np

from jcc_dist.embedded.compiled import Compiled
from jcc_dist.embedded.episodes import pairs_taken
from jcc_dist.numeric import Array, as_keys
from jcc_dist.problem import rules
from jcc_dist.problem.monitor import BEGIN, LOST
from jcc_dist.problem.tables.problem import TableProblem, expand_ranges

MOVES_AT_ONCE = 2**20  # which take about 100 MB


class _Episodes(NamedTuple):
    """Groups of episodes that are alike from here on. Each array has an entry for each group."""

    x: Array
    progress: Array  # by the rules of the problem, whatever the controller believes
    memory: Array  # the controller's struct
    pair: Array  # of state and action: the one that it has chosen
    probability: Array


def exact_risk(problem: TableProblem, controller: Compiled, draw: float) -> float:
    """The probability that an episode with this draw from the mixture is not safe."""
    table = problem.table
    x = np.flatnonzero(problem.start_weights)
    zeros = np.zeros(len(x), np.int64)
    memory = controller.reset(np.full(len(x), draw))
    start = _Episodes(x, zeros + BEGIN, memory, zeros, problem.start_weights[x])
    running, risk = _arrived(problem, controller, start, paid=zeros, k=0)
    for k in range(1, problem.spec.horizon + 1):
        counts = np.diff(table.first)[running.pair]
        pieces = np.array_split(np.arange(len(counts)), 1 + counts.sum() // MOVES_AT_ONCE)
        following = []
        for piece in pieces:
            origin, outcome = expand_ranges(table.first[running.pair[piece]], counts[piece])
            moved = _only(running, piece[origin])
            probability = moved.probability * table.probability[outcome]
            moved = moved._replace(x=table.next_state[outcome], probability=probability)
            going, lost = _arrived(problem, controller, moved, table.outcome_cost[outcome], k)
            following.append(going)
            risk += lost
        running = _merged(_Episodes._make(map(np.concatenate, zip(*following, strict=True))))
    return risk


def _arrived(
    problem: TableProblem, controller: Compiled, episodes: _Episodes, paid: Array, k: int
) -> tuple[_Episodes, float]:
    """The episodes that go on at step k, once they have acted, and the share that fails there."""
    x = episodes.x
    letters = rules.letters_at(problem.task, k, x)
    progress = rules.advance(problem.task, episodes.progress, problem.event_at(x), letters)
    if k == problem.spec.horizon:
        progress = rules.conclude(problem.task, progress, problem.safe_at_end(x))
    lost = float(episodes.probability[progress == LOST].sum())

    rows = np.flatnonzero(progress >= 0)
    u, status = controller.act(
        episodes.memory, rows, x[rows], np.zeros(len(rows), bool), paid[rows]
    )
    going = _only(episodes._replace(progress=progress), rows)
    return _merged(going._replace(pair=pairs_taken(problem, going.x, u, status))), lost


def _only(episodes: _Episodes, rows: Array) -> _Episodes:
    return _Episodes._make(array[rows] for array in episodes)


def _merged(episodes: _Episodes) -> _Episodes:
    """The same episodes, with groups that are alike joined into one."""
    memory = episodes.memory.view(np.int32).reshape(-1, episodes.memory.itemsize // 4)
    keys = as_keys(np.c_[episodes.pair, episodes.progress, memory])
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    probability = np.bincount(group, episodes.probability, len(first))
    return _only(episodes, first)._replace(probability=probability)
