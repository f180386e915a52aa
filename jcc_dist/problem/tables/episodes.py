"""Checks of a table that depend on where its episodes can go."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jcc_dist.errors import InputError
from jcc_dist.messages import counted, listed, nearest, shown
from jcc_dist.numeric import Array
from jcc_dist.problem import rules
from jcc_dist.problem.monitor import BEGIN, LOST
from jcc_dist.problem.specification import FREE, UNSAFE
from jcc_dist.problem.tables.problem import TableProblem, expand_ranges


class _Visits(NamedTuple):
    """The states in which episodes can act at a step, with a progress that none had before."""

    step: int
    states: Array
    failed: Array  # for each, whether the episode has failed and runs on


def without_unreachable_earnings(problem: TableProblem) -> TableProblem:
    """Set each negative cost that no episode can pay to 0. It would only lengthen the budgets."""
    table = problem.table
    if table.cost.min() >= 0 and problem.terminal.min() >= 0:
        return problem
    acting = np.zeros(len(table.states), bool)
    for visits in _first_visits(problem):
        acting[visits.states] = True
    reached = problem.start_weights > 0
    reached[table.next_state[acting[table.state[table.pair]]]] = True
    if problem.spec.on_failure == "stop":
        reached &= ~problem.unsafe  # an episode that stops there pays no terminal cost

    paid = acting[table.state]
    table = replace(
        table,
        cost=np.where(paid, table.cost, table.cost.clip(0)),
        outcome_cost=np.where(paid[table.pair], table.outcome_cost, table.outcome_cost.clip(0)),
    )
    terminal = np.where(reached, problem.terminal, problem.terminal.clip(0))
    return replace(problem, table=table, terminal=terminal)


def refuse_dead_ends(problem: TableProblem) -> None:
    """Refuse a state without actions in which an episode can have to act."""
    table = problem.table
    idle = np.bincount(table.state, minlength=len(table.states)) == 0
    if problem.spec.on_failure == "stop":
        idle &= problem.event_at(np.arange(len(idle))) == FREE
    if not idle.any():
        return
    for step, states, failed in _first_visits(problem):
        if not idle[states].any():
            continue
        first = idle[states].argmax()
        name = table.states[states[first]]
        raise InputError(
            f"the table's state {shown(name)} has no action, but can be reached in "
            f"{counted(step, 'step')} of {problem.spec.horizon}. "
            + _advice_for_dead_end(problem, name, failed[first])
        )


def _advice_for_dead_end(problem: TableProblem, name: str, failed: bool) -> str:
    if failed:
        return 'With on_failure = "continue" a failed episode runs on from there: give it rows.'
    if problem.task:
        return "The task can still be open there: give it rows, if only to stay where it is."
    keys = []
    if problem.spec.on_failure == "stop":
        keys.append("world.unsafe")
    if problem.spec.goal == "reach-avoid":
        keys.append("world.target")
    advice = f"Give it rows, or list it in {listed(keys)}." if keys else "Give it rows."
    if match := nearest(name, (other for other in problem.table.states if other != name)):
        advice += f" Or is it a misspelling of {shown(match)}?"
    return advice


def _first_visits(problem: TableProblem) -> Iterator[_Visits]:
    """Search breadth first through the pairs of a progress and a state, up to the horizon."""
    table = problem.table
    task = problem.task
    count = len(table.states)
    first_row = table.first[np.searchsorted(table.state, np.arange(count + 1))]
    failure = len(task.automaton.accepting) if task else 1  # the progress of a failed episode
    runs_on = problem.spec.on_failure == "continue"
    seen = np.zeros((failure + 1) * count, bool)
    states = np.flatnonzero(problem.start_weights)
    progress = np.full(len(states), BEGIN)
    for k in range(problem.spec.horizon):
        failed = progress == failure
        events = np.where(failed, UNSAFE, problem.event_at(states))
        letters = rules.letters_at(task, k, states)
        progress = rules.advance(task, np.where(failed, 0, progress), events, letters)
        acting = (progress >= 0) | ((progress == LOST) & runs_on)
        progress = np.where(progress == LOST, failure, progress)
        nodes = (progress * count + states)[acting]
        nodes = np.unique(nodes[~seen[nodes]])
        if not len(nodes):
            return
        seen[nodes] = True
        progress, states = np.divmod(nodes, count)
        yield _Visits(k, states, progress == failure)
        origin, rows = expand_ranges(first_row[states], first_row[states + 1] - first_row[states])
        states = table.next_state[rows]
        progress = progress[origin]
