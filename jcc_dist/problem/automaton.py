"""A task as a minimal deterministic automaton, which reads the regions of each state.

A *letter* says which regions hold a state: bit i is set inside region i. An episode's *progress*
is the automaton's state, until the outcome is settled as WON or LOST. The solver pairs each cell
with a *status*. States of the automaton that cannot occur at the same step share one, so a
deadline such as F[0,50] costs one status and not fifty.

Stored policies are indexed by these states and statuses, so their numbering must not change.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np

from jcc_dist.errors import InputError
from jcc_dist.job.formula import Formula
from jcc_dist.messages import counted
from jcc_dist.numeric import Array
from jcc_dist.problem.monitor import BEGIN, LOST, WON
from jcc_dist.problem.progression import predecessors, progress, too_large

MAX_LETTERS = 4096
MAX_STATES_AT_A_STEP = 4096  # each is a copy of the whole model
_ENDLESS = 10**18  # a horizon that cuts no window short


class _Reachable(NamedTuple):
    """The states that can occur at steps 0, 1, …, up to the horizon or until they repeat."""

    states: list[Array]
    repeats_from: int


@dataclass(frozen=True)
class Automaton:
    """A task's automaton, for episodes of up to `horizon` steps."""

    regions: list[str]
    letters: Array  # ascending: all that can occur in the world
    table: Array  # (states + 1, letters) the next state, WON or LOST; the last row is for BEGIN
    accepting: Array  # (states,) whether an episode that is there at the last step meets the task
    horizon: int

    @property
    def size(self) -> int:
        """The number of states, with WON and LOST if they occur."""
        return len(np.unique(self.table))

    @cached_property
    def settles(self) -> Array:
        """For each letter, whether reading it always ends the episode."""
        return np.asarray((self.table < 0).all(axis=0))

    def regions_in(self, letter: int) -> list[str]:
        return [name for bit, name in enumerate(self.regions) if letter >> bit & 1]

    @cached_property
    def _reachable(self) -> _Reachable:
        step_of: dict[bytes, int] = {}
        by_step: list[Array] = []
        states = self._successors(np.array([BEGIN]))
        while len(by_step) <= self.horizon and states.tobytes() not in step_of:
            if len(states) > MAX_STATES_AT_A_STEP:
                raise too_large(
                    f"more than {MAX_STATES_AT_A_STEP:,} states of its automaton can occur at one "
                    "step, and each needs a copy of the model"
                )
            step_of[states.tobytes()] = len(by_step)
            by_step.append(states)
            states = self._successors(states)
        return _Reachable(by_step, step_of.get(states.tobytes(), 0))

    def _successors(self, states: Array) -> Array:
        """The states that can follow these, in ascending order and without WON and LOST."""
        follows = np.zeros(len(self.accepting) + 2, bool)  # WON and LOST index the last two
        follows[self.table[states]] = True
        return np.flatnonzero(follows[:-2]).astype(np.int32)

    @cached_property
    def phases(self) -> Array:
        """For steps 0 to N, the first step at which the same states are possible."""
        by_step, repeats_from = self._reachable
        period = len(by_step) - repeats_from
        steps = np.arange(self.horizon + 1)
        return np.where(steps < len(by_step), steps, repeats_from + (steps - repeats_from) % period)

    @cached_property
    def status(self) -> Array:
        """For each state, the lowest status that no earlier state needs at any of its steps."""
        by_step = self._reachable.states
        states = np.concatenate(by_step)
        steps = np.repeat(np.arange(len(by_step), dtype=np.int32), list(map(len, by_step)))
        ends = np.cumsum(np.bincount(states, minlength=len(self.accepting)))
        steps_by_state = np.split(steps[np.argsort(states, kind="stable")], ends[:-1])

        taken = np.zeros(len(by_step), object)  # for each step, bit s is set if status s is taken
        status = np.zeros(len(self.accepting), np.int64)
        for state, its_steps in enumerate(steps_by_state):
            unavailable = int(np.bitwise_or.reduce(taken[its_steps], initial=0))
            lowest_free = ~unavailable & (unavailable + 1)
            taken[its_steps] |= np.array(lowest_free, object)
            status[state] = lowest_free.bit_length() - 1
        return status

    @property
    def statuses(self) -> int:
        return int(self.status.max()) + 1

    @cached_property
    def _first_states(self) -> Array:
        """For each status, the first state that has it."""
        return np.unique(self.status, return_index=True)[1]

    @cached_property
    def _occupants(self) -> Array:
        """The state that each status stands for in each phase, as (phases, statuses).

        An unused status keeps its last state, or takes its first, so that more steps are alike.
        """
        occupants = self._first_states.copy()
        rows = []
        for states in self._reachable.states:
            occupants[self.status[states]] = states
            rows.append(occupants.copy())
        return np.array(rows)

    def occupants(self, k: int) -> Array:
        """The state that each status stands for at step k."""
        return self._occupants[self.phases[k]]

    @cached_property
    def names(self) -> list[str]:
        """A name for each status, from the regions that lead to it on a shortest path."""
        columns = _by_fewest_regions(self.letters).tolist()
        paths: dict[int, list[str]] = {}
        for state in [BEGIN, *range(len(self.accepting))]:
            path = paths.get(state, [])
            for column, successor in zip(columns, self.table[state, columns].tolist(), strict=True):
                if successor >= 0 and successor not in paths:
                    inside = self.regions_in(self.letters[column])
                    paths[successor] = [*path, " & ".join(inside)] if inside else path
        return [
            f"{status}: {_describe(paths.get(state, []))}"
            for status, state in enumerate(self._first_states.tolist())
        ]

    def can_be_met(self) -> bool:
        """Whether some sequence of letters meets the task within the horizon."""
        by_step = self._reachable.states
        can_win = (self.table == WON).any(axis=1)
        if can_win[BEGIN] or any(can_win[states].any() for states in by_step[: self.horizon]):
            return True
        return bool(self.accepting[by_step[self.phases[-1]]].any())


def make_automaton(
    formula: Formula, regions: Sequence[str], letters: Array, horizon: int
) -> Automaton:
    """The smallest automaton that settles the outcome as soon as the formula alone does."""
    if len(letters) > MAX_LETTERS:
        raise InputError(
            f"the regions of problem.task overlap in more than {MAX_LETTERS:,} combinations, "
            "which is the limit. Regions that the task only names together, as (a | b), can be "
            "one region with the shapes or states of both."
        )
    full = progress(formula, regions, letters, horizon)
    # WON or LOST, or else 1 for an accepting state and 0 for any other.
    kind = np.select([full.lost, full.won], [LOST, WON], full.accepting)
    block = _equivalent_states(full.table, kind)

    # Number the blocks as a breadth-first search meets them, and keep one state of each.
    columns = _by_fewest_regions(letters)
    number = np.full(len(block), -1)
    kept = [0]
    for state in kept:
        for successor in dict.fromkeys(full.table[state, columns].tolist()):
            if kind[successor] >= 0 and number[block[successor]] < 0:
                number[block[successor]] = len(kept) - 1
                kept.append(successor)
    running = kept[1:] or [0]  # a task that x₀ settles still gives the solver one status
    renumbered = np.where(kind < 0, kind, number[block]).astype(np.int32)
    table = renumbered[full.table[[*running, 0]]]
    return Automaton(list(regions), letters, table, accepting=kind[running] == 1, horizon=horizon)


def check_can_be_met(automaton: Automaton, formula: Formula) -> None:
    """Refuse a task that no episode can meet, and say whether the horizon is the cause."""
    if automaton.can_be_met():
        return
    steps = counted(automaton.horizon, "step")
    reason = (
        "It contradicts itself, needs regions to overlap that do not, or needs a region that lies "
        "wholly where episodes fail."
    )
    try:
        endless = make_automaton(formula, automaton.regions, automaton.letters, _ENDLESS)
        if (endless.table == WON).any() or endless.accepting.any():
            reason = f"It does not fit a horizon of {steps}: change that."
    except InputError:  # too large without the horizon to cut its windows short
        reason = f"Check it for a contradiction, and that it fits {steps}."
    raise InputError(f"problem.task can never be met, whatever the system does. {reason}")


def _by_fewest_regions(letters: Array) -> Array:
    """The positions of the letters, beginning with those that lie in the fewest regions."""
    return np.argsort([int(letter).bit_count() for letter in letters], kind="stable")


def _describe(path: list[str]) -> str:
    """The regions along a path in words, such as "after depot, north × 3"."""
    runs = [(name, len(list(visits))) for name, visits in groupby(path)]
    visited = ", ".join(name if count == 1 else f"{name} × {count}" for name, count in runs)
    return f"after {visited}" if path else "begun"


def _equivalent_states(table: Array, kind: Array) -> Array:
    """Each state's block. The kinds are split until no letter tells two states of a block apart.

    This is Moore's algorithm, but a round looks only at the states of which a successor has just
    changed its block. A long deadline takes a round for each step, and so stays quick.
    """
    before = predecessors(table)
    block = np.unique(kind, return_inverse=True)[1].astype(np.int32)
    sizes = Counter(block.tolist())
    affected = set(range(len(table)))
    while affected:
        parts: dict[tuple[int, bytes], list[int]] = defaultdict(list)
        for state in affected:
            parts[int(block[state]), block[table[state]].tobytes()].append(state)
        affected = set()
        for (old, _), states in sorted(parts.items(), key=lambda part: len(part[1])):
            if len(states) == sizes[old]:
                continue  # what is left of a block keeps its number
            new = len(sizes)
            block[states] = new
            sizes[new] = len(states)
            sizes[old] -= len(states)
            affected.update(*(before[state] for state in states))
    return block
