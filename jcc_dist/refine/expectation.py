"""The value of aiming at a point: the mean, over the noise, of what the next step holds.

The world's shapes and the task are tested exactly, at each point of the noise. The noise is taken
to be the same at every node of a place: that which its episodes meet, with their own inputs.
"""

from collections.abc import Mapping
from functools import partial

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.problem.monitor import WON
from jcc_dist.problem.specification import UNSAFE
from jcc_dist.refine.field import TINY, Field, Value, fit_field
from jcc_dist.refine.merit import Merit
from jcc_dist.refine.mesh import Mesh, linear_fit, shortest
from jcc_dist.refine.paths import Place
from jcc_dist.refine.plant import Plant
from jcc_dist.refine.quadrature import Quadrature, quadrature_of
from jcc_dist.refine.setting import Setting

NOISE_POOL = 2048  # draws of the noise at each place, from which its quadrature is made
NEAR_MISS = 1e-6  # the success that is credited to an episode that ends just beside the target
PULL = 4.0  # by which the logarithm of that falls with each deviation further away
PART = 2**15  # ends of moves that are judged in one call: they fit a core's cache


def expect(setting: Setting, place: Place, mesh: Mesh, ahead: Mapping[int, Field]) -> Field:
    """The value of aiming at each node. `ahead` has the next step's fields, by status."""
    k, _ = place
    plant = setting.plant
    moves = setting.fitted[place]
    pool = moves.only(setting.rng.integers(len(moves.x), size=NOISE_POOL))
    pool_aims = plant.aim(k, pool.x, pool.u)
    scatter = plant.disturbed(k, pool.x, pool.u, setting.rng) - pool_aims
    noise = quadrature_of(
        shortest(scatter, plant.period), mesh, setting.fineness.noise_points, setting.risk
    )

    z = mesh.nodes()
    aims = origins = mesh.states(z)
    if plant.problem.world.segments:  # a segment is tested from where such a move likely began
        likely_move = linear_fit(mesh.coordinates(pool_aims), pool_aims - pool.x)
        origins = aims - likely_move.at(z.clip(-2, 2))
    work = partial(
        _mean_over_noise, place=place, merit=setting.merit, mesh=mesh, noise=noise, ahead=ahead
    )
    means = setting.in_parts(work, np.stack([origins, aims], axis=1), PART // len(noise.weights))
    return fit_field(mesh, Value(*means.T), setting.merit.conditional)


def _mean_over_noise(
    plant: Plant,
    moves: Array,
    place: Place,
    merit: Merit,
    mesh: Mesh,
    noise: Quadrature,
    ahead: Mapping[int, Field],
) -> Array:
    """The success and the cost, (n, 2), of moves that are given as (n, origin and aim, axes)."""
    k, status = place
    points = len(noise.weights)
    # Flat rows, as NumPy is slow along short ones.
    to = (moves[:, 1].reshape(1, -1) + np.tile(noise.offsets, len(moves))).reshape(-1, plant.axes)
    world = plant.problem.at(k).world
    ends = world.wrap(to)
    events = world.following.event_at(ends)
    if world.segments:
        # The origin is only a guess, so it may warn of an obstacle, but never claim the target.
        _, on_the_way = world.travel(np.tile(moves[:, 0], (points, 1)), to)
        events[on_the_way == UNSAFE] = UNSAFE
    statuses = plant.status_after(k, status, ends, events)
    value = _value_on_arrival(plant, k + 1, ends, statuses, ahead)
    if merit.conditional and not ahead and plant.problem.world.target:
        # The target may be so small that every point misses it. A near miss then shows the way.
        missed = np.flatnonzero(statuses >= 0)
        distance = plant.distance_to_target(ends.take(missed, axis=0), mesh.deviations)
        value.success[missed] = NEAR_MISS * np.exp(-PULL * distance)

    def mean(values: Array) -> Array:
        return np.einsum("p,pn->n", noise.weights, values.reshape(points, -1))

    success = mean(value.success)
    if not merit.conditional:
        return np.c_[success, mean(value.cost)]
    cost = mean(value.success * value.cost) / (success + TINY)
    if merit.aversion:
        squares = (value.cost - np.tile(cost, points)) ** 2
        cost += merit.aversion * mean(value.success * squares) / (success + TINY)
    return np.c_[success, cost]


def _value_on_arrival(
    plant: Plant, k: int, x: Array, statuses: Array, fields: Mapping[int, Field]
) -> Value:
    """The value of episodes that have come to x at step k. One that finds no field has failed."""
    success = (statuses == WON).astype(float)
    cost = np.zeros(len(x))
    if plant.problem.defines("terminal_cost"):
        out_of_time = (statuses == plant.failed) & (k == plant.horizon)
        paying = np.flatnonzero((statuses == WON) | out_of_time)
        if len(paying):
            cost[paying] = plant.problem.terminal_cost(x.take(paying, axis=0))
    for status, field in fields.items():
        own = statuses == status
        if own.sum() > len(x) / 2:  # reading every row is then quicker than picking them
            value = field.read(x)
            success += own * value.success
            cost += own * value.cost
        elif own.any():
            rows = np.flatnonzero(own)
            success[rows], cost[rows] = field.read(x.take(rows, axis=0))
    return Value(success, cost)
