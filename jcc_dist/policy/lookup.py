"""A policy held as tables of actions. Exports carry this source, so it needs NumPy alone.

A table of actions has a *row* for each state of the finite model, and a *column* for each budget
or value of λ. docs/stored-runs.md describes every array.
"""

import itertools
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

EDGE = 1e-9  # in cells: 0.6 / 0.2 must fall in cell 3, whatever the rounding
# In cells. The solver calls a cell wholly unsafe without looking at a rim of 1e-7, and a safe set
# includes its edge. So a state this near a cell that is not wholly unsafe may itself be safe.
RIM = 1e-6


class LookupPolicy:
    """A `Policy` on a grid or a table.

    `read(table, k)` gives a table's actions at step k. By default they are among the arrays.
    """

    def __init__(
        self, arrays: Mapping[str, Any], read: Callable[[int, int], Any] | None = None
    ) -> None:
        self.arrays = arrays
        self.read = read or self._own

    def _own(self, table: int, k: int) -> Any:
        return self.arrays[f"policy{table}"][k]

    @property
    def weights(self) -> Any:
        return self.arrays["weights"]

    @property
    def limits(self) -> Any:
        return self.arrays["limits"]

    def decide(
        self, k: int, x: Any, member: Any, spent: Any, failed: Any, progress: Any = None
    ) -> tuple[Any, Any]:
        """The input for each state, and the rounded cost that it adds to `spent`.

        With a task, `progress` is the state of its automaton once x is read.
        """
        arrays = self.arrays
        state = self.state_of(x, failed, progress)
        action = np.empty(len(state), np.int64)
        for number, table in enumerate(arrays["members"][:, 0]):
            own = member == number
            if own.any():
                rows = slice(None) if own.all() else np.flatnonzero(own)
                action[rows] = self.read(table, k)[state[rows], self.column_of(number, spent[rows])]
        if (action >= len(arrays["actions"])).any():
            raise ValueError("the episode is over in this state: call reset() for a new one")
        charge = self.charge_in_steps(k, state, action) * arrays["cost_step"]
        return (action if "states" in arrays else arrays["actions"].take(action, axis=0)), charge

    def state_of(self, x: Any, failed: Any, progress: Any = None) -> Any:
        """For each state x, its row in the tables of actions."""
        place = self.place_of(x, failed, progress)
        return place if "states" in self.arrays else self.arrays["nearest"][place]

    def place_of(self, x: Any, failed: Any, progress: Any = None) -> Any:
        """For each state x, its cell or its position in the table, plus its status's offset."""
        arrays = self.arrays
        offset = failed * arrays["failed_offset"]
        if progress is not None:
            running = arrays["task_status"][progress] * len(arrays["unsafe"])
            offset = np.where(offset, offset, running)
        return offset + (x if "states" in arrays else self._cell(x))

    def column_of(self, member: int, spent: Any) -> Any:
        """The column of one member's table, for episodes that have spent so much."""
        _, column, stride = self.arrays["members"][member]
        if not stride:
            return column
        steps = np.rint(spent / self.arrays["cost_step"]).astype(np.int64)
        return np.maximum(column - steps // stride, 0)

    def charge_in_steps(self, k: int, state: Any, action: Any) -> Any:
        """What each action adds to the cost so far, in cost steps. `state` is its row."""
        arrays = self.arrays
        charges = arrays["charges"][arrays["charge_row"][k]]
        if "pairs" not in arrays:
            return charges[action]
        pair = np.searchsorted(arrays["pairs"], state * len(arrays["actions"]) + action)
        return charges.take(pair, mode="clip")

    def has_failed(self, x: Any) -> Any:
        """True only where x itself shows that an episode which runs on has failed."""
        arrays = self.arrays
        if not arrays["failed_offset"]:
            return np.zeros(len(x), bool)
        if "states" in arrays:
            return arrays["unsafe"][x]
        unsafe = arrays["unsafe"][self._cell(x)]
        if unsafe.any():
            unsafe[unsafe] = self._unsafe_all_round(x[unsafe])
        outside = ~arrays["periodic"] & ((x < arrays["low"]) | (x > arrays["high"]))
        return unsafe | outside.any(axis=1)

    def surcharge(self, x: Any, u: Any, paid: Any) -> Any:
        """What each step adds to `spent` beyond its charge, given its true cost.

        Only a table has any: its charge is the cost of the action's cheapest outcome.
        """
        arrays = self.arrays
        if "outcomes" not in arrays:
            return np.zeros(len(x))
        pairs, least = self._least_costs
        key = x.astype(np.int64) * len(arrays["actions"]) + u
        place = np.searchsorted(pairs, key).clip(max=len(pairs) - 1)
        step = arrays["cost_step"]
        extra = np.rint(paid / step) - np.rint(least[place] / step)
        return np.where(pairs[place] == key, extra.clip(0), 0) * step

    def cost_of_move(self, state: int, action: int, following: int, paid: float | None) -> float:
        """The cost of one step in a table, as far as `surcharge` needs it.

        The table tells it, unless the move can have several costs. Then `paid` chooses.
        """
        arrays = self.arrays
        if "outcomes" not in arrays or not arrays["members"][:, 2].any():
            return 0.0  # no action depends on it
        count = len(arrays["states"])
        pair = (state * len(arrays["actions"]) + action) * count
        first, end = np.searchsorted(arrays["outcomes"], [pair, pair + count])
        if first == end:
            return 0.0
        rows = first + np.flatnonzero(arrays["outcomes"][first:end] == pair + following)
        costs = arrays["outcome_costs"][rows]
        if len(set(arrays["surcharges"][rows])) == 1:
            return float(costs[0])

        here, there = arrays["states"][[state, following]].tolist()
        move = f"the step from {here!r} to {there!r} by {str(arrays['actions'][action])!r}"
        listed = " or ".join(f"{cost:.12g}" for cost in costs)
        if paid is None:
            known = f"can cost {listed}" if listed else "is not in the table"
            raise ValueError(f"{move} {known}: call act(x, paid=c) with what it cost")
        if not listed:
            return float(paid)
        nearest = costs[abs(costs - paid).argmin()]
        if not abs(nearest - paid) <= arrays["cost_step"] / 2:
            raise ValueError(f"{move} costs {listed}, not {paid!r}: paid is that one step's cost")
        return float(nearest)

    def trimmed(self) -> "LookupPolicy":
        """The same policy with one table for each member, of only the budgets that it can have."""
        whole = self.arrays
        arrays = {name: array for name, array in whole.items() if not name.startswith("policy")}
        # Every sum of charges is a multiple of this.
        unit = int(np.gcd.reduce(np.union1d(whole["charges"], whole.get("surcharges", 0)))) or 1
        members = []
        for number, (table, column, stride) in enumerate(whole["members"]):
            columns = np.r_[column : 0 : -max(1, unit // stride), 0][::-1] if stride else [column]
            arrays[f"policy{number}"] = whole[f"policy{table}"][:, :, columns]
            members.append((number, len(columns) - 1, unit if stride else 0))
        return LookupPolicy(arrays | {"members": np.array(members)})

    @cached_property
    def _least_costs(self) -> tuple[Any, Any]:
        """The pairs of state and action whose cost depends on the outcome, and their least."""
        of_outcome = self.arrays["outcomes"] // len(self.arrays["states"])
        pairs, first = np.unique(of_outcome, return_index=True)
        return pairs, np.minimum.reduceat(self.arrays["outcome_costs"], first)

    def _unsafe_all_round(self, x: Any) -> Any:
        """Whether every cell within `RIM` of each state is wholly unsafe."""
        rim = RIM * self.arrays["size"]
        on_rim = self._cell(x - rim) != self._cell(x + rim)
        unsafe = np.ones(len(x), bool)
        if on_rim.any():
            for signs in itertools.product((-1, 1), repeat=len(rim)):
                unsafe[on_rim] &= self.arrays["unsafe"][self._cell(x[on_rim] + signs * rim)]
        return unsafe

    def _cell(self, x: Any) -> Any:
        """The flat index of the cell that holds each state, or of the nearest one."""
        arrays = self.arrays
        cell = 0
        for axis, count in enumerate(arrays["shape"].tolist()):  # NumPy is slow along short rows
            position = (x[:, axis] - arrays["low"][axis]) / arrays["size"][axis] + EDGE
            if arrays["periodic"][axis]:
                position = position % count
            cell = cell * count + position.clip(0, count - 1).astype(np.int64)
        return cell
