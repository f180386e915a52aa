"""Exploring episodes, and the replay memory of their steps."""

from typing import Any, NamedTuple

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.policy.batch import Batch
from jcc_dist.policy.network import Arrays, forward, inputs_of, observe
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.rl.fitting import action_size, random_states
from jcc_dist.rl.schedule import Phase

MEMORY = 150_000  # steps
FRESH_STEPS = 12_000  # for each block of updates, if all episodes ran to the horizon
WILD_ACTIONS = 1.5  # in a whole horizon, but for at most one step in ten


class Steps(NamedTuple):
    """Transitions, one in each column. None depends on λ, so each can be replayed with any."""

    x: Array
    action: Array
    following: Array
    k: Array
    spent: Array
    paid: Array  # with the terminal cost, if the episode ends here
    failed: Array
    failed_after: Array
    safe: Array
    done: Array


def explore(
    problem: ContinuousProblem,
    frame: Arrays,
    actor: Arrays,
    phase: Phase,
    rng: np.random.Generator,
) -> Array:
    """Run episodes with the actor's noise. Returns their steps as rows; see `unpack`."""
    horizon = problem.spec.horizon
    episodes = min(max(FRESH_STEPS // horizon, 64), 2048)
    anywhere = rng.random(episodes) < phase.random_starts
    usual = problem.starts(episodes, rng)
    starts = np.where(anywhere[:, None], random_states(problem, episodes, rng), usual)
    # A random start is the middle of an episode: some steps and some budget are gone.
    first = anywhere * (horizon * rng.random(episodes) ** 2).astype(int)
    run_on = bool(frame["sees_failure"]) and problem.spec.on_failure == "continue"
    batch = Batch(problem, starts, run_on)
    batch.cost += anywhere * rng.random(episodes) * phase.lam
    budgets = phase.shown(phase.draw(episodes, rng))
    found = []
    for k in range(horizon):
        rows = np.flatnonzero(~batch.done & (first <= k))
        if not len(rows):
            continue
        x, spent, failed = batch.x[rows].T, batch.cost[rows], batch.failed[rows]
        step = np.full(len(rows), k)
        seen = observe(frame, step, x, budgets[rows] - frame["spends"] * spent, failed)
        action = _noisy_action(actor, seen, rng)
        # A few actions from anywhere keep the critic informed about routes that the actor avoids.
        wild = rng.random(len(rows)) < min(WILD_ACTIONS / horizon, 0.1)
        action[:, wild] = rng.uniform(-1, 1, (len(action), wild.sum()))
        paid = batch.step(rows, inputs_of(frame, action).T, k, rng) + batch.terminal[rows]
        # Wild actions can be dear, and would leave the later steps with no budget to practise on.
        batch.cost[rows[wild]] = spent[wild]
        after = batch.failed[rows], batch.safe[rows], batch.done[rows]
        found.append(
            np.vstack(Steps(x, action, batch.x[rows].T, step, spent, paid, failed, *after))
        )
    return np.concatenate(found, axis=1).T.astype(np.float32, order="C")


def empty_memory(frame: Arrays) -> Array:
    """No rows, of the width that `explore` gives."""
    scalars = len(Steps._fields) - 3
    return np.empty((0, 2 * len(frame["state_low"]) + action_size(frame) + scalars), np.float32)


def remember(memory: Array, steps: Array) -> Array:
    """The newest rows of both."""
    return np.concatenate([steps, memory[: max(MEMORY - len(steps), 0)]])


def unpack(frame: Arrays, rows: Array) -> Steps:
    """Name the parts of some rows of the memory."""
    states, actions, columns = len(frame["state_low"]), action_size(frame), rows.T
    a, b, c = states, states + actions, 2 * states + actions
    return Steps(columns[:a], columns[a:b], columns[b:c], *columns[c:])


def log_spread(output: Any) -> Any:
    """The logarithm of the actor's standard deviation, kept smoothly between −5 and 1."""
    return 3 * output / (1 + abs(output)) - 2


def _noisy_action(actor: Arrays, seen: Array, rng: np.random.Generator) -> Array:
    mean, spread = np.split(forward(actor, seen), 2)
    return np.tanh(mean + np.exp(log_spread(spread)) * rng.standard_normal(mean.shape))
