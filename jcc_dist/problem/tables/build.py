"""Build the problem that a job with a table poses."""

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from jcc_dist.errors import InputError
from jcc_dist.job.files import canonical
from jcc_dist.job.job import Job, locate
from jcc_dist.job.schema import Distribution, regions_of
from jcc_dist.messages import naming_source, shown, suggestion
from jcc_dist.numeric import Array
from jcc_dist.problem.specification import Specification
from jcc_dist.problem.tables.episodes import refuse_dead_ends, without_unreachable_earnings
from jcc_dist.problem.tables.names import check_spellings, positions
from jcc_dist.problem.tables.problem import Table, TableProblem
from jcc_dist.problem.task import Task, make_task


def build_table_problem(job: Job, spec: Specification) -> TableProblem:
    """Read the job's table, find the states that the job names, and check that the two fit."""
    table = _table(job)
    start_weights = _start_weights(job, table)
    unsafe = np.zeros(len(table.states), bool)
    unsafe[_find_states(table, "world.unsafe", job.world.unsafe)] = True
    target = np.zeros(len(table.states), bool)
    task = _task(job, table, unsafe)
    if task is None:
        target[_find_states(table, "world.target", job.world.target)] = True
    if (unsafe & target).any():
        name = shown(table.states[(unsafe & target).argmax()])
        raise InputError(f"the state {name} is in world.target and world.unsafe. Keep it in one.")

    problem = TableProblem(
        spec=spec,
        table=table,
        start_weights=start_weights,
        unsafe=unsafe,
        target=target,
        terminal=_terminal_costs(job, table),
        task=task,
    )
    if spec.objective.budgeted:
        problem = without_unreachable_earnings(problem)
    refuse_dead_ends(problem)
    return problem


def _table(job: Job) -> Table:
    if isinstance(job.system.table, Table):
        return job.system.table
    from jcc_dist.problem.tables.files import read_table  # imports pyarrow

    return read_table(locate(job, job.system.table))


def _find_states(table: Table, key: str, names: Iterable[object]) -> list[int]:
    """The indices of the states that the job names under this key."""
    wanted = [canonical(str(name)) for name in names]
    indices = positions(wanted, table.states)
    if None in indices:
        name = wanted[indices.index(None)]
        raise InputError(
            f"{key}: the table has no state {shown(name)}. {suggestion(name, table.states)}"
        )
    return [i for i in indices if i is not None]


def _start_weights(job: Job, table: Table) -> Array:
    start = job.problem.start
    stated = (start.states or {}) if isinstance(start, Distribution) else {start: 1.0}
    weights = np.zeros(len(table.states))
    np.add.at(weights, _find_states(table, "problem.start", stated), list(stated.values()))
    return np.asarray(weights / weights.sum())


def _terminal_costs(job: Job, table: Table) -> Array:
    stated = job.system.terminal_cost
    with naming_source("system.terminal_cost"):
        check_spellings(stated)
    costs = np.zeros(len(table.states))
    costs[_find_states(table, "system.terminal_cost", stated)] = list(stated.values())
    return costs


def _task(job: Job, table: Table, unsafe: Array) -> Task | None:
    if job.problem.task is None:
        return None
    regions = regions_of(job.world)
    members = {
        name: _find_states(table, f"world.regions.{name}", states)
        for name, states in regions.items()
    }
    labelling = partial(_label_states, members, unsafe)
    return make_task(job.problem.task, regions, labelling, job.problem.horizon)


def _label_states(
    members: dict[str, list[int]], unsafe: Array, names: Sequence[str]
) -> tuple[Array, dict[str, Array]]:
    """The letters that an episode can read, and the array of each state's letter."""
    letters = np.zeros(len(unsafe), np.int64)
    for bit, name in enumerate(names):
        letters[members[name]] |= 1 << bit
    return np.unique(letters if unsafe.all() else letters[~unsafe]), {"state_letters": letters}
