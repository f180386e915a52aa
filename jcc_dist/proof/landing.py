"""What an episode's landing in a box is worth: the worst, or the best, of all that may happen."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.problem import rules
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.continuous.shapes import changes
from jcc_dist.problem.monitor import WON
from jcc_dist.problem.specification import FREE, TARGET, UNSAFE
from jcc_dist.proof import boxes
from jcc_dist.proof.events import highest_terminal_cost, possible_events, possible_letters
from jcc_dist.proof.intervals import Interval

# The boxes in which an episode may meet an event and a letter, as in problem/rules.py.
Encounter = tuple[Array, Array | int, Array | int]


class Landing:
    """Values episodes that come to some boxes, such as a tile's cells.

    `followed` says for each box whether the controller takes that box's own actions there. Where
    it does not, nothing is known of an episode that goes on.
    """

    def __init__(
        self, problem: ContinuousProblem, box: Sequence[Interval], followed: Array | None = None
    ) -> None:
        self.problem = problem
        self.box = box
        self._unfollowed = None if followed is None or followed.all() else ~followed
        self._events: dict[tuple[int, bool], Array] = {}
        self._letters: dict[int, list[tuple[int, Array]]] = {}

    def values(self, k: int, running: Array | None, limits: Array, upper: bool) -> Array:
        """The bound for coming to each box at step k, (statuses before that, boxes, columns).

        `running` is the value of going on, (statuses, boxes, columns), or None at the horizon.
        An episode that meets its goal counts if its terminal cost is within the column's limit.
        """
        if running is not None and self._unfollowed is not None:
            running = np.where(self._unfollowed[:, None], float(upper), running)
        extreme = np.maximum if upper else np.minimum
        won = self._accepted(limits)
        before = rules.progress_of_statuses(self.problem.task, k - 1)
        bounds = np.full((len(before), *won.shape), 0.0 if upper else 1.0)
        for where, event, letter in self._encounters(k):
            outcomes = self._outcomes(k, before, event, letter)
            for bound, outcome in zip(bounds, outcomes, strict=True):
                value = won if outcome == WON else 0.0
                if outcome >= 0:
                    assert running is not None
                    value = running[outcome]
                extreme(bound, value, out=bound, where=where[:, None])
        return bounds

    def _outcomes(self, k: int, before: Array, event: Array | int, letter: Array | int) -> Array:
        """What an encounter makes of each progress: a status, WON or LOST."""
        problem = self.problem
        progress = rules.advance(problem.task, before, event, letter)
        if k == problem.spec.horizon:
            # At the horizon, every target shows as the event TARGET.
            progress = rules.conclude(problem.task, progress, safe_at_end=not problem.world.target)
        return rules.status_of(problem.task, progress)

    def _encounters(self, k: int) -> Iterator[Encounter]:
        """All that an episode may meet in the boxes at step k."""
        events = self._possible_events(k)
        yield events[UNSAFE], UNSAFE, 0
        yield events[TARGET], TARGET, 0
        for letter, where in self._possible_letters(k):
            yield events[FREE] & where, FREE, letter

    def _possible_events(self, k: int) -> Array:
        world = self.problem.world
        final = k == self.problem.spec.horizon
        adds_target = final and bool(world.target) and not world.ends_at_target
        key = (k if world.changing else 0, adds_target)
        if key not in self._events:
            self._events = {key: possible_events(world.at(k), self.box, final)}
        return self._events[key]

    def _possible_letters(self, k: int) -> list[tuple[int, Array]]:
        world = self.problem.world
        task = self.problem.task
        if task is None:
            return [(0, np.ones(1, bool))]
        shapes = [shape for name in task.automaton.regions for shape in world.regions[name]]
        when = k if any(map(changes, shapes)) else 0
        if when not in self._letters:
            self._letters = {when: possible_letters(world, k, task.automaton, self.box)}
        return self._letters[when]

    def _accepted(self, limits: Array) -> Array:
        """Whether an episode that meets its goal in a box is surely accepted, (boxes, columns)."""
        if np.isposinf(limits).all() or not self.problem.defines("terminal_cost"):
            return np.broadcast_to(limits >= 0, (math.prod(boxes.shape_of(self.box)), len(limits)))
        return self._terminal_cost[:, None] <= limits

    @cached_property
    def _terminal_cost(self) -> Array:
        """The highest terminal cost in each box."""
        return highest_terminal_cost(self.problem, self.box)


class StartLanding(Landing):
    """A `Landing` for the parts of the start, which may lie on the very edge of a shape.

    A start that is one point is judged just as the simulator judges it. In any other part, what
    the simulator finds at the centre is added to the possibilities.
    """

    def _encounters(self, k: int) -> Iterator[Encounter]:
        low, high = boxes.corners(self.box)
        if (low < high).any():
            yield from super()._encounters(k)
        centres = (low + high) / 2
        events = self.problem.event_at(centres)
        letters = rules.letters_at(self.problem.task, k, centres)
        for event, letter in np.unique(np.c_[events, letters], axis=0):
            yield (events == event) & (letters == letter), event, letter
