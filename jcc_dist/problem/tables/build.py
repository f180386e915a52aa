"""From a job with a table to the problem that it poses."""

from collections.abc import Iterable

import numpy as np

from jcc_dist.errors import InputError
from jcc_dist.job.files import canonical
from jcc_dist.job.job import Job, locate
from jcc_dist.messages import counted, naming_source, nearest, shown, suggestion
from jcc_dist.numeric import Array
from jcc_dist.problem.specification import Specification
from jcc_dist.problem.tables.names import check_spellings, positions
from jcc_dist.problem.tables.problem import Table, TableProblem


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

    (start,) = find("problem.start", [job.problem.start])
    unsafe, target = np.zeros((2, count), bool)
    unsafe[find("world.unsafe", job.world.unsafe)] = True
    target[find("world.target", job.world.target)] = True
    if (unsafe & target).any():
        name = shown(table.states[(unsafe & target).argmax()])
        raise InputError(f"the state {name} is in world.target and world.unsafe. Keep it in one.")
    terminal, costs = np.zeros(count), job.system.terminal_cost
    with naming_source("system.terminal_cost"):
        check_spellings(costs)
    terminal[find("system.terminal_cost", costs)] = list(costs.values())
    problem = TableProblem(spec, table, start, unsafe, target, terminal)
    if spec.objective == "safe-optimal":
        _refuse_negative_costs(problem)
    _refuse_dead_ends(problem)
    return problem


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
    runs_on = spec.on_failure == "continue"
    won = problem.target & (spec.goal == "reach-avoid")
    going = ~won & ~problem.unsafe
    if not (idle & (going | runs_on)).any():
        return
    unfailed, failed = _first_visits(problem, going, problem.unsafe & runs_on)
    step = np.minimum(np.where(going | (problem.unsafe & runs_on), unfailed, np.inf), failed)
    state = np.where(idle, step, np.inf).argmin()
    if not idle[state] or step[state] >= spec.horizon:
        return
    name = table.states[state]
    if going[state]:
        ends = ", or list it in world.unsafe" + " or world.target" * (spec.goal == "reach-avoid")
        mend = f"Give it rows{'' if runs_on else ends}."  # an episode that runs on acts anywhere
        if match := nearest(name, (other for other in table.states if other != name)):
            mend += f" Or is it a misspelling of {shown(match)}?"
    else:
        mend = 'With on_failure = "continue" a failed episode runs on from there: give it rows.'
    raise InputError(
        f"the table's state {shown(name)} has no action, but can be reached in "
        f"{counted(int(step[state]), 'step')} of {spec.horizon}. {mend}"
    )


def _first_visits(problem: TableProblem, going: Array, failing: Array) -> Array:
    """The first step at which each state can be entered: before a failure, and after one."""
    from scipy import sparse
    from scipy.sparse.csgraph import dijkstra

    table, n = problem.table, len(problem.table.states)
    source, to = np.repeat(table.state, np.diff(table.first)), table.next_state
    on, off = going[source], failing[source]
    edges = np.r_[source[on], source[off], source + n], np.r_[to[on], to[off] + n, to + n]
    graph = sparse.csr_matrix((np.ones(len(edges[0])), edges), shape=(2 * n, 2 * n))
    return dijkstra(graph, indices=problem.start, unweighted=True).reshape(2, n)
