"""One episode at a time. This needs NumPy alone, so exports carry this source."""

from contextlib import suppress
from typing import Any

import numpy as np

from jcc_dist.problem.monitor import BEGIN, LOST, Monitor


class Controller:
    """Runs a policy: call `reset()` before each episode, and `act(x)` at each step."""

    _last: tuple[int, int] | None = None  # in a table, the state and action of the last step

    def __init__(self, policy: Any, seed: int | None = None) -> None:
        self._policy, self._rng = policy, np.random.default_rng(seed)
        self._horizon, self._axes = int(policy.arrays["horizon"]), int(policy.arrays["axes"])
        names = policy.arrays["states"].tolist() if "states" in policy.arrays else ()
        self._states = {name: index for index, name in enumerate(names)}
        self._thresholds = np.cumsum(policy.weights)[:-1]
        self.reset()

    def reset(self) -> None:
        """Begin an episode: step 0, cost 0, and one draw from the mixture."""
        self._step, self._spent, self._failed = 0, np.zeros(1), np.zeros(1, bool)
        self._last, self._progress = None, np.full(1, BEGIN)
        self._member = np.searchsorted(self._thresholds, self._rng.random(1), side="right")

    def act(self, x: Any, failed: bool = False, paid: float | None = None) -> Any:
        """The input for state x (for a table, the action's name). Advances step and cost.

        With `on_failure = "continue"`, pass `failed=True` once the episode has failed: from x
        alone, the controller sees only failures that end in a wholly unsafe cell or state.

        `paid` is the cost of the last step. Only a table needs it, and only where the same move
        to the same state can have different costs.
        """
        if self._step >= self._horizon:
            raise ValueError(f"all {self._horizon} steps are taken: call reset() for a new episode")
        policy, rows = self._policy, self._as_row(x)
        if self._last is not None:
            self._spent = self._spent + policy.surcharge(*self._last, int(rows[0]), paid)
            self._last = None
        if hasattr(policy, "has_failed"):
            self._failed |= policy.has_failed(rows)
        self._failed |= bool(failed)
        task = [self._follow(rows)] if "task_table" in policy.arrays else []
        u, charge = policy.decide(self._step, rows, self._member, self._spent, self._failed, *task)
        self._step, self._spent = self._step + 1, self._spent + charge
        if not self._states:
            return u[0]
        self._last = int(rows[0]), int(u[0])
        return str(policy.arrays["actions"][u[0]])

    def _index(self, state: Any) -> int:
        """A number finds its state whether the table wrote 1 or 1.0."""
        spellings = [str(state)]
        with suppress(TypeError, ValueError, OverflowError):
            if (number := float(state)) == int(number) and not isinstance(state, str):
                whole = int(number)
                spellings += [f"{whole}", f"{whole}.0", f"{whole},0", f"{number:.18e}"]
        for name in spellings:
            if name in self._states:
                return self._states[name]
        raise ValueError(f"the table has no state {str(state)!r}")

    def _follow(self, rows: Any) -> Any:
        """The task's progress. Once the outcome is settled, it stays as it was."""
        following = Monitor(self._policy.arrays).read(self._step, rows, self._progress)
        self._failed |= following == LOST
        self._progress = np.where(following < 0, self._progress.clip(0), following)
        return self._progress

    def _as_row(self, x: Any) -> Any:
        if self._states:
            return np.array([self._index(x)])
        row = np.asarray(x, float).reshape(1, -1)
        if row.shape[1] != self._axes or not np.isfinite(row).all():
            named = ", ".join(self._policy.arrays.get("state_names", ()))
            names = f" ({named})" if named else ""
            raise ValueError(f"the state must be {self._axes} finite numbers{names}, not {x!r}")
        return row
