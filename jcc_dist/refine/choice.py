"""The best input at each node of a place, and the feedback law that those inputs make."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.specification import UNSAFE
from jcc_dist.refine.field import TINY, Field, Value, density, fit_field
from jcc_dist.refine.inputs import Pattern, best_inputs
from jcc_dist.refine.laws import Law, law_of
from jcc_dist.refine.merit import Merit
from jcc_dist.refine.mesh import Mesh, linear_fit, shortest, times
from jcc_dist.refine.paths import Moves, Place
from jcc_dist.refine.plant import Plant
from jcc_dist.refine.setting import Setting

PART = 3000  # nodes that are searched together: enough to hide the overhead of NumPy's calls
GRAZING = 1e-3  # the share of its success that is left to a move whose straight line fails
HOPELESS = 1e-12  # as a share of the best node's success: such a node's input means nothing
# In cells. An input must be allowed so far round its node, because the controller interpolates,
# and cannot ask the system. A curved limit would otherwise cut between the nodes.
ALLOWED_MARGIN = 0.2
SHARPNESS = 3.0  # of the softplus that prices a failure, which then spans a third of the price
PRICE_RANGE = (0.1, 3.0)  # a node's, in multiples of the mean: far out, the fit is not trusted
JUMP = 0.25  # of an input's range: neighbours that differ by more may lie across a ridge


def choose(setting: Setting, place: Place, mesh: Mesh, after: Field) -> tuple[Field, Law]:
    """The value of being at each node, and the law that attains it."""
    k, status = place
    plant = setting.plant
    choice = _Choice(plant, setting.merit, place, mesh, after)
    z = mesh.nodes()
    world = plant.problem.at(k).world
    x = world.wrap(mesh.states(z))
    # The system is asked only about states that an episode can be in.
    possible = (world.event_at(x) != UNSAFE) | (status == plant.failed)
    if not possible.any():
        possible[0] = True
        x[0] = setting.fitted[place].x[0]
    rows = np.flatnonzero(possible)

    start = setting.guess(place, x[rows])
    prices = choice.prices(setting.fitted[place], z[rows], x[rows], start)
    pattern = _pattern(setting, place, after.mesh)
    work = partial(
        _search, merit=setting.merit, place=place, mesh=mesh, after=after, pattern=pattern
    )
    found = np.zeros((len(z), 2 + start.shape[1]))
    found[rows] = setting.in_parts(work, np.c_[prices, x[rows], start], PART)
    value = Value(success=found[:, 0], cost=found[:, 1])
    u = found[:, 2:]

    hopeful = possible & (value.success > HOPELESS * value.success.max())
    known = hopeful if setting.merit.conditional and hopeful.any() else possible
    ridges = choice.ridges(x, u, known)
    if setting.damping and plant.actions is None:
        back = shortest(start - u[rows], plant.input_period)
        # A guess that is far off may lie across a ridge.
        near = (abs(back) < JUMP * np.ptp(plant.input_limits, axis=0)).all(axis=1, keepdims=True)
        u[rows] += setting.damping * near * back
    law = law_of(plant, mesh, u, known, ridges)
    return fit_field(mesh, value, setting.merit.conditional, possible), law


def _search(
    plant: Plant,
    rows: Array,
    merit: Merit,
    place: Place,
    mesh: Mesh,
    after: Field,
    pattern: Pattern,
) -> Array:
    """For rows of (price, state, first guess), the rows of (success, cost, best input)."""
    choice = _Choice(plant, merit, place, mesh, after)
    prices, x, start = map(np.ascontiguousarray, np.split(rows, [1, 1 + plant.axes], axis=1))
    u = best_inputs(plant, partial(choice.losses, x, prices[:, 0]), start, pattern)
    return np.c_[*choice.value(x, u), u]


def _pattern(setting: Setting, place: Place, after: Mesh) -> Pattern:
    """The search's pattern, whose first steps move the aim by about a deviation of `after`."""
    k, _ = place
    plant = setting.plant
    fineness = setting.fineness
    steps = np.ptp(plant.input_limits, axis=0) / 4
    if plant.actions is None:
        moves = setting.fitted[place]
        some = moves.only(setting.rng.integers(len(moves.x), size=32))
        for i in np.flatnonzero(steps).tolist():
            nudge = steps[i] / 100
            lower = some.u.copy()
            upper = some.u.copy()
            lower[:, i] = plant.limited(i, lower[:, i] - nudge)
            upper[:, i] = plant.limited(i, upper[:, i] + nudge)
            moved = shortest(
                plant.aim(k, some.x, upper) - plant.aim(k, some.x, lower), plant.period
            )
            effect = np.linalg.norm(times(moved, after.rotation), axis=1).mean() / (2 * nudge)
            steps[i] = 1 / max(effect, 1 / steps[i])
    return Pattern(plant.random_inputs(fineness.shared_tries, setting.rng), steps, fineness.passes)


@dataclass(frozen=True)
class _Choice:
    """Judges inputs at one place, whose nodes are those of `mesh`."""

    plant: Plant
    merit: Merit
    place: Place
    mesh: Mesh
    after: Field

    @cached_property
    def problem(self) -> ContinuousProblem:
        return self.plant.problem.at(self.place[0])

    def value(self, x: Array, u: Array) -> Value:
        """The value of each input at its state."""
        k, status = self.place
        plant = self.plant
        aims = plant.aim(k, x, u)
        success, cost = self.after.read(aims)
        cost += self.problem.cost(x, u, k)
        if self.problem.world.segments and status != plant.failed:
            _, events = self.problem.world.travel(x, aims)
            success[events == UNSAFE] *= GRAZING
        if self.problem.defines("allowed"):
            success *= self.problem.allowed(x, u)
        return Value(success, cost)

    def losses(self, x: Array, prices: Array | float, tries: Array) -> Array:
        """The loss of each of the (tries, states, inputs), as (tries, states)."""
        states = np.tile(x, (len(tries), 1))
        u = tries.reshape(len(states), -1)
        success, cost = self.value(states, u)
        if self.problem.defines("allowed"):
            success *= np.where(self._allowed_nearby(states, u), 1, GRAZING)
        shape = tries.shape[:2]
        return self.merit.loss(Value(success.reshape(shape), cost.reshape(shape)), prices)

    def _allowed_nearby(self, x: Array, u: Array) -> Array:
        """Whether each input is also allowed ALLOWED_MARGIN cells away, along every axis."""
        shifts = self.mesh.states(np.diag(ALLOWED_MARGIN * self.mesh.spacing)) - self.mesh.centre
        world = self.problem.world
        allowed = np.ones(len(x), bool)
        for shift in np.r_[shifts, -shifts]:
            allowed &= self.problem.allowed(world.wrap(x + shift).clip(*world.bounds.T), u)
        return allowed

    def prices(self, moves: Moves, z: Array, x: Array, u: Array) -> Array:
        """The price of failure at each node, where the inputs u are about the best.

        Under a budget, a failure loses what would have been left of it. That is less where
        episodes cost more in all. In a tube, the cost so far is nearly linear in the state.
        """
        price = self.merit.price
        if not self.problem.spec.objective.budgeted:
            return np.full(len(z), price)
        spent = linear_fit(self.mesh.coordinates(moves.x), moves.spent[:, None]).at(z)[:, 0]
        value = self.value(x, u)
        total = spent + value.cost
        excess = total - np.average(total, weights=density(z) * value.success + TINY)
        # A softplus of what is left, as a share of the mean: the cost to go is uncertain.
        left = np.logaddexp(0, SHARPNESS * (1 - excess / price)) / SHARPNESS
        return price * left.clip(*PRICE_RANGE)

    def ridges(self, x: Array, u: Array, known: Array) -> Array:
        """For each node, whether the input halfway to a neighbour's is worse than either's own."""
        plant = self.plant
        numbers = np.arange(len(x)).reshape(self.mesh.shape)
        axes = range(numbers.ndim)
        lower = np.concatenate([np.delete(numbers, -1, axis).ravel() for axis in axes])
        upper = np.concatenate([np.delete(numbers, 0, axis).ravel() for axis in axes])
        change = shortest(u.take(upper, axis=0) - u.take(lower, axis=0), plant.input_period)
        jumps = (abs(change.T) > JUMP * np.ptp(plant.input_limits, axis=0)[:, None]).any(axis=0)
        pairs = np.flatnonzero(jumps & known[lower] & known[upper])
        lower = lower[pairs]
        upper = upper[pairs]
        world = self.problem.world
        middle = world.wrap(x[lower] + shortest(x[upper] - x[lower], plant.period) / 2)
        free = world.event_at(middle) != UNSAFE

        ridges = np.zeros(len(x), bool)
        if plant.actions is None and free.any():
            halfway = plant.all_limited(u[lower] + change[pairs] / 2)
            tries = np.stack([halfway, u[lower], u[upper]])[:, free]
            losses = self.losses(middle[free], self.merit.price, tries)
            worse = np.flatnonzero(free)[losses[0] > losses[1:].max(axis=0)]
            ridges[lower[worse]] = ridges[upper[worse]] = True
        return ridges
