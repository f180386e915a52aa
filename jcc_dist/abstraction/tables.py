"""The finite model of a table, which is exact."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jcc_dist.abstraction.choices import check_cost_step, common_step, make_choices, rounded
from jcc_dist.abstraction.model import Built, Draft, RowWork, Tile
from jcc_dist.abstraction.space import Space, Start
from jcc_dist.abstraction.statuses import Statuses
from jcc_dist.abstraction.stored import Kernel, StoredTransitions, Surcharges
from jcc_dist.errors import InputError
from jcc_dist.numeric import Array, frozen
from jcc_dist.problem.specification import FREE, TARGET, UNSAFE
from jcc_dist.problem.tables.problem import TableProblem, expand_ranges
from jcc_dist.threads import Threads


@dataclass(frozen=True)
class TableAbstraction:
    """The `model.Abstraction` of a table. Each of the table's states has a copy for each status.

    A target or an unsafe state ends an episode by having no choices. A task ends one anywhere,
    and so has a status for each way to end.
    """

    problem: TableProblem
    cost_step: float
    exact = True

    @cached_property
    def statuses(self) -> Statuses:
        task = self.problem.task
        return Statuses(
            task=task,
            horizon=self.problem.spec.horizon,
            keeps_failed=bool(task) or self.problem.spec.on_failure == "continue",
            keeps_arrived=bool(task),
        )

    @property
    def space(self) -> Space:
        return Space(len(self.statuses), (len(self.problem.table.states),))

    @property
    def budgeted(self) -> bool:
        return self.problem.spec.objective.budgeted

    @property
    def actions(self) -> int:
        return len(self.problem.table.actions)

    @property
    def start(self) -> Start:
        weights = self.problem.start_weights
        starts = np.flatnonzero(weights)
        return Start.of(self._entered(0, np.zeros_like(starts), starts), weights[starts])

    def draft(self, number: int, workers: int, threads: Threads, built: Built) -> Draft:
        """A row's work is the number of transitions that leave that state of the table."""
        table = self.problem.table
        return RowWork(np.bincount(table.state, np.diff(table.first), len(table.states)))

    def tile(self, rows: range, threads: Threads, built: Built, parts: Sequence[Any] = ()) -> Tile:
        problem = self.problem
        statuses = self.statuses
        states = frozen(self.space.states_of(rows))
        status, table_state = np.divmod(states, self.space.cells)
        events = problem.event_at(table_state)
        running = status < statuses.running
        arrived = status == statuses.arrived
        runs_on = (status == statuses.failed) & (problem.spec.on_failure == "continue")

        accepting = statuses.accepting[np.where(running, status, 0)]
        accepting &= problem.safe_at_end(table_state)
        goal = arrived | (running & ((events == TARGET) | ((events == FREE) & accepting)))
        pays_terminal_cost = (running & (events != UNSAFE)) | arrived | runs_on
        acting = (running & (events == FREE)) | runs_on
        transitions, schedule = self._transitions(states, acting)
        return Tile(
            space=self.space,
            rows=rows,
            goal=frozen(goal, float),
            terminal=frozen(problem.terminal[table_state] * pays_terminal_cost, float),
            idle=np.diff(transitions[0].choices.first) == 0,
            stuck=np.zeros(0, int),
            transitions=transitions,
            schedule=schedule,
        )

    def _transitions(self, states: Array, acting: Array) -> tuple[list[StoredTransitions], Array]:
        """The distinct transitions of these states, and which of them each step has.

        Each choice of a state that is `acting` gets a stencil of its own.
        """
        table = self.problem.table
        status, table_state = np.divmod(states, self.space.cells)
        first_pair = np.searchsorted(table.state, np.arange(self.space.cells + 1))
        pair_counts = np.where(acting, np.diff(first_pair)[table_state], 0)
        # For each choice: the tile's state, and the table's pair of a state and an action.
        state, pair = expand_ranges(first_pair[table_state], pair_counts)
        # For each entry of the kernel: its stencil, and the table's row.
        stencil, row = expand_ranges(table.first[pair], np.diff(table.first)[pair])
        (choices,) = make_choices(
            states=len(states),
            state=state,
            action=table.action[pair],
            stencil=np.arange(len(pair)),
            costs=[table.cost[pair]],
            step=self.cost_step,
        )
        first = frozen(np.searchsorted(stencil, np.arange(len(pair) + 1)), np.int64)
        weight = frozen(table.probability[row], float)
        win = frozen(np.zeros(len(pair)))

        steps, schedule = np.unique(self.statuses.schedule, return_inverse=True)
        transitions = []
        for k in steps.tolist():
            following = self._entered(k + 1, status[state[stencil]], table.next_state[row])
            following, surcharges = self._surcharged(following, row, pair[stencil])
            offset = frozen(following - states[state[stencil]], np.int32)
            kernel = Kernel(first, offset, weight, win)
            transitions.append(StoredTransitions(states, kernel, choices, surcharges))
        return transitions, schedule

    def dead_end(self, state: int, k: int) -> str:
        raise AssertionError("a table's dead ends are refused when it is read")

    def _entered(self, k: int, status: Array, table_state: Array) -> Array:
        """The model's state once an episode of that status comes to a table's state at step k."""
        outcomes = self.statuses.outcomes(k, table_state, self.problem.event_at(table_state))
        return table_state + self.space.cells * self.statuses.leads(k).clip(0)[status, outcomes]

    def _surcharged(self, following: Array, row: Array, pair: Array) -> tuple[Array, Surcharges]:
        """Give the outcomes that cost more than their pair's cheapest a number after the states.

        Each argument has one entry for each outcome: its next state, and its row and pair in the
        table. The result is `following` with those new numbers, and what the numbers stand for.
        """
        table = self.problem.table
        step = self.cost_step
        dear = np.flatnonzero(table.outcome_cost[row] > table.cost[pair])
        paid = table.outcome_cost[row[dear]]
        least = table.cost[pair[dear]]
        shifts = rounded(paid, step) - rounded(least, step)
        distinct, index = np.unique(
            np.c_[following[dear], paid - least, shifts], axis=0, return_inverse=True
        )
        following = following.copy()
        following[dear] = self.space.states + index.ravel()
        state, cost, shift = distinct.T
        totals = np.unique(rounded(paid, step))
        return following, Surcharges(state.astype(int), cost, shift.astype(int), totals)


def table_abstraction(problem: TableProblem, cost_step: float | None) -> TableAbstraction:
    return TableAbstraction(problem, _cost_step(problem, cost_step))


def _cost_step(problem: TableProblem, stated: float | None) -> float:
    """The stated cost step, or else the largest one that divides all the table's costs."""
    costs = problem.table.outcome_cost
    step = stated or common_step(costs)
    if not problem.spec.objective.budgeted:
        return step or 1.0  # only the budget axis rounds costs
    if step is None:
        raise InputError(
            "No step divides all the table's costs. Set grid.cost_step, for example to "
            f"{np.median(np.abs(costs[costs != 0])) / 20:.1g}; costs are then rounded to it."
        )
    check_cost_step(costs, step, len(problem.table.states), problem.spec.horizon)
    return step
