"""Estimates what a good episode pays, to within a factor of about two.

The pilot solves without a budget axis, on a small mesh with interpolated values, and simulates a
few episodes that look one step ahead. It then narrows the mesh and the actions to where those
went, so wide bounds do not blur it. Its size does not depend on the job's grid. It plans with the
dynamics and the world of step 0, and knows no tasks.

It cannot use the solver, because a finite model needs the cost step that this helps to choose.
"""

from typing import NamedTuple

import numpy as np

from jcc_dist.abstraction.costs import all_pairs
from jcc_dist.abstraction.defaults.mesh import Mesh
from jcc_dist.numeric import Array
from jcc_dist.problem import rules
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.monitor import WON
from jcc_dist.problem.specification import FREE, TARGET, UNSAFE

# These sizes keep the pilot quick beside the solve itself: the mesh has a few thousand nodes.
NODES_PER_AXIS = {1: 129, 2: 25, 3: 11, 4: 5, 5: 5, 6: 3}  # by the number of axes
MAX_ACTIONS = 40  # in one pass
MAX_CANDIDATE_ACTIONS = 4096  # from which those are chosen
EPISODES = 24
MAX_STEPS = 300
MAX_PASSES = 4
LAMBDA_IN_EPISODE_COSTS = 30  # so high that safety comes first
CONVERGED = 0.7  # a pass that leaves more than this share of the cost is the last


class TypicalEpisode(NamedTuple):
    """Means over the safe episodes that pay or earn anything."""

    cost: float  # with earnings counted like costs, since both are rounded
    steps: float


class _Lookahead(NamedTuple):
    """One step of every action from some points, averaged over the noise samples.

    A pair's expected next value is `reward` plus the sum of `weights` times the values at `nodes`.
    """

    nodes: Array  # (points × actions, terms) round the moves that go on
    weights: Array  # (points × actions, terms)
    reward: Array  # (points, actions) of the moves that arrive; −∞ for a forbidden action


class _Rollouts(NamedTuple):
    """The episodes that one pass has simulated."""

    safe: Array  # (episodes,)
    cost: Array  # (episodes,) the sum of the absolute costs
    steps: Array  # (episodes,)
    states: Array  # (visits, axes) all that were visited
    actions: Array  # (actions, inputs) the distinct ones that were taken


def typical_episode(
    problem: ContinuousProblem, actions: Array, noise: Array
) -> TypicalEpisode | None:
    """The cheapest result of a few passes, or None if no safe episode pays anything.

    `noise` is a few samples of equal weight, as (samples, noise dimensions).
    """
    world = problem.world
    # With a task, the pilot would find the cheapest way to stay safe, and do nothing else.
    if problem.task or len(world.bounds) not in NODES_PER_AXIS:
        return None
    # Episodes that run to the horizon are simulated only in part, and scaled up.
    stretch = 1.0 if world.ends_at_target else max(1.0, problem.spec.horizon / MAX_STEPS)
    rng = np.random.default_rng(0)
    low, high = world.bounds.T
    mesh = Mesh(low, high, NODES_PER_AXIS[len(low)])
    candidates = _candidate_actions(problem, actions, rng)
    active_actions = _far_apart(candidates)
    lam = None
    best: TypicalEpisode | None = None
    for _ in range(MAX_PASSES):
        episodes = _Pilot(problem, mesh, active_actions, noise, lam).simulate(rng)
        if not len(episodes.actions):  # every episode is over at its start
            break
        previous = best
        has_cost = episodes.safe & (episodes.cost > 0)
        if has_cost.any():
            latest = TypicalEpisode(
                cost=float(episodes.cost[has_cost].mean() * stretch),
                steps=float(episodes.steps[has_cost].mean() * stretch),
            )
            best = latest if best is None else min(latest, best)
            lam = LAMBDA_IN_EPISODE_COSTS * best.cost / stretch
        if previous and best and best.cost > CONVERGED * previous.cost:
            break
        mesh = mesh.narrowed(episodes.states)
        active_actions = _nearest(candidates, episodes.actions)
    return best


class _Pilot:
    """One pass. It maximises E[λ · safe − cost] by dynamic programming on the mesh.

    `values` is (steps + 1, nodes). Without a λ, it takes one that is far above any episode's cost.
    """

    def __init__(
        self,
        problem: ContinuousProblem,
        mesh: Mesh,
        actions: Array,
        noise: Array,
        lam: float | None,
    ) -> None:
        self.problem = problem
        self.mesh = mesh
        self.actions = actions
        self.noise = noise
        self.steps = min(problem.spec.horizon, MAX_STEPS)
        self.lam = lam or 1.0
        points = mesh.points()
        self.values = np.zeros((self.steps + 1, len(points)))
        events = problem.event_at(points)
        free = events == FREE
        if not free.any():
            return

        unfailed = events != UNSAFE
        terminal = problem.terminal_cost(points[unfailed])
        last_costs = self._costs(points[free], self.steps - 1)
        if not lam:
            dearest_episode = self.steps * abs(last_costs).max() + abs(terminal).max()
            self.lam = LAMBDA_IN_EPISODE_COSTS * dearest_episode or 1.0
        safe = self._ends_safely(points[unfailed], events[unfailed])
        self.values[:, unfailed] = np.where(safe, self.lam, 0.0) - terminal
        self._sweep(points[free], free, last_costs)

    def simulate(self, rng: np.random.Generator) -> _Rollouts:
        """Run episodes that take, at each step, the action with the best value one step ahead."""
        problem = self.problem
        x = problem.starts(EPISODES, rng)
        events = problem.event_at(x)
        cost = np.zeros(EPISODES)
        steps = np.zeros(EPISODES)
        visited = [x.copy()]
        taken = np.zeros(len(self.actions), bool)
        for k in range(self.steps):
            running = np.flatnonzero(events == FREE)
            if not len(running):
                break
            nodes, weights, reward = self._look_ahead(x[running])
            costs = self._costs(x[running], k)
            expected = (self.values[k + 1, nodes] * weights).sum(axis=1).reshape(costs.shape)
            best = (expected + reward - costs).argmax(axis=1)
            cost[running] += abs(costs[np.arange(len(running)), best])
            steps[running] += 1
            w = problem.at(k).noise(rng, len(running))
            x[running], events[running] = problem.at(k).move(x[running], self.actions[best], w)
            visited.append(x[running])
            taken[best] = True
        safe = self._ends_safely(x, events)
        if safe.any():
            cost[safe] += abs(problem.terminal_cost(x[safe]))
        return _Rollouts(safe, cost, steps, np.concatenate(visited), self.actions[taken])

    def _sweep(self, x: Array, free: Array, costs: Array) -> None:
        """Fill in the values of the `free` nodes, which lie at x. `costs` are the last step's."""
        from scipy.sparse import csr_array  # slow to import, and most jobs need no pilot

        nodes, weights, reward = self._look_ahead(x)
        first = np.arange(len(nodes) + 1) * nodes.shape[1]
        kernel = csr_array((weights.ravel(), nodes.ravel(), first), shape=(len(nodes), len(free)))
        few = slice(None, None, 1 + len(x) // 8)  # for an estimate, these show if the costs change
        for k in reversed(range(self.steps)):
            if not np.allclose(self._costs(x[few], k), costs[few], atol=0):
                costs = self._costs(x, k)
            expected = (kernel @ self.values[k + 1]).reshape(costs.shape)
            best = (expected + reward - costs).max(axis=1)
            self.values[k, free] = np.where(best > -np.inf, best, 0.0)

    def _ends_safely(self, x: Array, events: Array) -> Array:
        """Whether an episode meets the goal if its last state is x, where it met these events."""
        running = np.zeros(len(x), np.int64)
        progress = rules.advance(None, running, events, letters=0)
        return rules.conclude(None, progress, self.problem.safe_at_end(x)) == WON

    def _costs(self, x: Array, k: int) -> Array:
        """The stage costs at step k, as (points, actions)."""
        states, inputs = all_pairs(x, self.actions)
        return self.problem.cost(states, inputs, k).reshape(len(x), -1)

    def _look_ahead(self, x: Array) -> _Lookahead:
        problem = self.problem
        states, inputs = all_pairs(x, self.actions)
        pairs = len(states)
        draws = len(self.noise)
        w = np.tile(self.noise, (pairs, 1))
        ends, events = problem.move(states.repeat(draws, axis=0), inputs.repeat(draws, axis=0), w)

        arrived = events == TARGET
        rewards = np.zeros(len(ends))
        if arrived.any():
            rewards[arrived] = self.lam - problem.terminal_cost(ends[arrived])
        mean_reward = rewards.reshape(pairs, draws).mean(axis=1)
        reward = np.where(problem.allowed(states, inputs), mean_reward, -np.inf)

        nodes, weights = self.mesh.simplices(ends)
        weights *= np.where(events == FREE, 1 / draws, 0.0)[:, None]
        return _Lookahead(
            nodes=nodes.reshape(pairs, -1),
            weights=weights.reshape(pairs, -1),
            reward=reward.reshape(len(x), -1),
        )


def _candidate_actions(
    problem: ContinuousProblem, actions: Array, rng: np.random.Generator
) -> Array:
    """The action that is cheapest at the start, and then a random sample of the others."""
    cheapest = problem.cost(np.tile(problem.start, (len(actions), 1)), actions, 0).argmin()
    others = rng.permutation(len(actions))[:MAX_CANDIDATE_ACTIONS]
    return actions[np.r_[cheapest, others[others != cheapest]]]


def _distances(actions: Array, to: Array) -> Array:
    """The distance from each action to the nearest of `to`, with each input's range as its unit."""
    ranges = np.ptp(actions, axis=0) + 1e-300  # an input may have only one value
    return np.linalg.norm((actions[:, None] - to) / ranges, axis=2).min(axis=1)


def _far_apart(actions: Array) -> Array:
    """Up to `MAX_ACTIONS` of them: the first, and then each time the farthest from those chosen."""
    chosen = [0]
    distance = _distances(actions, actions[:1])
    while len(chosen) < MAX_ACTIONS and distance.any():
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, _distances(actions, actions[chosen[-1:]]))
    return actions[chosen]


def _nearest(actions: Array, taken: Array) -> Array:
    """The `MAX_ACTIONS` of them that are nearest to those taken."""
    return actions[np.argsort(_distances(actions, taken), kind="stable")[:MAX_ACTIONS]]
