"""A policy's exact probabilities and costs on the finite model, in float64.

The distribution of (state, cost so far) is pushed forward. Beside its mass go two moments, of
the true cost and of the rounded one, so budgets that are spent can share one last bin.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jcc_dist.abstraction.model import Choices, Kernel, Model
from jcc_dist.dp.sweep import SLACK, Sweep
from jcc_dist.jit import compiled
from jcc_dist.numeric import Array

MASS, COST, ROUNDED = range(3)


class Evaluation(NamedTuple):
    """For three sets of safe episodes: probability, E[cost · 1], and E[rounded cost · 1]."""

    below: Array  # those that cost less than λ
    within: Array  # those that cost at most λ
    safe: Array
    cost: float  # E[cost] over all episodes


def tolerance(model: Model, lam: float) -> float:
    """A cost this near λ counts as equal to it."""
    return SLACK * model.cost_step + 1e-14 * lam


def evaluate(model: Model, sweep: Sweep, column: int, policy: Callable[[int], Array]) -> Evaluation:
    """`policy(k)` is step k's actions, (states, columns); episodes start at `column`."""
    lam, step = sweep.axis[column], model.stride * model.cost_step
    most = model.largest_shift.sum() // model.stride
    spent = np.arange(int(min(lam / step + SLACK + 1, most)) + 1 if sweep.stride else 1)
    columns = np.maximum(column - spent * (model.stride // (sweep.stride or np.inf)), 0).astype(int)

    now, ended = np.zeros((model.states, len(spent), 3)), np.zeros((len(spent), 3))
    now[model.start, 0, MASS], paid, following = 1.0, 0.0, np.empty_like(now)
    for k, choices in enumerate(model.choices):
        following[:] = 0
        actions = policy(k)[:, columns].astype(np.int32, order="C")
        paid += _push(model.kernel, choices, actions, model.stride, step, now, following, ended)
        now, following = following, now

    paid += now[:, :, MASS].sum(1) @ model.terminal
    goal = np.flatnonzero(model.goal)
    terminal = np.r_[model.terminal[goal], 0.0][:, None]
    safe = np.concatenate([now[goal] * model.goal[goal, None, None], ended[None]])
    safe[:, :, COST:] += (safe[:, :, MASS] * terminal)[:, :, None]
    excess, near = spent * step + terminal - lam, tolerance(model, lam)
    return Evaluation(
        safe[excess < -near].sum(0), safe[excess <= near].sum(0), safe.sum((0, 1)), paid
    )


@compiled
def _push(
    stencils: Kernel,
    choices: Choices,
    actions: Array,
    stride: int,
    step: float,
    now: Array,
    following: Array,
    ended: Array,
) -> float:
    """One step forward; returns its expected cost."""
    bins, paid = now.shape[1], 0.0
    for s in range(len(now)):
        first, last = choices.first[s], choices.first[s + 1]
        for i in range(bins):
            mass, cost, rounded = now[s, i, MASS], now[s, i, COST], now[s, i, ROUNDED]
            if mass == 0:
                continue
            if first == last:
                for moment in range(3):
                    following[s, i, moment] += now[s, i, moment]
                continue
            pair, above = first, last
            while above - pair > 1:
                middle = (pair + above) // 2
                if choices.action[middle] > actions[s, i]:
                    above = middle
                else:
                    pair = middle
            if choices.action[pair] != actions[s, i]:
                raise ValueError("the policy takes an action that the model does not have")
            shift, stencil = choices.shift[pair] // stride, choices.stencil[pair]
            paid += mass * choices.cost[pair]
            cost, rounded = cost + mass * choices.cost[pair], rounded + mass * shift * step
            j, p = np.uint64(min(i + shift, bins - 1)), stencils.win[stencil]
            ended[j, MASS] += p * mass
            ended[j, COST] += p * cost
            ended[j, ROUNDED] += p * rounded
            begin, end = stencils.first[stencil], stencils.first[stencil + 1]
            for entry in range(np.uint64(begin), np.uint64(end)):
                to, p = np.uint64(s + stencils.offset[entry]), stencils.weight[entry]
                following[to, j, MASS] += p * mass
                following[to, j, COST] += p * cost
                following[to, j, ROUNDED] += p * rounded
    return paid
