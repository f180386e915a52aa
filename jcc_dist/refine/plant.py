"""A problem as refinement sees it: its statuses, its inputs, and its moves without noise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from jcc_dist.numeric import Array
from jcc_dist.problem import rules
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.continuous.shapes import bounding_box, placed
from jcc_dist.problem.continuous.system import input_ranges
from jcc_dist.problem.monitor import BEGIN, LOST, WON
from jcc_dist.problem.specification import UNSAFE
from jcc_dist.refine.mesh import shortest

# The factors on a random input's distance from rest. Above 1 they push most inputs to a limit.
INPUT_SCALES = (10.0, 1.5, 1.0, 0.5, 0.2, 0.05, 0.01)
RESTING_SHARE = 0.15  # of the entries of random inputs, which are exactly at rest


@dataclass(frozen=True)
class Plant:
    """A continuous problem, with the actions to which its inputs are confined, if there are any.

    The *status* of a running episode is its task's progress, or 0 without a task. One more status,
    the last, is that of an episode which has failed and runs on.
    """

    problem: ContinuousProblem
    actions: Array | None = None  # (actions, inputs)

    @property
    def horizon(self) -> int:
        return self.problem.spec.horizon

    @property
    def axes(self) -> int:
        return len(self.problem.start)

    @property
    def failed(self) -> int:
        """The status of a failed episode."""
        return self.problem.task.automaton.statuses if self.problem.task else 1

    @property
    def pays_after_failure(self) -> bool:
        """Whether the inputs of a failed episode matter to the objective."""
        spec = self.problem.spec
        return spec.on_failure == "continue" and spec.objective.counts_failures

    @cached_property
    def period(self) -> Array:
        """The period of each axis of the state, or 0."""
        world = self.problem.world
        return np.where(world.periodic, np.ptp(world.bounds, axis=1), 0.0)

    @cached_property
    def input_limits(self) -> Array:
        """The lowest and the highest inputs, as the rows of a (2, inputs) array."""
        return input_ranges(self.problem.system)

    @cached_property
    def input_period(self) -> Array:
        """The period of each input that is an angle, and 0 for the others."""
        low, high = self.input_limits
        return (high - low) * np.isin(np.arange(len(low)), self.problem.system.periodic_inputs)

    def limited(self, i: int, values: Array) -> Array:
        """Values of input i within its range: wrapped if it is an angle, and otherwise clipped."""
        low, high = self.input_limits[:, i]
        if self.input_period[i]:
            return low + (values - low) % (high - low)
        return values.clip(low, high)

    def all_limited(self, u: Array) -> Array:
        """Rows of inputs, with each input `limited`."""
        return np.stack([self.limited(i, values) for i, values in enumerate(u.T)], axis=1)

    def random_inputs(self, count: int, rng: np.random.Generator) -> Array:
        """Inputs of all sizes. Optimal ones are often at a limit, or small, so those are many."""
        if self.actions is not None:
            return rng.choice(self.actions, count)
        low, high = self.input_limits
        uniform = rng.uniform(low, high, (count, len(low)))
        rest = np.where((low <= 0) & (high >= 0), 0, (low + high) / 2)
        scale = rng.choice(INPUT_SCALES, (count, 1))
        centre = np.where(scale > 1, (low + high) / 2, rest)
        inputs = centre + np.where(self.input_period, 1, scale) * (uniform - centre)
        return np.where(rng.random(inputs.shape) < RESTING_SHARE, rest, inputs.clip(low, high))

    def actions_near(self, u: Array) -> Array:
        """For each of the stated actions u, its nearest neighbours, as (several, n, inputs)."""
        assert self.actions is not None
        count = min(len(self.actions), 3 ** min(u.shape[1], 2))
        _, nearest = self._action_tree.query(u / self._input_scale, range(1, count + 1))
        return self.actions[nearest.T[min(1, count - 1) :]]

    @cached_property
    def _input_scale(self) -> Array:
        span = np.ptp(self.input_limits, axis=0)
        return np.where(span > 0, span, 1.0)

    @cached_property
    def _action_tree(self) -> KDTree:
        return KDTree(self.actions / self._input_scale)

    @cached_property
    def median_noise(self) -> Array:
        """The median disturbance of each step, (horizon, noise dimensions)."""
        problem = self.problem
        steps = range(self.horizon if problem.model_noise.timed else 1)
        medians = np.array([problem.at(k).median_noise() for k in steps])
        return np.broadcast_to(medians, (self.horizon, medians.shape[1]))

    def aim(self, k: int, x: Array, u: Array) -> Array:
        """Where the moves of step k would end under the median disturbance."""
        w = np.broadcast_to(self.median_noise[k], (len(x), self.median_noise.shape[1]))
        return self.problem.at(k).step(x, u, w)

    def disturbed(self, k: int, x: Array, u: Array, rng: np.random.Generator) -> Array:
        """Where the moves of step k end, each under a disturbance of its own."""
        problem = self.problem.at(k)
        return problem.step(x, u, problem.noise(rng, len(x)))

    def noise_of(self, k: int, x: Array, u: Array, rng: np.random.Generator) -> Array:
        """For each axis, the standard deviation of these moves round their aims."""
        return shortest(self.disturbed(k, x, u, rng) - self.aim(k, x, u), self.period).std(axis=0)

    def distance_to_target(self, x: Array, units: Array) -> Array:
        """Each state's distance from the box round the nearest target; 0 if there is no target.

        It only guides a search. `units` has the length that counts as 1 on each axis.
        """
        world = self.problem.world
        distance = np.full(len(x), np.inf if world.target else 0.0)
        for shape in world.copies(placed(shape, self.horizon) for shape in world.target):
            _, box = bounding_box(shape)
            squares = np.zeros(len(x))
            for axis, (low, high) in enumerate(box):
                squares += ((x[:, axis] - x[:, axis].clip(low, high)) / units[axis]) ** 2
            distance = np.minimum(distance, np.sqrt(squares))
        return distance

    def running_start(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """One start at which an episode is not over at once, and its status; or empty arrays.

        It is the middle of an uncertain start, if that will do.
        """
        problem = self.problem
        x = np.r_[[problem.start], problem.starts(64, rng)]
        status = self.judge(0, np.full(len(x), BEGIN), x, problem.event_at(x))
        first = np.flatnonzero((status >= 0) & (status != self.failed))[:1]
        return x[first], status[first]

    def travel(self, k: int, status: Array, x: Array, to: Array) -> tuple[Array, Array]:
        """Where the moves of step k from x toward `to` end, and the status there."""
        end, events = self.problem.at(k).world.travel(x, to)
        return end, self.status_after(k, status, end, events)

    def status_after(self, k: int, status: int | Array, end: Array, events: Array) -> Array:
        """The status of episodes whose moves of step k have met these events, or WON or LOST."""
        events = np.where(np.equal(status, self.failed), UNSAFE, events)
        before = rules.progress_of_statuses(self.problem.task, k).take(status, mode="clip")
        return self.judge(k + 1, np.broadcast_to(before, len(end)), end, events)

    def judge(self, k: int, before: Array, x: Array, events: Array) -> Array:
        """The status of episodes with the progress `before`, once they come to x at step k.

        At the horizon, an episode that has neither won nor failed has the status `failed`.
        """
        problem = self.problem
        progress = rules.advance(problem.task, before, events, rules.letters_at(problem.task, k, x))
        if k == self.horizon:
            won = rules.conclude(problem.task, progress, problem.safe_at_end(x)) == WON
            status = np.where(won, WON, np.where(progress == LOST, LOST, self.failed))
        else:
            status = rules.status_of(problem.task, progress)
        return np.where(status == LOST, self.failed, status) if self.pays_after_failure else status
