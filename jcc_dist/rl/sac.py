"""Soft actor-critic, many updates to a jitted call.

The only reward of a chance constraint comes at the end, and is rare at first. So the critic
predicts a share p in [0, 1] by its logit, with a cross-entropy loss, and the actor climbs that
logit: a chance of 1 in 1,000 then gives as clear a slope as a chance of 1 in 2.

    safe-optimal   p = W(x, b) / worth(b), so that spending c discounts by worth(b − c) / worth(b)
    safest         p = P(safe)
    classic        p = P(safe), a second output is the cost to come C, and the actor climbs λp − C

Entropy is in the actor's loss only. In the critic's targets it would pay for not finishing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jcc_dist.numeric import Array
from jcc_dist.policy.network import Arrays, budget_features, forward, observe, state_features
from jcc_dist.rl.experience import Steps, log_spread, unpack
from jcc_dist.rl.fitting import action_features, action_size, forecast
from jcc_dist.rl.schedule import Phase

HIDDEN = 32
BATCH = 256
TARGET_RATE = 0.02
ACTOR_RATE = 1 / 3  # of the critic's, as in the paper
ROUNDING = 0.005  # of max(b, 0) at its corner, as a share of λ
FOCUS = 0.3  # the actor weighs a state by p to this power, to spend few units on lost ones
GAIN_SCALE = 15.0  # puts the classic gain on the scale of a logit, for one temperature
SMALL_COST = 0.01  # in cost scales: above it, errors in the cost to come count relatively
ADAM = optax.flatten(optax.scale_by_adam(b2=0.99))


class Networks(NamedTuple):
    """The weights, and Adam's running moments."""

    actor: Arrays
    critic: Arrays
    target: Arrays  # a slow copy of the critic
    actor_moments: Any
    critic_moments: Any


class Sample(NamedTuple):
    """The random part of one update."""

    rows: Array
    lam: Array
    shown: Array
    noise: Array


class Learner:
    """The updates for one problem."""

    def __init__(self, frame: Arrays, objective: str) -> None:
        self._frame, self._objective = frame, objective
        self._run: Callable[..., tuple[Networks, Array]] = jax.jit(self._scan)

    def initial(self, rng: np.random.Generator) -> Networks:
        frame, actions, zero = self._frame, action_size(self._frame), np.zeros(1)
        x = frame["state_low"][:, None]
        seen = observe(frame, zero, x, zero, zero)
        actor = _layers(len(seen), 2 * actions, rng)
        actor["bias2"][actions:] = 1.0  # explore widely at first
        signal, _ = self._critic_input(seen, x, zero, np.ones((actions, 1)), np)
        critic = _layers(len(signal), 2, rng)
        critic["bias2"][0] = -3.0  # hope has to come from episodes that were safe
        return Networks(actor, critic, critic, ADAM.init(actor), ADAM.init(critic))

    def improve(
        self, nets: Networks, memory: Array, phase: Phase, updates: int, rng: np.random.Generator
    ) -> tuple[Networks, float]:
        """The networks after some updates, and the critic's mean loss."""
        lam = phase.draw((updates, BATCH), rng)
        rows = memory.take(rng.integers(len(memory), size=(updates, BATCH)), axis=0)
        noise = rng.standard_normal((updates, action_size(self._frame), BATCH), np.float32)
        knobs = phase.temperature, phase.learning_rate, phase.number == 1
        nets, losses = self._run(nets, Sample(rows, lam, phase.shown(lam), noise), *knobs)
        return jax.device_get(nets), float(np.mean(np.asarray(losses)))

    def _scan(self, nets: Networks, samples: Sample, *knobs: Any) -> tuple[Networks, Any]:
        return jax.lax.scan(lambda now, sample: self._update(now, sample, *knobs), nets, samples)

    def _update(
        self, nets: Networks, sample: Sample, temperature: Any, rate: Any, only_safety: Any
    ) -> tuple[Networks, Any]:
        frame, steps = self._frame, unpack(self._frame, sample.rows)
        budget = sample.shown - frame["spends"] * steps.spent
        seen = observe(frame, steps.k, steps.x, budget, steps.failed, jnp)
        share, cost = self._targets(nets, steps, sample.lam, budget)

        def critic_loss(critic: Arrays) -> Any:
            logit, to_come = self._judge(critic, seen, steps.x, budget, steps.action)
            loss = optax.sigmoid_binary_cross_entropy(logit, share)
            if self._objective == "classic":
                loss += ((to_come - cost) / _size(to_come)) ** 2
            return loss.mean()

        def actor_loss(actor: Arrays) -> Any:
            mean, spread = jnp.split(forward(actor, seen, jnp), 2)
            action = jnp.tanh(mean + jnp.exp(log_spread(spread)) * sample.noise)
            entropy = (log_spread(spread) + jnp.log(1 + 1e-6 - action**2)).sum(axis=0)
            score, to_come = self._judge(nets.critic, seen, steps.x, budget, action)
            weight = jnp.exp(FOCUS * jax.lax.stop_gradient(jax.nn.log_sigmoid(score)))
            if self._objective == "classic":
                lam = sample.lam / frame["cost_scale"]
                gain = lam * jax.nn.sigmoid(score) * (1 - steps.failed) - to_come
                # Failing at once is cheap and easy to learn, so safety has to come first.
                score = jnp.where(only_safety, score, GAIN_SCALE * gain / (lam + _size(to_come)))
                weight = jnp.where(only_safety, weight, 1)
            return -(weight * (score + temperature * entropy)).mean()

        loss, slope = jax.value_and_grad(critic_loss)(nets.critic)
        critic, critic_moments = _descend(nets.critic, slope, nets.critic_moments, rate)
        slope = jax.grad(actor_loss)(nets.actor)
        actor, actor_moments = _descend(nets.actor, slope, nets.actor_moments, rate * ACTOR_RATE)
        target = optax.incremental_update(critic, nets.target, TARGET_RATE)
        return Networks(actor, critic, target, actor_moments, critic_moments), loss

    def _targets(self, nets: Networks, steps: Steps, lam: Any, budget: Any) -> tuple[Any, Any]:
        """The share and the cost to come, if the actor goes on without noise, as when deployed."""
        frame = self._frame
        budget = budget - frame["spends"] * steps.paid
        seen = observe(frame, steps.k + 1, steps.following, budget, steps.failed_after, jnp)
        action = jnp.tanh(forward(nets.actor, seen, jnp)[: action_size(frame)])
        logit, to_come = self._judge(nets.target, seen, steps.following, budget, action)
        share = jnp.where(steps.done + steps.failed_after > 0, steps.safe, jax.nn.sigmoid(logit))
        if self._objective == "safe-optimal":
            left, rounding = lam - steps.spent, ROUNDING * lam + 1e-6 * frame["cost_scale"]
            share *= _worth(left - steps.paid, rounding) / _worth(left, rounding)
        return share, steps.paid / frame["cost_scale"] + (1 - steps.done) * to_come

    def _judge(
        self, critic: Arrays, seen: Any, x: Any, budget: Any, action: Any
    ) -> tuple[Any, Any]:
        """The logit of p, and the cost to come in cost scales."""
        signal, price = self._critic_input(seen, x, budget, action, jnp)
        logit, later = forward(critic, signal, jnp)
        # The square resolves small costs finely and still reaches large ones.
        later *= SMALL_COST + 0.1 * jnp.abs(later)
        return logit, price / self._frame["cost_scale"] + later

    def _critic_input(
        self, seen: Any, x: Any, budget: Any, action: Any, xp: Any
    ) -> tuple[Any, Any]:
        """An action is judged by where it leads and what it leaves, so the critic gets a forecast.

        Returns the forecast cost as well.
        """
        frame = self._frame
        following, price = forecast(frame, x, action, xp)
        left = budget_features(frame, budget - frame["spends"] * price, xp)
        parts = [
            seen[: -len(left)],  # all but the budget, which comes last
            left,
            action_features(frame, action, xp),
            state_features(frame, following, xp),
        ]
        return xp.concatenate(parts), price


def _worth(budget: Any, rounding: Any) -> Any:
    """max(budget, 0) with a round corner: an episode over budget still prefers to end safe."""
    far = jnp.abs(budget) / 2 + jnp.sqrt(budget**2 / 4 + rounding**2)
    return jnp.where(budget > 0, far, rounding**2 / far)


def _size(cost: Any) -> Any:
    return jax.lax.stop_gradient(jnp.abs(cost)) + SMALL_COST


def _descend(layers: Arrays, slope: Arrays, moments: Any, rate: Any) -> tuple[Arrays, Any]:
    direction, moments = ADAM.update(slope, moments)
    return jax.tree.map(lambda value, step: value - rate * step, layers, direction), moments


def _layers(inputs: int, outputs: int, rng: np.random.Generator) -> dict[str, Array]:
    layers = {}
    for i, (rows, columns) in enumerate([(HIDDEN, inputs), (HIDDEN, HIDDEN), (outputs, HIDDEN)]):
        deviation = (0.1 if i == 2 else 1.0) / np.sqrt(columns)
        layers[f"weight{i}"] = rng.normal(0, deviation, (rows, columns)).astype(np.float32)
        layers[f"bias{i}"] = np.zeros((rows, 1), np.float32)
    return layers
