"""What a good episode pays, to within a factor of about two.

The pilot solves without a budget axis, on a small mesh with interpolated values, and simulates a
few episodes that look one step ahead. It then narrows the mesh and the actions to where those
went, so wide bounds do not blur it. Its size does not depend on the job's grid. It plans with the
dynamics and the world of step 0, and knows no tasks.
"""

from typing import NamedTuple

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.specification import FREE, TARGET, UNSAFE

NODES = {1: 129, 2: 25, 3: 11, 4: 5, 5: 5, 6: 3}  # along each axis, by the number of axes
ACTIONS, EPISODES, MOST_STEPS, MOST_PASSES = 40, 24, 300, 4
SAFETY_FIRST = 30  # λ, in episodes' costs


class Typical(NamedTuple):
    cost: float  # of a safe episode that pays anything
    steps: float


class _Mesh(NamedTuple):
    low: Array
    high: Array
    nodes: int

    def points(self) -> Array:
        index = np.indices((self.nodes,) * len(self.low)).reshape(len(self.low), -1).T
        return np.minimum(self.low + index * (self.high - self.low) / (self.nodes - 1), self.high)

    def simplices(self, x: Array) -> tuple[Array, Array]:
        """The axes + 1 nodes round each point, and its barycentric weights."""
        position = ((x - self.low) / (self.high - self.low)).clip(0, 1 - 1e-12) * (self.nodes - 1)
        corner, strides = position.astype(int), self.nodes ** np.arange(len(self.low))[::-1]
        order = np.argsort(corner - position, axis=1)
        within = np.take_along_axis(position - corner, order, axis=1)
        nodes = np.cumsum(np.c_[corner @ strides, strides[order]], axis=1)
        return nodes, -np.diff(within, prepend=1, append=0)


class _Outcomes(NamedTuple):
    """Of every action from some points, over the noise samples."""

    nodes: Array  # (points × actions, terms) of the episodes that go on
    weights: Array
    reward: Array  # (points, actions) of those that arrive; −∞ for a forbidden action


class _Episodes(NamedTuple):
    safe: Array
    cost: Array
    steps: Array
    states: Array  # all that were visited
    actions: Array  # the distinct ones that were taken


def typical_episode(problem: ContinuousProblem, actions: Array, noise: Array) -> Typical | None:
    """None if the pilot finds no safe episode that pays. `noise` is a few samples."""
    world, horizon = problem.world, problem.spec.horizon
    if problem.task or len(world.bounds) not in NODES:
        return None
    if problem.task:  # it would find the cheapest way to stay safe, and do nothing else
        return None
    low, high = world.bounds.T
    mesh, rng = _Mesh(low, high, NODES[len(low)]), np.random.default_rng(0)
    actions = _by_cost(problem, actions, rng)
    used, lam = _far_apart(actions), None
    best: Typical | None = None
    for _ in range(MOST_PASSES):
        found = _Pilot(problem, mesh, used, noise, lam).episodes(rng)
        if not len(found.actions):  # every episode is over at its start
            break
        paying, earlier = found.safe & (found.cost > 0), best
        if paying.any():
            stretch = 1.0 if world.ends_at_target else max(1.0, horizon / MOST_STEPS)
            means = found.cost[paying].mean() * stretch, found.steps[paying].mean() * stretch
            best = min(Typical(*map(float, means)), best or Typical(np.inf, 0))
            lam = SAFETY_FIRST * best.cost / stretch
        if earlier and best and best.cost > 0.7 * earlier.cost:
            break
        mesh, used = _narrowed(mesh, found.states), _nearest(actions, found.actions)
    return best


class _Pilot:
    """Maximises λ · safe − cost. Without a λ, safety comes first."""

    def __init__(
        self,
        problem: ContinuousProblem,
        mesh: _Mesh,
        actions: Array,
        noise: Array,
        lam: float | None,
    ) -> None:
        from scipy.sparse import csr_array

        self.problem, self.mesh, self.actions, self.noise = problem, mesh, actions, noise
        self.steps, points = min(problem.spec.horizon, MOST_STEPS), mesh.points()
        events = problem.event_at(points)
        x, free, kept = points[events == FREE], events == FREE, events != UNSAFE
        self.values = np.zeros((self.steps + 1, len(points)))
        self.lam = lam or 1.0
        if not free.any():
            return
        terminal, costs = problem.terminal_cost(points[kept]), self._costs(x, self.steps - 1)
        self.lam = lam or SAFETY_FIRST * (self.steps * costs.max() + terminal.max()) or 1.0
        safe = (events[kept] == TARGET) | problem.safe_at_end(points[kept])
        self.values[:, kept] = self.lam * safe - terminal

        nodes, weights, reward = self._outcomes(x)
        first = np.arange(len(nodes) + 1) * nodes.shape[1]
        kernel = csr_array((weights.ravel(), nodes.ravel(), first), (len(nodes), len(points)))
        few = slice(None, None, 1 + len(x) // 8)
        for k in reversed(range(self.steps)):
            if not np.allclose(self._costs(x[few], k), costs[few], atol=0):
                costs = self._costs(x, k)
            best = ((kernel @ self.values[k + 1]).reshape(costs.shape) + reward - costs).max(axis=1)
            self.values[k, free] = np.where(best > -np.inf, best, 0.0)

    def episodes(self, rng: np.random.Generator) -> _Episodes:
        problem = self.problem
        x, (cost, steps) = problem.starts(EPISODES, rng), np.zeros((2, EPISODES))
        events, states, taken = problem.event_at(x), [x.copy()], np.zeros(len(self.actions), bool)
        for k in range(self.steps):
            if not len(rows := np.flatnonzero(events == FREE)):
                break
            nodes, weights, reward = self._outcomes(x[rows])
            costs, ahead = (
                self._costs(x[rows], k),
                (self.values[k + 1, nodes] * weights).sum(axis=1),
            )
            best = (ahead.reshape(costs.shape) + reward - costs).argmax(axis=1)
            cost[rows] += costs[np.arange(len(rows)), best]
            steps[rows] += 1
            w = problem.noise(rng, len(rows))
            x[rows], events[rows] = problem.at(k).move(x[rows], self.actions[best], w)
            states.append(x[rows])
            taken[best] = True
        safe = (events == TARGET) | (events == FREE) & problem.safe_at_end(x)
        if safe.any():
            cost[safe] += problem.terminal_cost(x[safe])
        return _Episodes(safe, cost, steps, np.concatenate(states), self.actions[taken])

    def _pairs(self, x: Array) -> tuple[Array, Array]:
        return x.repeat(len(self.actions), axis=0), np.tile(self.actions, (len(x), 1))

    def _costs(self, x: Array, k: int) -> Array:
        return self.problem.cost(*self._pairs(x), k).reshape(len(x), -1)

    def _outcomes(self, x: Array) -> _Outcomes:
        pairs, draws = self._pairs(x), len(self.noise)
        w = np.tile(self.noise, (len(pairs[0]), 1))
        ends, events = self.problem.move(pairs[0].repeat(draws, 0), pairs[1].repeat(draws, 0), w)
        reward, arrived = np.zeros(len(ends)), events == TARGET
        if arrived.any():
            reward[arrived] = self.lam - self.problem.terminal_cost(ends[arrived])
        reward = np.where(self.problem.allowed(*pairs), reward.reshape(-1, draws).mean(1), -np.inf)
        nodes, weights = self.mesh.simplices(ends)
        weights *= (events == FREE)[:, None] / draws
        rows = len(reward), -1
        return _Outcomes(nodes.reshape(rows), weights.reshape(rows), reward.reshape(len(x), -1))


def _narrowed(mesh: _Mesh, states: Array) -> _Mesh:
    """Round the states, with a margin."""
    low, high = states.min(axis=0).clip(mesh.low, mesh.high), states.max(axis=0)
    margin = np.maximum((high - low) / 4, (mesh.high - mesh.low) / (mesh.nodes - 1))
    return _Mesh(
        np.maximum(low - margin, mesh.low), np.minimum(high + margin, mesh.high), mesh.nodes
    )


def _by_cost(problem: ContinuousProblem, actions: Array, rng: np.random.Generator) -> Array:
    """At most a few thousand of them, the cheapest at the start first."""
    cheapest = problem.cost(np.tile(problem.start, (len(actions), 1)), actions, 0).argmin()
    others = rng.permutation(len(actions))[:4096]
    return actions[np.r_[cheapest, others[others != cheapest]]]


def _distances(actions: Array, to: Array) -> Array:
    """From each action to the nearest of `to`, with every input's range as its unit."""
    return np.linalg.norm((actions[:, None] - to) / (np.ptp(actions, axis=0) + 1e-300), axis=2).min(
        1
    )


def _far_apart(actions: Array) -> Array:
    chosen, distance = [0], _distances(actions, actions[:1])
    while len(chosen) < ACTIONS and distance.any():
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, _distances(actions, actions[chosen[-1:]]))
    return actions[chosen]


def _nearest(actions: Array, taken: Array) -> Array:
    return actions[np.argsort(_distances(actions, taken), kind="stable")[:ACTIONS]]
