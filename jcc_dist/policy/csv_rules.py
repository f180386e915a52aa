"""A table's policy as a CSV file of rules, laid out as in docs/stored-runs.md."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jcc_dist.csv_files import csv_file, escaped
from jcc_dist.numeric import Array
from jcc_dist.policy.lookup import LookupPolicy
from jcc_dist.problem.monitor import BEGIN, Monitor


class _Situations(NamedTuple):
    """All that an episode can be in at one step, with an entry of each array for each."""

    state: Array
    failed: Array
    progress_before: Array  # of the task, before the state is read
    progress_after: Array


def as_csv(policy: LookupPolicy) -> bytes:
    """The file's content. A column that the policy does not need is left out."""
    header = ["member", "weight", "step", "state", "spent_from", "action", "charge"]
    if "task_table" in policy.arrays:
        header += ["progress", "next_progress"]
    constants = []
    if "outcomes" in policy.arrays:
        header.append("cost_step")
        constants.append(f"{policy.arrays['cost_step']:.12g}")
    least_costs: list[list[str]] = [[]] * int(policy.arrays["horizon"])
    if "outcomes" in policy.arrays and "end_charges" in policy.arrays:
        header.append("least_cost")
        least_costs = [[f"{cost:.12g}"] for cost in np.diff(policy.arrays["end_charges"])]
    return csv_file(header, (rule + constants + least_costs[k] for k, rule in _rules(policy)))


def _rules(policy: LookupPolicy) -> Iterator[tuple[int, list[Any]]]:
    """A row, with its step, wherever the action changes with the cost spent so far.

    The charge is left empty where it depends on the outcome.
    """
    arrays = policy.arrays
    has_task = "task_table" in arrays
    names = arrays["states"].tolist()
    running_names = list(map(escaped, names))
    failed_names = _failed_names(running_names)
    actions = list(map(escaped, arrays["actions"].tolist()))
    outcomes = arrays.get("outcomes", np.zeros(0, int))
    pairs_with_varying_charge = set((outcomes // len(names)).tolist())

    for member, (table, _, stride) in enumerate(arrays["members"]):
        weight = arrays["weights"][member]
        for k, (state, failed, before, after) in enumerate(_situations(arrays)):
            table_rows = policy.state_of(state, failed, after if has_task else None)
            by_spent = policy.read(table, k)[table_rows, ::-1]
            changes = np.diff(by_spent.astype(np.int64), prepend=-1) != 0
            rows, columns = np.nonzero(changes & (by_spent < len(actions)))
            spent = columns * stride * arrays["cost_step"]
            members = np.full(len(rows), member)
            progress = after[rows] if has_task else None
            taken, charges = policy.decide(k, state[rows], members, spent, failed[rows], progress)

            for i, spent_from, action, charge in zip(rows, spent, taken, charges, strict=True):
                name = (failed_names if failed[i] else running_names)[state[i]]
                varies = state[i] * len(actions) + action in pairs_with_varying_charge
                rule = [member, weight, k, name, f"{spent_from:.12g}", actions[action]]
                rule.append("" if varies else f"{charge:.12g}")
                if has_task:
                    rule += ["", ""] if failed[i] else [before[i] + 1, after[i] + 1]
                yield k, rule


def _situations(arrays: Mapping[str, Any]) -> Iterator[_Situations]:
    """For each step, the situations of running episodes and then those of failed ones."""
    count = len(arrays["states"])
    failed_states = np.arange(count if arrays["failed_offset"] else 0)
    no_progress = np.zeros_like(failed_states)
    possible = np.array([BEGIN])
    for k in range(arrays["horizon"]):
        state = np.tile(np.arange(count), len(possible))
        before = possible.repeat(count)
        after = np.zeros_like(state)
        if "task_table" in arrays:
            after = Monitor(arrays).read(k, state, before)
            state, before, after = (values[after >= 0] for values in (state, before, after))
            possible = np.unique(after)
        yield _Situations(
            state=np.r_[state, failed_states],
            failed=np.arange(len(state) + len(failed_states)) >= len(state),
            progress_before=np.r_[before, no_progress],
            progress_after=np.r_[after, no_progress],
        )


def _failed_names(running_names: list[str]) -> list[str]:
    """What each state is called after a failure. A state that has such a name already keeps it."""
    taken = set(running_names)
    names = []
    for running_name in running_names:
        name = f"{running_name} (failed)"
        while name in taken:
            name += "*"
        names.append(name)
    return names
