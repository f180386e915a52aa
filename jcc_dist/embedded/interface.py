"""The part of a C controller that its user calls, whatever the kind of policy."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jcc_dist.embedded.program import Part
from jcc_dist.embedded.text import comment, enumerators, literal, singles
from jcc_dist.errors import InputError
from jcc_dist.numeric import Array
from jcc_dist.problem.build import Problem
from jcc_dist.problem.continuous.builtin import Linear
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.continuous.system import (
    input_labels,
    input_ranges,
    is_continuous_in_time,
    state_labels,
)
from jcc_dist.problem.tables.problem import TableProblem

# After so many turns of a periodic axis, single precision is coarser than a thousandth of a turn.
MAX_TURNS = 2**13


def interface_part(problem: Problem, name: str, weights: Array, actions: Array | None) -> Part:
    """The public functions, for a mixture with these weights.

    `actions` are the only inputs that the controller may give, if there is such a list.
    """
    if isinstance(problem, TableProblem):
        tables: dict[str, Array] = {}
        values = _of_table(problem, name.upper())
    else:
        tables = _limits(problem, actions)
        values = _of_system(problem, name.upper())
    if len(weights) > 1:
        tables["draw_thresholds"] = thresholds_of(weights)
    values |= {"members": len(weights), "horizon": problem.spec.horizon}
    return Part("interface.c", code_bytes=640, tables=tables, values=values)


def thresholds_of(weights: Array) -> Array:
    """The draws from which on each later member is picked.

    They are rounded up, so that a draw in single precision picks the same member as in Python.
    """
    exact = np.cumsum(weights)[:-1]
    rounded = singles(exact)
    return np.where(rounded < exact, np.nextafter(rounded, np.float32(2)), rounded)


def _of_table(problem: TableProblem, prefix: str) -> dict[str, Any]:
    table = problem.table
    return {
        "is_table": True,
        "period": None,
        "remarks": [],
        "states": len(table.states),
        "inputs": len(table.actions),
        "state": "int x",
        "input": "int *u",
        "takes_paid": bool((table.outcome_cost != table.cost[table.pair]).any()),
        "enums": [
            *_enum("The states.", f"{prefix}_STATE", table.states),
            *_enum("The actions.", f"{prefix}_ACTION", table.actions),
        ],
    }


def _of_system(problem: ContinuousProblem, prefix: str) -> dict[str, Any]:
    system = problem.system
    # Any other system may have an attribute `period` with a meaning of its own.
    is_sampled = is_continuous_in_time(system) or isinstance(system, Linear)
    return {
        "is_table": False,
        "states": len(problem.start),
        "inputs": len(system.inputs),
        "state": "const float *x",
        "input": "float *u",
        "takes_paid": False,
        "period": literal(system.period) if is_sampled and system.period else None,
        "remarks": [comment(line) for line in _remarks(problem)],
        "enums": [
            *_enum("The positions in x.", f"{prefix}_STATE", system.state_names),
            *_enum("The positions in u.", f"{prefix}_INPUT", system.input_names),
        ],
    }


def _remarks(problem: ContinuousProblem) -> list[str]:
    """The lines of a comment that gives the job's start and the inputs' ranges."""
    system = problem.system
    starts = np.c_[problem.start, problem.start] if problem.start_box is None else problem.start_box
    return [
        "The certificate is for episodes that start with",
        *_ranges(state_labels(system, len(starts)), starts),
        "The inputs stay within",
        *_ranges(input_labels(system), np.transpose(input_ranges(system))),
    ]


def _ranges(labels: Sequence[str], ranges: Array) -> list[str]:
    """An indented line for each label, with its range or its one value."""
    return [
        f"    {label} = {low:.7g}" + (f" to {high:.7g}" if high > low else "")
        for label, (low, high) in zip(labels, ranges, strict=True)
    ]


def _enum(meaning: str, prefix: str, names: Sequence[str]) -> list[dict[str, Any]]:
    """A list of one enum, or of none if there are no names."""
    return [{"meaning": meaning, "entries": enumerators(prefix, names)}] if len(names) else []


def _limits(problem: ContinuousProblem, actions: Array | None) -> dict[str, Array]:
    """The range of the states, and the input that is nearest to zero."""
    if not len(problem.system.inputs):
        raise InputError("this system has no input, so there is no controller to write in C.")
    low, high = problem.world.bounds.T
    turns = problem.world.periodic * MAX_TURNS * (high - low)
    resting = np.clip(0, *input_ranges(problem.system))
    if actions is not None:
        resting = actions[np.linalg.norm(actions, axis=1).argmin()]
    return {
        "lowest_state": singles(low - turns),
        "highest_state": singles(high + turns),
        "resting_input": singles(resting),
    }
