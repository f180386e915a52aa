"""The stage costs of some cells' actions, computed in blocks and held compactly."""

import dis
import inspect
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.threads import Threads

BLOCK = 2**15  # pairs for one call of the system: few enough to stay in the cache


@dataclass(frozen=True)
class Pairs:
    """Points, and the actions that each may take."""

    points: Any  # (points, axes), or anything that gives such arrays for slices
    actions: Array
    allowed: Array  # (points, actions)

    def blocks(self) -> list[slice]:
        count, size = len(self.allowed), max(1, BLOCK // len(self.actions))
        return [slice(first, min(first + size, count)) for first in range(0, count, size)]

    def rows(self, block: slice) -> tuple[Array, Array]:
        """The state and the input of each allowed pair."""
        points, allowed = self.points[block], self.allowed[block]
        if allowed.all():
            return points.repeat(len(self.actions), axis=0), np.tile(self.actions, (len(points), 1))
        point, action = np.nonzero(allowed)
        return points[point], self.actions[action]


def stage_costs(
    problem: ContinuousProblem, pairs: Pairs, threads: Threads, steps: Sequence[int] | None = None
) -> tuple[list[Array], Array]:
    """The distinct tables of costs, and which one each step has.

    A table is (points, actions), or (1, actions) if the point does not matter.
    """
    steps = range(problem.spec.horizon) if steps is None else steps
    tables: list[Array] = []
    schedule = np.zeros(len(steps), np.int64)
    for i, k in enumerate(steps if _reads_step(problem.system.cost) else steps[:1]):
        parts = list(threads.map(partial(_block, problem, pairs, k), pairs.blocks()))
        table = _compact(np.vstack([np.full((1, len(pairs.actions)), np.nan), *parts]))
        if len(table) > 1:
            table = np.vstack(list(_expanded(parts, pairs.blocks())))
        table = np.nan_to_num(table, copy=False)
        if not tables or not np.array_equal(table, tables[-1]):
            tables.append(table)
        schedule[i:] = len(tables) - 1
    return tables, schedule


def _block(problem: ContinuousProblem, pairs: Pairs, k: int, block: slice) -> Array:
    allowed = pairs.allowed[block]
    costs = np.full(allowed.shape, np.nan)
    if allowed.any():
        costs[allowed] = problem.cost(*pairs.rows(block), k)
    return _compact(costs)


def _compact(costs: Array) -> Array:
    """One row if all are the same, but for what is forbidden."""
    most = np.fmax.reduce(costs, keepdims=True)
    return costs if (costs < most).any() else most


def _expanded(parts: Sequence[Array], blocks: Sequence[slice]) -> Iterator[Array]:
    for part, block in zip(parts, blocks, strict=True):
        yield np.broadcast_to(part, (block.stop - block.start, part.shape[1]))


def _reads_step(cost: Any) -> bool:
    """False only for a plain method that never mentions its k, which then needs one call."""
    if not (inspect.ismethod(cost) and inspect.isfunction(cost.__func__)):
        return True
    code = cost.__func__.__code__
    if code.co_argcount < 4 or {"locals", "vars", "eval", "exec"} & set(code.co_names):
        return True
    # An instruction that loads two variables at once has a pair of names.
    names = (each.argval for each in dis.get_instructions(code))
    k = code.co_varnames[3]
    return any(k in name if isinstance(name, tuple) else name == k for name in names)
