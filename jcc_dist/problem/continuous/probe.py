"""Trying a system once, so that its faults and false claims show before anything long starts."""

import inspect
from typing import Any

import numpy as np

from jcc_dist.errors import InputError
from jcc_dist.messages import shown
from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.matrices import names, not_negative, ranges, semidefinite
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.continuous.system import System, input_ranges, spelled
from jcc_dist.problem.specification import UNSAFE

_STATES = 2003  # a prime, so that no transposed answer has the right shape by chance
_DRAWS = 20_000
_STEPS = 200  # at most, of a system that changes with the step


def check_declarations(system: System, axes: int) -> None:
    """The attributes of a system whose states have so many axes."""
    name = type(system).__name__
    inputs = ranges(f"{name}.inputs", system.inputs)
    _check_indices(f"{name}.periodic_inputs", system.periodic_inputs, len(inputs))
    _check_indices(f"{name}.periodic_states", system.periodic_states, axes)
    names(f"{name}.state_names", system.state_names, axes)
    names(f"{name}.input_names", system.input_names, len(inputs))
    if not isinstance(system.shift_invariant, bool | np.bool_):
        raise InputError(f"{name}.shift_invariant must be True or False.")
    if "k" in (
        inspect.getfullargspec(system.step).kwonlyargs if inspect.ismethod(system.step) else ()
    ):
        raise InputError(f"{name}.step must take k as its fourth argument: step(self, x, u, w, k).")
    for constant in ("lipschitz", "density_lipschitz"):
        if getattr(system, constant) is not None:
            not_negative(f"{name}.{constant}", getattr(system, constant))
    if system.covariance is not None:
        semidefinite(f"{name}.covariance", system.covariance, axes)


def probe(problem: ContinuousProblem) -> None:
    """Call every method on states from all over the world, and test what the system claims."""
    rng, last = np.random.default_rng(0), problem.spec.horizon - 1
    for k in np.unique(np.linspace(0, last, _STEPS if problem.timed else 1).round()):
        _probe_step(problem.at(int(k)), rng)


def _probe_step(problem: ContinuousProblem, rng: np.random.Generator) -> None:
    x = np.r_[problem.start[None], _spread(problem.world.bounds, rng)]
    # A model need not make sense where no episode ever acts.
    x = x[problem.event_at(x) != UNSAFE]
    if not len(x):
        return
    if (actions := problem.listed_actions) is None:
        actions = _spread(input_ranges(problem.system).T, rng)
    u = actions[rng.integers(len(actions), size=len(x))]
    problem.terminal_cost(x)
    allowed = problem.allowed(x, u)
    x, u = x[allowed], u[allowed]
    if not len(x):
        return
    w = problem.noise(rng, len(x))
    to = problem.step(x, u, w)
    problem.cost(x, u, problem.spec.horizon - 1)
    _check_rows(problem, x, u, w, to)
    if problem.system.covariance is not None:
        _check_additive(problem, x, u, w, to)
        if not problem.k:
            _check_gaussian(problem, rng)
    if problem.system.shift_invariant:
        _check_shift(problem, x, u, w, to, _spread(problem.world.bounds, rng))


def _check_indices(name: str, indices: Any, count: int) -> None:
    valid = isinstance(indices, list | tuple | range | np.ndarray) and all(
        isinstance(i, int | np.integer) and not isinstance(i, bool) and 0 <= i < count
        for i in indices
    )
    if not valid and not count:
        raise InputError(f"{name} is set, but there are no inputs. Remove it, or set inputs.")
    if not valid:
        raise InputError(
            f"{name} must list positions from 0 to {count - 1}, like [0], not {shown(indices)}."
        )


def _spread(box: Array, rng: np.random.Generator) -> Array:
    """Points all over a box. Some lie on its faces, where models clip and saturate."""
    fractions = rng.uniform(-0.02, 1.02, (_STATES - 1, len(box))).clip(0, 1)
    return np.minimum(box[:, 0] + fractions * (box[:, 1] - box[:, 0]), box[:, 1])


def _differing(problem: ContinuousProblem, a: Array, b: Array) -> int | None:
    """The first row in which two batches of states differ by more than rounding."""
    world = problem.world
    width = world.bounds[:, 1] - world.bounds[:, 0]
    gap = np.where(world.periodic, (a - b + width / 2) % width - width / 2, a - b)
    rows = np.flatnonzero((abs(gap) > 1e-6 * width + 1e-12 * abs(a)).any(axis=1))
    return int(rows[0]) if len(rows) else None


def _check_rows(problem: ContinuousProblem, x: Array, u: Array, w: Array, to: Array) -> None:
    """A forgotten axis=1, or noise drawn in secret, gives wrong answers of the right shape."""
    costs = problem.cost(x, u, 0)
    for row in range(0, len(x), len(x) // 4 + 1):
        one = slice(row, row + 1)
        if _differing(problem, problem.step(x[one], u[one], w[one]), to[one]) is not None:
            method = "step"
        elif abs(problem.cost(x[one], u[one], 0)[0] - costs[row]) > 1e-5 * abs(costs).max():
            method = "cost"
        else:
            continue
        raise InputError(
            f"{type(problem.system).__name__}.{method} gives state {_state(problem, x[row])} "
            "another answer alone than in a batch. Treat each row by itself (sums and norms need "
            "axis=1), and draw random numbers only in noise()."
        )


def _check_shift(
    problem: ContinuousProblem, x: Array, u: Array, w: Array, to: Array, anywhere: Array
) -> None:
    other = np.resize(anywhere, x.shape)
    both = problem.allowed(other, u)
    if not both.any():
        return
    x, u, w, to, other = x[both], u[both], w[both], to[both], other[both]
    move = problem.step(other, u, w) - other
    if (row := _differing(problem, x + move, to)) is not None:
        raise InputError(
            f"{type(problem.system).__name__} claims to be shift_invariant, but with action "
            f"{_action(problem, u[row])} and the same noise it moves by "
            f"{_short(to[row] - x[row])} from {_state(problem, x[row])} and by {_short(move[row])} "
            f"from {_state(problem, other[row])}. Set shift_invariant = False."
        )


def _check_additive(problem: ContinuousProblem, x: Array, u: Array, w: Array, to: Array) -> None:
    if w.shape != x.shape:
        fault = f"its noise has {w.shape[1]} columns and its state {x.shape[1]}"
    elif (row := _differing(problem, problem.step(x, u, np.zeros_like(w)) + w, to)) is not None:
        fault = f"that fails for state {_state(problem, x[row])}, action {_action(problem, u[row])}"
    else:
        return
    raise InputError(
        f"{type(problem.system).__name__} sets covariance, which claims that step(x, u, w) is "
        f"step(x, u, 0) + w, but {fault}. Add w last, unscaled and unclipped, or remove "
        "covariance and define noise()."
    )


def _check_gaussian(problem: ContinuousProblem, rng: np.random.Generator) -> None:
    """Each test allows six standard errors or more, so that a true claim passes."""
    if not problem.defines("noise"):
        return
    w, claimed = problem.noise(rng, _DRAWS), problem.covariance
    deviation, error = np.sqrt(np.diag(claimed)), 6 / np.sqrt(_DRAWS)
    z = w[:, deviation > 0] / deviation[deviation > 0]
    moments = w.T @ w / _DRAWS
    if (abs(w.mean(axis=0)) > error * deviation).any():
        fault = f"has mean {_short(w.mean(axis=0))}"
    elif (abs(moments - claimed) > 1.5 * error * np.outer(deviation, deviation)).any():
        fault = f"has covariance {_short(moments)}"
    elif any((abs((z**k).mean(0) - m) > s * error).any() for k, m, s in ((3, 0, 4), (4, 3, 10))):
        fault = "is not Gaussian"
    else:
        return
    raise InputError(
        f"{type(problem.system).__name__} sets covariance = {_short(claimed)}, which claims "
        f"Gaussian noise of mean 0 with those variances, but its noise() {fault}. Remove one "
        "of the two."
    )


def _state(problem: ContinuousProblem, x: Array) -> str:
    known = problem.system.state_names
    return (
        spelled(x, known) if len(known) else _short(x)
    ) + f" at step {problem.k}" * problem.timed


def _action(problem: ContinuousProblem, u: Array) -> str:
    known = problem.system.input_names
    return spelled(u, known) if len(known) else _short(u)


def _short(values: Array) -> str:
    text = np.array2string(values, separator=", ", formatter={"all": "{:.4g}".format})
    return text.replace("\n", "")
