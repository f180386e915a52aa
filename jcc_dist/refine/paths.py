"""Episodes with all that happened in them, sorted by step and status."""

from typing import Any, NamedTuple

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.policy.controller import Policy
from jcc_dist.policy.simulation import Episodes, simulate
from jcc_dist.problem import rules
from jcc_dist.refine.plant import Plant

Place = tuple[int, int]  # a step, and a status


class Moves(NamedTuple):
    """The moves that some episodes made at one place. Each array has a row for each."""

    x: Array
    u: Array
    end: Array  # the next state
    spent: Array  # the episode's cost before the move
    safe: Array  # whether the episode was safe in the end

    def only(self, rows: Array) -> "Moves":
        return Moves._make(each.take(rows, axis=0) for each in self)


Paths = dict[Place, Moves]


def has_success(paths: Paths) -> bool:
    """Whether any move is of a safe episode. One that starts in the target makes no move."""
    return any(moves.safe.any() for moves in paths.values())


def recorded(
    plant: Plant, policy: Policy, count: int, rng: np.random.Generator
) -> tuple[Episodes, Paths]:
    """Simulate about so many episodes over all scenarios, and keep every move."""
    recorder = _Recorder(plant, policy)
    scenarios = len(plant.problem.versions)
    in_each = -(-count // scenarios)  # rounded up
    episodes = simulate(plant.problem, recorder, in_each, rng, record=in_each * scenarios)
    paths = {}
    for k, (x, u, spent, status) in enumerate(recorder.steps):
        running = np.flatnonzero(episodes.steps > k)
        moves = Moves(x, u, episodes.states[running, k + 1], spent, episodes.safe[running])
        for each in np.unique(status).tolist():
            if each != plant.failed or plant.pays_after_failure:
                paths[k, each] = moves.only(np.flatnonzero(status == each))
    return episodes, paths


class _Recorder:
    """A `Policy` that passes each question on to another, and notes it with its answer."""

    def __init__(self, plant: Plant, policy: Policy) -> None:
        self.arrays = policy.arrays
        self.weights = policy.weights
        self.limits = policy.limits
        self.has_failed = policy.has_failed
        self.surcharge = policy.surcharge
        self.steps: list[tuple[Array, Array, Array, Array]] = []
        self._plant = plant
        self._policy = policy

    def decide(
        self, k: int, x: Any, member: Any, spent: Any, failed: Any, progress: Any = None
    ) -> tuple[Any, Any]:
        u, charge = self._policy.decide(k, x, member, spent, failed, progress)
        running = 0 if progress is None else rules.status_of(self._plant.problem.task, progress)
        self.steps.append((x, u, spent, np.where(failed, self._plant.failed, running)))
        return u, charge
