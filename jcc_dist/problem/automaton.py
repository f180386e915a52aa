"""A task as a minimal deterministic automaton, which reads the regions of each state.

A *letter* says which regions hold a state: bit i is set inside region i. An episode's *progress*
is the automaton's state, until the outcome is settled as WON or LOST. The solver pairs each cell
with a *status*. States of the automaton that cannot occur at the same step share one, so a
deadline such as F[0,50] costs one status and not fifty.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np

from jcc_dist.errors import InputError
from jcc_dist.job.formula import Formula
from jcc_dist.messages import counted
from jcc_dist.numeric import Array, as_keys
from jcc_dist.problem.monitor import BEGIN, LOST, WON
from jcc_dist.problem.progression import Progressed, progress

MOST_LETTERS = 4096


@dataclass(frozen=True)
class Automaton:
    regions: list[str]
    letters: Array  # ascending: all that can occur in the world
    table: Array  # (states + 1, letters) the next state, WON or LOST
    accepting: Array  # (states,) whether an episode that is there at the last step meets the task
    horizon: int

    @property
    def size(self) -> int:
        """Its states, with WON and LOST if they occur."""
        return len(np.unique(self.table))

    @cached_property
    def settles(self) -> Array:
        """For each letter, whether reading it always ends the episode."""
        return np.asarray((self.table < 0).all(axis=0))

    def regions_in(self, letter: int) -> list[str]:
        return [name for bit, name in enumerate(self.regions) if letter >> bit & 1]

    @cached_property
    def _possible(self) -> tuple[Array, int]:
        """Which states can occur at steps 0, 1, …, and the step from which those rows repeat."""
        n = len(self.accepting)
        leads = np.zeros((n + 1, n + 2), bool)  # WON and LOST index the two spare columns
        leads[np.arange(n + 1)[:, None], self.table] = True
        seen: dict[bytes, int] = {}
        rows: list[Array] = []
        now = leads[BEGIN, :n]
        while len(rows) <= self.horizon and now.tobytes() not in seen:
            seen[now.tobytes()] = len(rows)
            rows.append(now)
            now = np.asarray(leads[:n, :n][now].any(axis=0))
        return np.array(rows), seen.get(now.tobytes(), 0)

    @cached_property
    def phases(self) -> Array:
        """For steps 0 to N, the first step at which the same states are possible."""
        (rows, again), steps = self._possible, np.arange(self.horizon + 1)
        return np.where(steps < len(rows), steps, again + (steps - again) % (len(rows) - again))

    @cached_property
    def status(self) -> Array:
        """For each state, the lowest status that no earlier state needs at any of its steps."""
        possible = self._possible[0].T
        taken, status = np.zeros_like(possible), np.zeros(len(possible), np.int64)
        for state, steps in enumerate(possible):
            status[state] = taken[: status.max() + 2, steps].any(axis=1).argmin()
            taken[status[state]] |= steps
        return status

    @property
    def statuses(self) -> int:
        return int(self.status.max()) + 1

    @cached_property
    def _occupants(self) -> Array:
        """An unused status keeps its last state, or takes its first, so more steps are alike."""
        now, rows = np.unique(self.status, return_index=True)[1], []
        for possible in self._possible[0]:
            now[self.status[possible]] = np.flatnonzero(possible)
            rows.append(now.copy())
        return np.array(rows)

    def occupants(self, k: int) -> Array:
        """The state that each status stands for at step k."""
        return self._occupants[self.phases[k]]

    def transitions(self, k: int) -> Array:
        """(statuses, letters): what reading x_k leads to, as a status, WON or LOST.

        At step 0 there is one row.
        """
        following = self.table[self.occupants(k - 1) if k else [BEGIN]]
        return np.where(following < 0, following, self.status[following.clip(0)])

    @cached_property
    def names(self) -> list[str]:
        """Each status, by the regions that lead to it on a shortest way."""
        plainest = sorted(range(len(self.letters)), key=lambda i: int(self.letters[i]).bit_count())
        ways: dict[int, list[str]] = {}
        for state in [BEGIN, *range(len(self.accepting))]:
            for i in plainest:
                if (to := int(self.table[state, i])) >= 0 and to not in ways:
                    inside = self.regions_in(self.letters[i])
                    ways[to] = ways.get(state, []) + [" & ".join(inside)] * bool(inside)
        firsts = np.unique(self.status, return_index=True)[1].tolist()
        return [
            f"{status}: " + (f"after {_told(way)}" if (way := ways.get(state)) else "begun")
            for status, state in enumerate(firsts)
        ]

    def can_be_met(self) -> bool:
        """Whether some sequence of letters meets the task within the horizon."""
        acting = self._possible[0][: self.horizon].any(axis=0)
        last = self._possible[0][self.phases[-1]]
        return bool((self.table[np.r_[acting, True]] == WON).any() or self.accepting[last].any())


def make_automaton(
    formula: Formula, regions: Sequence[str], letters: Array, horizon: int
) -> Automaton:
    """Minimal among those that settle the outcome where the formula alone does."""
    if len(letters) > MOST_LETTERS:
        raise InputError(
            f"the regions of problem.task overlap in more than {MOST_LETTERS:,} combinations, "
            "which is the limit. Join regions that the task treats alike into one."
        )
    found = progress(formula, regions, letters, horizon)
    lost, won = ~_can_reach(found, found.accepting), ~_can_reach(found, ~found.accepting)
    kind = np.select([lost, won], [LOST, WON], found.accepting)
    block = _equivalent(found.table, kind)

    # Number the blocks as a breadth-first search meets them, by the plainest letters first.
    plainest = np.argsort([int(letter).bit_count() for letter in letters], kind="stable")
    number, order = np.full(len(block), -1), [0]
    for state in order:
        for to in dict.fromkeys(found.table[state, plainest].tolist()):
            if kind[to] >= 0 and number[block[to]] < 0:
                number[block[to]] = len(order) - 1
                order.append(to)
    running = order[1:] or [0]  # a task that x₀ settles still gives the solver one status
    table = np.where(kind < 0, kind, number[block])[found.table[[*running, 0]]]
    return Automaton(list(regions), letters, table.astype(np.int32), kind[running] == 1, horizon)


def check_can_be_met(automaton: Automaton, formula: Formula) -> None:
    if automaton.can_be_met():
        return
    regions, letters, horizon = automaton.regions, automaton.letters, automaton.horizon
    reason = (
        "It contradicts itself, needs regions to overlap that do not, or needs a region that lies "
        "wholly where episodes fail."
    )
    try:
        longer = make_automaton(formula, regions, letters, 10**18)
        if (longer.table == WON).any() or longer.accepting.any():
            reason = f"It does not fit a horizon of {counted(horizon, 'step')}: lengthen that."
    except InputError:  # too large without the horizon to cut its windows short
        reason = f"Check it for a contradiction, and that it fits {counted(horizon, 'step')}."
    raise InputError(f"problem.task can never be met, whatever the system does. {reason}")


def _told(way: list[str]) -> str:
    runs = [(name, len(list(visits))) for name, visits in groupby(way)]
    return ", ".join(name if count == 1 else f"{name} × {count}" for name, count in runs)


def _can_reach(found: Progressed, wanted: Array) -> Array:
    before: list[list[int]] = [[] for _ in wanted]
    for state, successors in enumerate(found.successors):
        for to in successors:
            before[to].append(state)
    reached, waiting = wanted.copy(), np.flatnonzero(wanted).tolist()
    while waiting:
        new = [state for state in before[waiting.pop()] if not reached[state]]
        reached[new] = True
        waiting += new
    return reached


def _equivalent(table: Array, kind: Array) -> Array:
    """Moore's algorithm: split the kinds of state until no letter tells two of a block apart."""
    table = table[:, np.unique(as_keys(table.T), return_index=True)[1]]
    block = np.unique(kind, return_inverse=True)[1].astype(np.int16)
    while True:
        finer = np.unique(as_keys(np.c_[block, block[table]]), return_inverse=True)[1]
        if finer.max() == block.max():
            return block
        block = finer.astype(np.int16)
