"""A continuous system in its world, with every answer of the user's code checked."""

import copy
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.calls import CheckedSystem
from jcc_dist.problem.continuous.differential import Pace, reads_time
from jcc_dist.problem.continuous.disturbances import Disturbances
from jcc_dist.problem.continuous.disturbances.gaussian import DeclaredGaussian
from jcc_dist.problem.continuous.disturbances.mixed import Mixed
from jcc_dist.problem.continuous.disturbances.own import OwnNoise
from jcc_dist.problem.continuous.system import (
    System,
    covariance_of,
    input_ranges,
    is_continuous_in_time,
)
from jcc_dist.problem.continuous.world import World
from jcc_dist.problem.specification import TARGET, UNSAFE, Specification
from jcc_dist.problem.task import Task

WRAP_SAMPLES = 256  # pairs of states that test whether `step` wraps an axis itself
TIME_SAMPLES = 256  # states and inputs that test whether `derivative` reads the time
MEDIAN_DRAWS = 1001  # from which the median disturbance is taken; odd, so that it is one of them

log = logging.getLogger(__name__)


class Replay(NamedTuple):
    """Measured sequences of w, each of which makes one episode."""

    w: Array  # (sequences, horizon, noise dimensions)
    doubts: tuple[str, ...]  # the signs that they are not independent of each other, as sentences
    solved_on: int  # how many of them are also among the disturbances that the solver draws from


class Scenario(NamedTuple):
    """One of the systems in all of which α must hold."""

    parameters: Mapping[str, Any]
    problem: "ContinuousProblem"


@dataclass(frozen=True)
class ContinuousProblem:
    """The dynamics, costs and events of a continuous job, for batches of n episodes.

    States x are (n, axes), inputs u are (n, inputs), and disturbances w are (n, noise dimensions).

    The system's `step` and `cost` never see a pair that it forbids. Such a pair stays where it
    is, costs nothing, and fails.

    With `scenarios`, its moves are those that a solver plans for: the scenario is drawn anew at
    each step, as a last entry of w, and costs are those of the first. An episode is not run on
    this problem, but on one scenario's from start to end.
    """

    spec: Specification
    system: System
    world: World
    start: Array  # the point, or the centre of `start_box`
    listed_actions: Array | None = None  # the job's own, if it gives no rule for them
    task: Task | None = None
    start_box: Array | None = None  # (axes, 2), in which the start is uniform
    measured: Disturbances | None = None  # in place of the system's own noise
    replay: Replay | None = None
    scenarios: Sequence[Scenario] = ()  # none, or the system as it is and then its changes
    pace: Pace = field(default_factory=Pace)  # of the integrator, if the system has a `derivative`
    disturbances: Disturbances | None = None  # in simulated episodes, in place of `model_noise`
    k: int = 0  # the step at which moves begin: see `at`
    _warned: set[str] = field(default_factory=set, init=False, repr=False, compare=False)

    @cached_property
    def covariance(self) -> Array:
        """The declared covariance as a full matrix, corrected for the rounding of its entries."""
        return covariance_of(self.system, len(self.world.bounds))

    @property
    def gaussian(self) -> bool:
        """Whether a move is f(x, u) + w, where w is Gaussian with that covariance."""
        is_replaced = self.measured is not None or bool(self.scenarios)
        is_added = not is_continuous_in_time(self.system)
        return self.system.covariance is not None and is_added and not is_replaced

    @property
    def shift_invariant(self) -> bool:
        """Whether a move is the same from every state, in each scenario."""
        return all(each.system.shift_invariant for each in self.versions)

    @property
    def versions(self) -> Sequence["ContinuousProblem"]:
        """The problem of each scenario, or just this one if there are none."""
        return [scenario.problem for scenario in self.scenarios] or [self]

    @cached_property
    def timed(self) -> bool:
        """Whether the dynamics or the noise may change with the step."""
        if self.scenarios:
            return any(each.timed for each in self.versions)
        if self.model_noise.timed:
            return True
        if not is_continuous_in_time(self.system):
            return self._checked.timed
        rng = np.random.default_rng(0)
        low, high = self.world.bounds.T
        x = rng.uniform(low, high, (TIME_SAMPLES, len(low)))
        u = self._random_inputs(TIME_SAMPLES, rng)
        allowed = self.allowed(x, u)
        return reads_time(self.system, x[allowed], u[allowed], self.noise(rng, len(x))[allowed])

    @cached_property
    def model_noise(self) -> Disturbances:
        """The disturbances that the job states, from which kernels are built."""
        if self.scenarios:
            return Mixed([each.model_noise for each in self.versions])
        return self.measured or self.stated_noise

    @cached_property
    def stated_noise(self) -> Disturbances:
        """The system's own noise, whether or not measurements take its place."""
        if self.system.covariance is not None and not self.defines("noise"):
            return DeclaredGaussian(self.covariance)
        return OwnNoise(self._checked)

    def at(self, k: int) -> "ContinuousProblem":
        """The problem whose `step`, `move` and `event_at` are those of step k."""
        if k == self.k or not (self.timed or self._checked.timed or self.world.changing):
            return self
        if self.world.segments:
            _ = self._wrapped_by_step  # found once, since the copy keeps what is cached
        later = copy.copy(self)
        vars(later).update(k=k, world=self.world.at(k))
        return later

    def muted(self, mute: bool = True) -> "ContinuousProblem":
        """The same problem, with or without its warnings of what a controller does."""
        other = copy.copy(self)
        scenarios = [each._replace(problem=each.problem.muted(mute)) for each in self.scenarios]
        vars(other).update(_warned={"forbidden"} if mute else set(), scenarios=scenarios)
        return other

    def starts(self, n: int, rng: np.random.Generator) -> Array:
        """The first states of n episodes."""
        if self.start_box is None:
            return np.repeat(self.start[None], n, axis=0)
        low, high = self.start_box.T
        return self.world.wrap(rng.uniform(low, high, (n, len(low))))

    def event_at(self, x: Array) -> Array:
        """FREE, TARGET or UNSAFE, for episodes that begin at x."""
        return self.world.event_at(x)

    def transition(
        self, x: Array, u: Array, k: int, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """Step k of some episodes: their next states, the events they meet, and their costs."""
        disturbances = self.model_noise if self.disturbances is None else self.disturbances
        return self.transition_under(x, u, k, disturbances.draw(rng, len(x), k))

    def transition_under(self, x: Array, u: Array, k: int, w: Array) -> tuple[Array, Array, Array]:
        """Step k as in `transition`, but under the given disturbances w."""
        self._warn_if_forbidden(x, u)
        next_x, events = self.at(k).move(x, u, w)
        return next_x, events, self.cost(x, u, k)

    def move(self, x: Array, u: Array, w: Array) -> tuple[Array, Array]:
        """The next states under the disturbances w, and FREE, TARGET or UNSAFE for each."""
        forbidden = self._forbidden(x, u)
        to = self._step(x, u, w, forbidden)
        end, events = self.world.travel(x, to)
        if forbidden is not None:
            events[forbidden] = UNSAFE
        if self.spec.on_failure == "stop":
            return end, events
        # An episode that runs on after failure passes through everything: no move is cut short.
        return self.world.wrap(to), events

    def defines(self, method: str) -> bool:
        """Whether the system has its own version of an optional method."""
        own = getattr(self.system, method)
        return getattr(own, "__func__", own) is not getattr(System, method)

    def safe_at_end(self, x: Array) -> Array:
        """Whether an episode that is still running at the last step, unfailed, meets the goal."""
        if self.world.ends_at_target:
            return np.zeros(len(x), bool)
        if not self.world.target:
            return np.ones(len(x), bool)
        return self.world.at(self.spec.horizon).event_at(x, final=True) == TARGET

    def noise(self, rng: np.random.Generator, n: int) -> Array:
        """n draws of `model_noise` at this step, whatever `disturbances` the episodes get."""
        return self.model_noise.draw(rng, n, self.k)

    def median_noise(self) -> Array:
        """The median of each entry of w at this step, in the first scenario if there are any."""
        if self.scenarios:
            return np.r_[self.versions[0].at(self.k).median_noise(), 0.0]
        return np.median(self.noise(np.random.default_rng(0), MEDIAN_DRAWS), axis=0)

    def step(self, x: Array, u: Array, w: Array) -> Array:
        """The ends of the moves from x, not yet wrapped or stopped by the world."""
        return self._step(x, u, w, self._forbidden(x, u))

    def cost(self, x: Array, u: Array, k: int) -> Array:
        """The stage costs at step k, (n,)."""
        forbidden = self._forbidden(x, u)
        return self._call_if_allowed("cost", x, u, k, forbidden=forbidden, fill=np.zeros(len(x)))

    def terminal_cost(self, x: Array) -> Array:
        """The cost of ending at each state, (n,)."""
        return self._call("terminal_cost", x, shape=(len(x),))

    def allowed(self, x: Array, u: Array) -> Array:
        """Whether each input may be used in its state, (n,)."""
        return self._call("allowed", x, u, shape=(len(x),)) != 0

    def where_allowed(self, u: Array, x: Array) -> Array:
        """The first of the states x that allows the one input u; failing any, the first."""
        # The first batch is small, as one of its states will usually do.
        for batch in np.array_split(x, range(256, len(x), 2**16)):
            allowed = self.allowed(batch, np.tile(u, (len(batch), 1)))
            if allowed.any():
                return batch[allowed.argmax()]
        return x[0]

    def _forbidden(self, x: Array, u: Array) -> Array | None:
        """Whether each pair is forbidden, or None if all are allowed."""
        if not (len(x) and self.defines("allowed")):
            return None
        forbidden = ~self.allowed(x, u)
        return forbidden if forbidden.any() else None

    def forbidden_choice(self, x: Array, u: Array) -> str | None:
        """A warning of the first of a controller's inputs that is forbidden, if any is."""
        forbidden = self._forbidden(x, u)
        if forbidden is None:
            return None
        where = self._checked.where(int(forbidden.argmax()), (x, u), self.k)
        return (
            f"{self._checked.name}.allowed forbids the controller's choice{where}. Such episodes "
            "count as failed. A finer grid, or an action that is allowed everywhere, makes them "
            "rarer."
        )

    def _warn_if_forbidden(self, x: Array, u: Array) -> None:
        """Log the first forbidden input that any controller chooses, and no later one."""
        if "forbidden" not in self._warned and (warning := self.forbidden_choice(x, u)):
            self._warned.add("forbidden")
            log.warning(warning)

    def _step(self, x: Array, u: Array, w: Array, forbidden: Array | None) -> Array:
        if self.scenarios:
            return self._step_in_scenarios(x, u, w[:, :-1], scenario=w[:, -1])
        to = self._call_if_allowed("step", x, u, w, forbidden=forbidden, fill=x)
        if not (self.world.segments and self._wrapped_by_step.any()):
            return to
        # The step no longer tells which way round it went, so the segment takes the shorter.
        period = np.diff(self.world.bounds).ravel()
        return to - np.where(self._wrapped_by_step, period, 0) * np.rint((to - x) / period)

    def _step_in_scenarios(self, x: Array, u: Array, w: Array, scenario: Array) -> Array:
        if not scenario.any():
            return self.versions[0].at(self.k).step(x, u, w)
        to = np.empty(x.shape)
        for number, version in enumerate(self.versions):
            rows = np.flatnonzero(scenario == number)
            if len(rows):
                own = (each.take(rows, axis=0) for each in (x, u, w))
                to[rows] = version.at(self.k).step(*own)
        return to

    def _random_inputs(self, count: int, rng: np.random.Generator) -> Array:
        low, high = input_ranges(self.system)
        u = rng.uniform(low, high, (count, len(low)))
        return u if self.listed_actions is None else rng.choice(self.listed_actions, count)

    @cached_property
    def _wrapped_by_step(self) -> Array:
        """For each axis, whether the system's `step` wraps it round by itself."""
        if self.scenarios:
            return self.versions[0]._wrapped_by_step
        rng = np.random.default_rng(0)
        wrapped = np.zeros(len(self.world.bounds), bool)
        for axis in np.flatnonzero(self.world.periodic).tolist():
            wrapped[axis] = self._same_from_both_ends(axis, rng)
        return wrapped

    def _same_from_both_ends(self, axis: int, rng: np.random.Generator) -> bool:
        """Whether `step` mostly gives one result from the two ends of a periodic axis."""
        bounds = self.world.bounds
        at_low = rng.uniform(bounds[:, 0], bounds[:, 1], (WRAP_SAMPLES, len(bounds)))
        at_low[: WRAP_SAMPLES // 4] = self.start
        at_high = at_low.copy()
        at_low[:, axis] = bounds[axis, 0]
        at_high[:, axis] = bounds[axis, 1]
        u = self._random_inputs(WRAP_SAMPLES, rng)

        usable = self.allowed(at_low, u) & self.allowed(at_high, u)
        usable &= self.world.event_at(at_low) != UNSAFE
        if not usable.any():
            return False
        w = self.noise(rng, usable.sum())
        shape = at_low[usable].shape
        from_low = self._call("step", at_low[usable], u[usable], w, shape=shape)
        from_high = self._call("step", at_high[usable], u[usable], w, shape=shape)
        difference = np.median(abs(from_high - from_low)[:, axis])
        return bool(difference < 1e-3 * np.ptp(bounds[axis]))

    @cached_property
    def _checked(self) -> CheckedSystem:
        return CheckedSystem(self.system, self.world.bounds, self.pace.parts)

    def _call(self, method: str, *arguments: Any, shape: tuple[int, ...]) -> Array:
        return self._checked.call(method, *arguments, shape=shape, k=self.k)

    def _call_if_allowed(
        self, method: str, *arguments: Any, forbidden: Array | None, fill: Array
    ) -> Array:
        """The method's result in the allowed rows, and `fill` in the forbidden ones."""
        if forbidden is None:
            return self._call(method, *arguments, shape=fill.shape)
        result = np.array(fill, float)
        rows = np.flatnonzero(~forbidden)
        if len(rows):
            kept = (a[rows] if isinstance(a, np.ndarray) else a for a in arguments)
            result[rows] = self._call(method, *kept, shape=(len(rows), *result.shape[1:]))
        return result
