"""Trying a system out, so that its faults and false claims show before anything long starts."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jcc_dist.errors import InputError
from jcc_dist.numeric import Array
from jcc_dist.problem.continuous import builtin, gaussian_claim
from jcc_dist.problem.continuous.calls import CheckedSystem
from jcc_dist.problem.continuous.differential import pace_of
from jcc_dist.problem.continuous.independence import with_independent_noise
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.continuous.system import (
    format_vector,
    input_ranges,
    is_continuous_in_time,
    short_array,
)
from jcc_dist.problem.specification import UNSAFE
from jcc_dist.result_warnings import warn

STATES = 2003  # a prime, so that no transposed answer has the right shape by chance
MAX_STEPS = 200  # that are tried, of a system that changes with the step
REPEATS = 512  # calls of `step` with the same arguments
GRID_PAIRS = 2**17  # of state and action, over all steps, on which a grid's claims are tested
# An adaptive ODE solver gives a row another answer alone than in a batch, within its tolerance.
# That is let pass up to these shares of the noise's deviation, or of a typical move.
SOLVER_SHARE_OF_NOISE = 0.05
SOLVER_SHARE_OF_MOVE = 0.002

log = logging.getLogger(__name__)


class Moves(NamedTuple):
    """A batch of calls of `step`: it takes the states x to `to`."""

    x: Array
    u: Array
    w: Array
    to: Array


def probed(problem: ContinuousProblem, on_grid: bool) -> ContinuousProblem:
    """The problem, once every method has been called all over the world and its claims tested.

    `on_grid` says that α is to hold on the grid alone, and not on the system.
    """
    rng = np.random.default_rng(0)
    # The tests check the built-in systems once and for all.
    users_own = type(problem.system).__module__ != builtin.__name__
    if is_continuous_in_time(problem.system):
        problem = _with_pace(problem)
    widths = set()
    rows_differ = False
    for at_step in _at_steps(problem):
        moves = _probe_methods(at_step, rng)
        if moves is None:
            continue
        widths.add(moves.w.shape[1])
        rows_differ |= _check_rows(at_step, moves)
        _check_claims(at_step, moves, rng)
        if users_own and at_step.k == 0:
            _check_repeats(at_step, moves)
    name = type(problem.system).__name__
    if len(widths) > 1:
        raise InputError(f"{name}.noise must return the same number of columns at every step.")
    if rows_differ:
        warn(
            log,
            "%s.step gives a state a slightly different answer alone than in a batch, as an "
            "adaptive ODE solver does. Results hold only to within that difference. Define "
            "derivative and period in place of step, and each row is integrated by itself.",
            name,
        )
    if users_own and problem.defines("noise") and problem.measured is None:
        problem = _with_checked_noise(problem, on_grid)
    return problem


def _with_pace(problem: ContinuousProblem) -> ContinuousProblem:
    """The problem with the integrator's pace that suits its first moves."""
    moves = next((moves for _, moves in trial_moves(problem)), None)
    if moves is None:
        return problem
    system = CheckedSystem(problem.system, problem.world.bounds)
    return replace(problem, pace=pace_of(system, moves.x, moves.u, moves.w))


def _with_checked_noise(problem: ContinuousProblem, on_grid: bool) -> ContinuousProblem:
    """The problem, once its own `noise` is known to be independent, and to be what it claims."""
    has_covariance = problem.system.covariance is not None
    if has_covariance and problem.model_noise.timed:
        raise InputError(
            f"{type(problem.system).__name__} sets covariance, which claims the same noise at "
            "every step, but its noise() takes the step. Remove one of the two."
        )
    steps = [each.k for each in _at_steps(problem)] if problem.model_noise.timed else [0]
    problem = with_independent_noise(problem, on_grid, steps)
    if has_covariance:
        gaussian_claim.check_sampled(problem)
    return problem


def trial_moves(problem: ContinuousProblem) -> Iterator[tuple[ContinuousProblem, Moves]]:
    """The problem at each step that is to be tried, with moves from all over its world."""
    rng = np.random.default_rng(0)
    for at_step in _at_steps(problem):
        moves = _probe_methods(at_step, rng)
        if moves is not None:
            yield at_step, moves


def probe_actions(problem: ContinuousProblem, actions: Array, points: Array) -> None:
    """Test `covariance` and `shift_invariant` under each of a grid's actions.

    Random inputs never hit a special value such as 0, but a grid's actions do. The states are the
    start, and as many of the grid's `points` as are quick to try.
    """
    if not (problem.gaussian or problem.shift_invariant):
        return
    rng = np.random.default_rng(0)
    steps = list(_at_steps(problem))
    count = max(4, GRID_PAIRS // (len(actions) * len(steps)))
    for at_step in steps:
        x = np.r_[problem.start[None], rng.permutation(points)[:count]]
        x = x[at_step.event_at(x) != UNSAFE]
        moves = _moves(at_step, x.repeat(len(actions), axis=0), np.tile(actions, (len(x), 1)), rng)
        if moves is not None:
            _check_claims(at_step, moves, rng)


def _at_steps(problem: ContinuousProblem) -> Iterator[ContinuousProblem]:
    """The problem at each step that is to be tried."""
    return map(problem.at, problem.spec.spaced_steps(MAX_STEPS if problem.timed else 1))


def _probe_methods(problem: ContinuousProblem, rng: np.random.Generator) -> Moves | None:
    """Call each method once. `ContinuousProblem` checks their answers."""
    x = np.r_[problem.start[None], _points_in(problem.world.bounds, rng)]
    # A model need not make sense where no episode ever acts.
    x = x[problem.event_at(x) != UNSAFE]
    if not len(x):
        return None
    actions = problem.listed_actions
    if actions is None:
        actions = _points_in(input_ranges(problem.system).T, rng)
    u = actions[rng.integers(len(actions), size=len(x))]
    problem.terminal_cost(x)
    moves = _moves(problem, x, u, rng)
    if moves is not None:
        problem.cost(moves.x, moves.u, problem.spec.horizon - 1)
    return moves


def _moves(
    problem: ContinuousProblem, x: Array, u: Array, rng: np.random.Generator
) -> Moves | None:
    """Step the pairs that are allowed, if there are any."""
    allowed = problem.allowed(x, u) if len(x) else np.zeros(0, bool)
    if not allowed.any():
        return None
    x = x[allowed]
    u = u[allowed]
    w = problem.noise(rng, len(x)).copy()
    return Moves(x, u, w, problem.step(x, u, w))


def _points_in(box: Array, rng: np.random.Generator) -> Array:
    """Points all over a box. Some lie on its faces, where models clip and saturate."""
    fractions = rng.uniform(-0.02, 1.02, (STATES - 1, len(box))).clip(0, 1)
    return np.minimum(box[:, 0] + fractions * (box[:, 1] - box[:, 0]), box[:, 1])


def _first_difference(problem: ContinuousProblem, a: Array, b: Array) -> int | None:
    """The first row in which two batches of states differ by more than rounding."""
    rounding = 1e-6 * np.ptp(problem.world.bounds, axis=1) + 1e-12 * abs(a)
    rows = np.flatnonzero((abs(problem.world.difference(a, b)) > rounding).any(axis=1))
    return int(rows[0]) if len(rows) else None


def _check_rows(problem: ContinuousProblem, moves: Moves) -> bool:
    """Refuse a `step` or `cost` that gives a row another answer alone than in a batch.

    A forgotten axis=1 does that, and so does noise that is drawn outside `noise`.
    Returns whether rows depend on their batch so slightly that it is let pass.
    """
    differs_slightly = False
    x, u, w, to = moves
    costs = problem.cost(x, u, 0)
    for row in range(0, len(x), len(x) // 4 + 1):
        one = slice(row, row + 1)
        alone = problem.step(x[one], u[one], w[one])
        differs = _first_difference(problem, alone, to[one]) is not None
        differs_slightly |= differs
        error = abs(problem.world.difference(alone, to[one]))
        if differs and (error > _solver_slack(problem, moves)).any():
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
    return differs_slightly


def _solver_slack(problem: ContinuousProblem, moves: Moves) -> Array:
    """For each axis, an error that is small beside the noise, or beside the moves themselves."""
    x, u, w, to = moves
    world = problem.world
    noise = world.difference(problem.step(x, u, w[::-1]), to).std(axis=0) / math.sqrt(2)
    move = np.abs(world.difference(to, x)).mean(axis=0)
    rounding = 1e-6 * np.ptp(world.bounds, axis=1)
    return np.max([SOLVER_SHARE_OF_NOISE * noise, SOLVER_SHARE_OF_MOVE * move, rounding], axis=0)


def _check_repeats(problem: ContinuousProblem, moves: Moves) -> None:
    """Refuse a `step` that gives other answers to the same arguments.

    A rare gust that it draws for itself would hit all episodes of a batch at once.
    """
    calls = math.ceil(REPEATS / max(1.0, problem.pace.substeps))  # each substep calls it too
    x, u, w, _ = (each[:4] for each in moves)
    answers = np.concatenate([problem.step(x, u, w) for _ in range(calls)])
    first = np.tile(answers[: len(x)], (calls, 1))
    if _first_difference(problem, answers, first) is not None:
        raise InputError(
            f"{type(problem.system).__name__}.step gives other answers to the same arguments. Draw "
            "random numbers only in noise(), and make what it remembers an axis of the state."
        )


def _check_claims(problem: ContinuousProblem, moves: Moves, rng: np.random.Generator) -> None:
    if problem.gaussian:
        _check_additive(problem, moves)
    if problem.shift_invariant:
        _check_shift(problem, moves, _points_in(problem.world.bounds, rng))


def _check_shift(problem: ContinuousProblem, moves: Moves, anywhere: Array) -> None:
    """Test `shift_invariant`: the same inputs and noise must move other states by as much."""
    other = np.resize(anywhere, moves.x.shape)
    allowed = problem.allowed(other, moves.u)
    if not allowed.any():
        return
    x, u, w, to = (each[allowed] for each in moves)
    other = other[allowed]
    move = problem.step(other, u, w) - other
    row = _first_difference(problem, x + move, to)
    if row is not None:
        raise InputError(
            f"{type(problem.system).__name__} claims to be shift_invariant, but with action "
            f"{_action(problem, u[row])} and the same noise it moves by "
            f"{short_array(to[row] - x[row])} from {_state(problem, x[row])} and by "
            f"{short_array(move[row])} from {_state(problem, other[row])}. "
            "Set shift_invariant = False."
        )


def _check_additive(problem: ContinuousProblem, moves: Moves) -> None:
    """Test the claim of `covariance`, that step(x, u, w) = step(x, u, 0) + w."""
    x, u, w, to = moves
    if w.shape != x.shape:
        fault = f"its noise has {w.shape[1]} columns and its state {x.shape[1]}"
    else:
        row = _first_difference(problem, problem.step(x, u, np.zeros_like(w)) + w, to)
        if row is None:
            return
        fault = f"that fails for state {_state(problem, x[row])}, action {_action(problem, u[row])}"
    raise InputError(
        f"{type(problem.system).__name__} sets covariance, which claims that step(x, u, w) is "
        f"step(x, u, 0) + w, but {fault}. Add w last, unscaled and unclipped, or remove "
        "covariance and define noise()."
    )


def _state(problem: ContinuousProblem, x: Array) -> str:
    known = problem.system.state_names
    state = format_vector(x, known) if len(known) else short_array(x)
    return f"{state} at step {problem.k}" if problem.timed else state


def _action(problem: ContinuousProblem, u: Array) -> str:
    known = problem.system.input_names
    return format_vector(u, known) if len(known) else short_array(u)
