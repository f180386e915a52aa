"""A table is its own finite model."""

import numpy as np

from jcc_dist.abstraction.choices import check_cost_step, common_step, make_choices
from jcc_dist.abstraction.model import Kernel, Model
from jcc_dist.errors import InputError
from jcc_dist.numeric import frozen
from jcc_dist.problem.specification import FREE, TARGET, UNSAFE
from jcc_dist.problem.tables.problem import TableProblem


def table_model(problem: TableProblem, cost_step: float | None) -> Model:
    """With `on_failure = "continue"`, every state has a second copy for failed episodes."""
    table = problem.table
    if (table.outcome_cost != table.cost[table.pair]).any():
        raise InputError("The outcomes of a state and action must all have the same cost.")
    n = len(table.states)
    events = problem.event_at(np.arange(n))
    goal = (events == TARGET) | ((events == FREE) & problem.safe_at_end(np.arange(n)))
    terminal = np.where(events == UNSAFE, 0.0, problem.terminal)
    offset = table.next_state - np.repeat(table.state, np.diff(table.first))
    first, weight = table.first, table.probability
    stencil = np.flatnonzero(events[table.state] == FREE)
    state, start, shape = table.state[stencil], problem.start, (n,)
    if problem.spec.on_failure == "continue":
        pairs = len(table.state)
        offset = np.r_[offset + n * (events[table.next_state] == UNSAFE), offset]
        first, weight = np.r_[first, first[1:] + first[-1]], np.r_[weight, weight]
        state, stencil = np.r_[state, table.state + n], np.r_[stencil, np.arange(pairs) + pairs]
        goal, terminal = np.r_[goal, np.zeros(n)], np.r_[terminal, problem.terminal]
        start += n * int(events[start] == UNSAFE)
    pair = stencil % max(1, len(table.state))
    cost, step = table.cost[pair], _cost_step(problem, cost_step)
    return Model(
        Kernel(
            frozen(first, np.int64),
            frozen(offset, np.int32),
            frozen(weight, float),
            frozen(np.zeros(len(first) - 1)),
        ),
        make_choices(
            len(goal), state, table.action[pair], stencil, [cost] * problem.spec.horizon, step
        ),
        frozen(goal, float),
        frozen(terminal, float),
        start,
        step,
        shape if len(goal) == n else (2, n),
        len(table.actions),
    )


def _cost_step(problem: TableProblem, stated: float | None) -> float:
    costs = problem.table.outcome_cost
    step = stated or common_step(costs)
    if problem.spec.objective != "safe-optimal":
        return step or 1.0  # only the budget axis rounds costs
    if step is None:
        raise InputError(
            "No step divides all the table's costs. Set grid.cost_step, for example to "
            f"{np.median(costs[costs > 0]) / 20:.1g}; costs are then rounded to it."
        )
    check_cost_step(costs, step, len(problem.table.states), problem.spec.horizon)
    return step
