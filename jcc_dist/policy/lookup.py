"""A policy held as tables of actions. It needs NumPy alone, so exports carry this source."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np


class LookupPolicy:
    """`arrays` is laid out as in docs/stored-runs.md. `read(table, k)` replaces its tables."""

    def __init__(
        self, arrays: Mapping[str, Any], read: Callable[[int, int], Any] | None = None
    ) -> None:
        self.arrays = arrays
        self.weights, self.limits = arrays["weights"], arrays["limits"]
        self.read = read or self._own

    def _own(self, table: int, k: int) -> Any:
        return self.arrays[f"policy{table}"][k]

    def decide(
        self, k: int, x: Any, member: Any, spent: Any, failed: Any, progress: Any = None
    ) -> tuple[Any, Any]:
        """The input for each row of x, and the rounded cost that it adds to `spent`.

        With a task, `progress` is the state of its automaton once x is read.
        """
        a = self.arrays
        state = self.state_of(x, failed, progress)
        steps = np.rint(spent / a["cost_step"]).astype(np.int64)
        action = np.empty(len(state), np.int64)
        for m, (table, column, stride) in enumerate(a["members"]):
            if (own := member == m).any():
                rows = slice(None) if own.all() else np.flatnonzero(own)
                columns = np.maximum(column - steps[rows] // stride, 0) if stride else column
                action[rows] = self.read(table, k)[state[rows], columns]
        if (action >= len(a["actions"])).any():
            raise ValueError("the episode is over in this state: call reset() for a new one")
        pair = (
            np.searchsorted(a["pairs"], state * len(a["actions"]) + action)
            if "pairs" in a
            else action
        )
        charge = a["charges"][a["charge_row"][k]][pair] * a["cost_step"]
        return (action if "states" in a else a["actions"].take(action, axis=0)), charge

    def charged(self, charge: Any, paid: Any) -> Any:
        """What steps add to `spent`, given the `charge` of `decide` and the true cost."""
        step = self.arrays["cost_step"]
        return np.rint(paid / step).clip(0) * step if "outcomes" in self.arrays else charge

    def surcharge(self, state: int, action: int, following: int, paid: float | None) -> float:
        """For one step in a table, what its outcome adds to the `charge` of `decide`."""
        a = self.arrays
        if "outcomes" not in a or not a["members"][:, 2].any():
            return 0.0  # no action depends on it
        count = len(a["states"])
        pair = (state * len(a["actions"]) + action) * count
        first, end = np.searchsorted(a["outcomes"], [pair, pair + count])
        if first == end:
            return 0.0
        rows = first + np.flatnonzero(a["outcomes"][first:end] == pair + following)
        costs, extra = a["outcome_costs"][rows], a["surcharges"][rows] * a["cost_step"]
        if len(set(extra)) == 1:
            return float(extra[0])
        here, there = a["states"][[state, following]].tolist()
        move = f"the step from {here!r} to {there!r} by {str(a['actions'][action])!r}"
        listed = " or ".join(f"{cost:.12g}" for cost in costs)
        if paid is None:
            known = f"can cost {listed}" if listed else "is not in the table"
            raise ValueError(f"{move} {known}: call act(x, paid=c) with what it cost")
        if not listed:
            least = a["outcome_costs"][first:end].min()
            return float(max(self.charged(0, np.float64(paid)) - self.charged(0, least), 0))
        nearest = abs(costs - paid).argmin()
        if not abs(costs[nearest] - paid) <= a["cost_step"] / 2:
            raise ValueError(f"{move} costs {listed}, not {paid!r}: paid is that one step's cost")
        return float(extra[nearest])

    def has_failed(self, x: Any) -> Any:
        """True only where x itself shows that an episode which runs on has failed."""
        a = self.arrays
        if not a["failed_offset"]:
            return np.zeros(len(x), bool)
        if "states" in a:
            return a["unsafe"][x]
        outside = ~a["periodic"] & ((x < a["low"]) | (x > a["high"]))
        return a["unsafe"][self._cell(x)] | outside.any(axis=1)

    def _cell(self, x: Any) -> Any:
        a = self.arrays
        cell = 0
        for axis, count in enumerate(a["shape"].tolist()):  # NumPy is slow along short rows
            position = (x[:, axis] - a["low"][axis]) / a["size"][axis] + 1e-9
            position = position % count if a["periodic"][axis] else position
            cell = cell * count + position.clip(0, count - 1).astype(np.int64)
        return cell

    def state_of(self, x: Any, failed: Any, progress: Any = None) -> Any:
        """The row of the tables of actions."""
        a = self.arrays
        offset = failed * a["failed_offset"]
        if progress is not None:
            offset = np.where(offset, offset, a["task_status"][progress] * len(a["unsafe"]))
        return x + offset if "states" in a else a["nearest"][self._cell(x) + offset]
