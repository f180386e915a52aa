"""From a job with a table to the problem that it poses."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np

from jcc_dist.errors import InputError
from jcc_dist.job.files import canonical
from jcc_dist.job.job import Job, locate
from jcc_dist.job.schema import Distribution, regions_of
from jcc_dist.messages import counted, listed, naming_source, nearest, shown, suggestion
from jcc_dist.numeric import Array
from jcc_dist.problem.monitor import BEGIN
from jcc_dist.problem.specification import FREE, UNSAFE, Specification
from jcc_dist.problem.tables.names import check_spellings, positions
from jcc_dist.problem.tables.problem import Table, TableProblem
from jcc_dist.problem.task import make_task


def build_table_problem(job: Job, spec: Specification) -> TableProblem:
    table = _table(job)
    count = len(table.states)

    def find(key: str, names: Iterable[object]) -> list[int]:
        wanted = [canonical(str(name)) for name in names]
        found = positions(wanted, table.states)
        if None in found:
            name = wanted[found.index(None)]
            raise InputError(
                f"{key}: the table has no state {shown(name)}. {suggestion(name, table.states)}"
            )
        return [i for i in found if i is not None]

    stated, start = job.problem.start, np.zeros(count)
    weights = stated.states or {} if isinstance(stated, Distribution) else {stated: 1.0}
    np.add.at(start, find("problem.start", weights), list(weights.values()))
    unsafe, target = np.zeros((2, count), bool)
    unsafe[find("world.unsafe", job.world.unsafe)] = True
    task = None
    if job.problem.task is None:
        target[find("world.target", job.world.target)] = True
    else:
        regions = regions_of(job.world)
        members = {name: find(f"world.regions.{name}", regions[name]) for name in regions}
        labelling = partial(_label_states, members, unsafe)
        task = make_task(job.problem.task, regions, labelling, spec.horizon)
    if (unsafe & target).any():
        name = shown(table.states[(unsafe & target).argmax()])
        raise InputError(f"the state {name} is in world.target and world.unsafe. Keep it in one.")
    terminal, costs = np.zeros(count), job.system.terminal_cost
    with naming_source("system.terminal_cost"):
        check_spellings(costs)
    terminal[find("system.terminal_cost", costs)] = list(costs.values())
    problem = TableProblem(spec, table, start / start.sum(), unsafe, target, terminal, task)
    if spec.objective == "safe-optimal":
        _refuse_negative_costs(problem)
    _refuse_dead_ends(problem)
    return problem


def _label_states(
    members: dict[str, list[int]], unsafe: Array, names: Sequence[str]
) -> tuple[Array, dict[str, Array]]:
    letters = np.zeros(len(unsafe), np.int64)
    for bit, name in enumerate(names):
        letters[members[name]] |= 1 << bit
    return np.unique(letters if unsafe.all() else letters[~unsafe]), {"state_letters": letters}


def _table(job: Job) -> Table:
    if isinstance(job.system.table, Table):
        return job.system.table
    from jcc_dist.problem.tables.files import read_table  # imports pyarrow

    return read_table(locate(job, job.system.table))


def _refuse_negative_costs(problem: TableProblem) -> None:
    table = problem.table
    pair, state = table.cost.argmin(), problem.terminal.argmin()
    if table.cost[pair] < 0:
        fault = (
            f"in the table, state {shown(table.states[table.state[pair]])}, action "
            f"{shown(table.actions[table.action[pair]])} costs {table.cost[pair]:g}"
        )
    elif problem.terminal[state] < 0:
        fault = f"system.terminal_cost.{table.states[state]} is {problem.terminal[state]:g}"
    else:
        return
    raise InputError(
        f"{fault}. The safe-optimal objective needs costs that are not negative: add a "
        'constant, or use objective = "classic".'
    )


def _refuse_dead_ends(problem: TableProblem) -> None:
    """Every state in which an episode can have to act needs an action."""
    table, spec = problem.table, problem.spec
    idle = np.bincount(table.state, minlength=len(table.states)) == 0
    if spec.on_failure == "stop":
        idle &= problem.event_at(np.arange(len(idle))) == FREE
    for k, states, failed in _first_visits(problem) if idle.any() else ():
        if not idle[states].any():
            continue
        name = table.states[states[met := idle[states].argmax()]]
        if failed[met]:
            mend = 'With on_failure = "continue" a failed episode runs on from there: give it rows.'
        elif problem.task:
            mend = "The task can still be open there: give it rows, if only to stay where it is."
        else:
            lists = ["world.unsafe"] * (spec.on_failure == "stop")
            lists += ["world.target"] * (spec.goal == "reach-avoid")
            mend = f"Give it rows, or list it in {listed(lists)}." if lists else "Give it rows."
            if match := nearest(name, (other for other in table.states if other != name)):
                mend += f" Or is it a misspelling of {shown(match)}?"
        raise InputError(
            f"the table's state {shown(name)} has no action, but can be reached in "
            f"{counted(k, 'step')} of {spec.horizon}. {mend}"
        )


def _first_visits(problem: TableProblem) -> Iterator[tuple[int, Array, Array]]:
    """Step by step, where episodes can act for the first time, and whether they have failed."""
    table, task, n = problem.table, problem.task, len(problem.table.states)
    first_row = table.first[np.searchsorted(table.state, np.arange(n + 1))]
    failure = len(task.automaton.accepting) if task else 1  # the progress of a failed episode
    seen = np.zeros((failure + 1) * n, bool)
    states = np.flatnonzero(problem.start_weights)
    progress = np.full(len(states), BEGIN)
    for k in range(problem.spec.horizon):
        events = np.where(progress == failure, UNSAFE, problem.event_at(states))
        if task:
            events, progress = task.settle(k, states, events, progress)
        acting = (events == FREE) | (events == UNSAFE) & (problem.spec.on_failure == "continue")
        nodes = (np.where(events == UNSAFE, failure, progress.clip(0)) * n + states)[acting]
        if not len(nodes := np.unique(nodes[~seen[nodes]])):
            return
        seen[nodes] = True
        progress, states = np.divmod(nodes, n)
        yield k, states, progress == failure
        counts = first_row[states + 1] - first_row[states]
        rows = np.repeat(first_row[states + 1] - np.cumsum(counts), counts) + np.arange(
            counts.sum()
        )
        states, progress = table.next_state[rows], progress.repeat(counts)
