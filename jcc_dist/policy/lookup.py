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

    def decide(self, k: int, x: Any, member: Any, spent: Any, failed: Any) -> tuple[Any, Any]:
        """The input for each row of x, and the rounded cost that it adds to `spent`."""
        a = self.arrays
        state = x + failed * a["failed_offset"] if "states" in a else self._state(x, failed)
        steps = np.rint(spent / a["cost_step"]).astype(np.int64)
        action = np.empty(len(state), np.int64)
        for m, (table, column, stride) in enumerate(a["members"]):
            rows = np.flatnonzero(member == m)
            if len(rows):
                columns = np.maximum(column - steps[rows] // stride, 0) if stride else column
                action[rows] = self.read(table, k)[state[rows], columns]
        if (action >= len(a["actions"])).any():
            raise ValueError("the episode is over in this state: call reset() for a new one")
        pair = (
            np.searchsorted(a["pairs"], state * len(a["actions"]) + action)
            if "pairs" in a
            else action
        )
        charge = a["charges"][a["charge_row"][k], pair] * a["cost_step"]
        return (action if "states" in a else a["actions"][action]), charge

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
        position = (x - a["low"]) / a["size"] + 1e-9
        if a["periodic"].any():
            position = np.where(a["periodic"], position % a["shape"], position)
        index = position.clip(0, a["shape"] - 1).astype(np.int64)
        return np.ravel_multi_index(tuple(index.T), a["shape"])

    def _state(self, x: Any, failed: Any) -> Any:
        return self.arrays["nearest"][self._cell(x) + failed * self.arrays["failed_offset"]]
