"""The controller: what it remembers of an episode, and how it turns a state into an input.

`control` does one step for a batch of episodes. The simulator calls it, and so does `Controller`
for a single episode, so what is certified is what is delivered. Exports carry this source, so it
needs NumPy alone.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

import numpy as np

from jcc_dist.problem.monitor import BEGIN, LOST, Monitor


class Policy(Protocol):
    """A mixture of feedback laws. Each episode draws one *member* at its start, and follows it."""

    @property
    def arrays(self) -> Mapping[str, Any]:
        """All that defines it, laid out as in docs/stored-runs.md."""

    @property
    def weights(self) -> Any:
        """The probability of each member."""

    @property
    def limits(self) -> Any:
        """For each member, the highest cost at which a safe episode is accepted."""

    def has_failed(self, x: Any) -> Any:
        """For each state, whether it shows by itself that the episode has failed."""

    def decide(
        self, k: int, x: Any, member: Any, spent: Any, failed: Any, progress: Any = None
    ) -> tuple[Any, Any]:
        """The input for each state at step k, and its *charge*: what it adds to `spent`."""

    def surcharge(self, x: Any, u: Any, paid: Any) -> Any:
        """What each step adds to `spent` beyond its charge, once its true cost is known."""


class Memory(NamedTuple):
    """What the controller remembers. Each array has one entry for each episode."""

    member: Any  # of the mixture
    spent: Any  # the cost so far, as the policy counts it
    failed: Any
    progress: Any  # the state of the task's automaton

    @classmethod
    def fresh(cls, member: Any) -> "Memory":
        """The memory of episodes that have drawn these members, and seen no state yet."""
        count = len(member)
        return cls(member, np.zeros(count), np.zeros(count, bool), np.full(count, BEGIN))


def draw_members(policy: Policy, count: int, rng: np.random.Generator) -> Any:
    """The member of the mixture for each of `count` episodes."""
    return np.searchsorted(np.cumsum(policy.weights)[:-1], rng.random(count), side="right")


def control(policy: Policy, k: int, x: Any, memory: Memory) -> tuple[Any, Memory]:
    """The input for each of the states x at step k, and the memory for the next step."""
    failed = memory.failed | policy.has_failed(x)
    progress = memory.progress
    has_task = "task_table" in policy.arrays
    if has_task:
        following = Monitor(policy.arrays).read(k, x, progress)
        failed = failed | (following == LOST)
        # Once the task's outcome is settled, its progress stays as it was.
        progress = np.where(following < 0, progress.clip(0), following)
    known = progress if has_task else None
    u, charge = policy.decide(k, x, memory.member, memory.spent, failed, known)
    return u, Memory(memory.member, memory.spent + charge, failed, progress)


class Controller:
    """Applies a policy: call `reset()` before each episode, and `act(x)` at each step.

    `Run.controller` returns one. It keeps count of the step, the cost so far and a task's progress.
    It has an input for every state, even outside the bounds, and can be copied and pickled.
    """

    # Pickles name the attributes, and those of the first release lack these two.
    _last: tuple[int, int] | None = None  # in a table, the state and action of the last step
    _progress: Any = np.full(1, BEGIN)

    def __init__(self, policy: Any, seed: int | None = None) -> None:
        self._policy = policy
        self._rng = np.random.default_rng(seed)
        self._horizon = int(policy.arrays["horizon"])
        self._axes = int(policy.arrays["axes"])
        names = policy.arrays["states"].tolist() if "states" in policy.arrays else ()
        self._states = {name: index for index, name in enumerate(names)}
        self.reset()

    def reset(self) -> None:
        """Begin an episode: set the step and the cost to 0, and draw a policy from the mixture."""
        self._step = 0
        self._last = None
        self._remember(Memory.fresh(draw_members(self._policy, 1, self._rng)))

    def act(self, x: Any, failed: bool = False, paid: float | None = None) -> Any:
        """Return the input for the measured state x, and advance the step and the cost so far.

        For a table, x is a state's name and the result is an action's name. This raises
        `ValueError` after the last step, and for a table's state in which the episode is over.

        With `on_failure = "continue"`, pass `failed=True` once the episode has failed: from x
        alone, the controller sees only failures that end in a wholly unsafe cell or state.

        `paid` is the cost of the last step. Only a table needs it, and only where the same move
        to the same state can have different costs.
        """
        if self._step >= self._horizon:
            raise ValueError(f"all {self._horizon} steps are taken: call reset() for a new episode")
        rows = self._as_row(x)
        spent = self._spent + self._last_surcharge(rows, paid)
        memory = Memory(self._member, spent, self._failed | bool(failed), self._progress)
        u, memory = control(self._policy, self._step, rows, memory)
        self._remember(memory)
        self._step += 1
        if not self._states:
            return u[0]
        self._last = int(rows[0]), int(u[0])
        return str(self._policy.arrays["actions"][u[0]])

    def save(self) -> dict[str, Any]:
        """Return all that is remembered of this episode, as data that `json.dumps` can write."""
        return {
            "step": self._step,
            "member": int(self._member[0]),
            "spent": float(self._spent[0]),
            "failed": bool(self._failed[0]),
            "progress": int(self._progress[0]),
            "last": list(self._last) if self._last else None,
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        """Take up the episode that `save` described, on this or another copy of the controller."""
        if fault := self._fault_in(saved):
            raise ValueError(f"restore() needs what save() gave for this policy, but {fault}")
        self._step = saved["step"]
        self._last = tuple(saved["last"]) if saved["last"] else None
        self._remember(Memory._make(np.array([saved[name]]) for name in Memory._fields))

    def _fault_in(self, saved: Any) -> str | None:
        """What shows that `save` did not give this, if anything does."""
        keys = list(self.save())
        if not isinstance(saved, Mapping) or set(saved) != set(keys):
            return f"this is not a dict with the keys {', '.join(keys)}"
        arrays = self._policy.arrays
        spent = saved["spent"]
        last = saved["last"]
        is_number = isinstance(spent, (int, float)) and abs(spent) < np.inf
        is_move = isinstance(last, (list, tuple)) and len(last) == 2
        is_valid = {
            "step": _is_within(saved["step"], 0, self._horizon + 1),
            "member": _is_within(saved["member"], 0, len(self._policy.weights)),
            "spent": is_number and (spent >= 0 or "members" not in arrays),  # columns only fall
            "failed": isinstance(saved["failed"], bool),
            "progress": _is_within(saved["progress"], BEGIN, len(arrays.get("task_status", ()))),
            "last": last is None
            or (
                is_move
                and _is_within(last[0], 0, len(self._states))
                and _is_within(last[1], 0, len(arrays["actions"]))
            ),
        }
        return next((f"its {key} is {saved[key]!r}" for key in keys if not is_valid[key]), None)

    def _remember(self, memory: Memory) -> None:
        self._member, self._spent, self._failed, self._progress = memory

    def _last_surcharge(self, rows: Any, paid: float | None) -> Any:
        """In a table, the surcharge of the step that has led to this state."""
        if self._last is None:
            return 0.0
        state, action = self._last
        cost = self._policy.cost_of_move(state, action, int(rows[0]), paid)
        return self._policy.surcharge(np.array([state]), np.array([action]), np.array([cost]))

    def _as_row(self, x: Any) -> Any:
        """The state as a batch of one, after checking it."""
        if self._states:
            return np.array([self._index(x)])
        row = np.asarray(x, float).reshape(1, -1)
        if row.shape[1] != self._axes or not np.isfinite(row).all():
            named = ", ".join(self._policy.arrays.get("state_names", ()))
            names = f" ({named})" if named else ""
            raise ValueError(f"the state must be {self._axes} finite numbers{names}, not {x!r}")
        return row

    def _index(self, state: Any) -> int:
        """A state's position in the table. A number finds it whether the table wrote 1 or 1.0."""
        spellings = [str(state)]
        with suppress(TypeError, ValueError, OverflowError):
            number = float(state)
            whole = int(number)
            if number == whole and not isinstance(state, str):
                spellings += [f"{whole}", f"{whole}.0", f"{whole},0", f"{number:.18e}"]
        for name in spellings:
            if name in self._states:
                return self._states[name]
        raise ValueError(f"the table has no state {str(state)!r}")


def _is_within(value: Any, first: int, end: int) -> bool:
    """Whether the value is a whole number from `first` up to, but not including, `end`."""
    return isinstance(value, (int, np.integer)) and bool(first <= value < end)
