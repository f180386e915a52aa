"""The *frame*: the constants that put a problem's states, inputs and costs on the networks' scale.

They are measured from the system before learning starts, and are stored with the policy.
"""

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.policy.network import Arrays, inputs_of
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.continuous.system import input_ranges
from jcc_dist.problem.specification import FREE
from jcc_dist.rl.fitting import least_squares
from jcc_dist.rl.forecast import action_size, forecast_features

WAVE_CYCLES = (1, 2, 4, 8)  # of the triangle waves that encode a state, across the world's bounds
SAMPLES = 4096  # random pairs of state and input, on which the system is measured


def frame_of(problem: ContinuousProblem, rng: np.random.Generator) -> dict[str, Array]:
    """The problem's frame, under the names that policy/network.py reads."""
    objective = problem.spec.objective
    bounds = problem.world.bounds
    low, high = input_ranges(problem.system)
    cycles = np.repeat(WAVE_CYCLES, 2).astype(float)  # each wave comes in two phases
    frame = {
        "state_low": bounds[:, 0],
        "state_span": bounds[:, 1] - bounds[:, 0],
        "state_periodic": problem.world.periodic.astype(float),
        "input_low": low,
        "input_high": high,
        "input_angles": np.array(problem.system.periodic_inputs, int),
        "wave_cycles": cycles,
        "wave_phases": np.tile([0.0, 0.25], len(WAVE_CYCLES)),
        "wave_heights": cycles**-0.25,
        "horizon": np.array(float(problem.spec.horizon)),
        "cost_scale": np.array(cost_scale(problem, rng)),
        # 1 if costs are taken from the budget that the networks see, and otherwise 0.
        "spends": np.array(float(objective.budgeted)),
        # After a failure there is something left to gain only if its cost counts.
        "sees_failure": np.array(float(objective.counts_failures)),
    }
    frame["forecast"] = _fit_forecast(problem, frame, rng)
    return frame


def cost_scale(problem: ContinuousProblem, rng: np.random.Generator) -> float:
    """About what a whole horizon of random inputs costs; 1 if nothing costs anything."""
    x, u = _random_pairs(problem, rng)
    if problem.defines("allowed"):
        allowed = problem.allowed(x, u)
        if allowed.any():
            x = x[allowed]
            u = u[allowed]
    stages = sum(np.abs(problem.cost(x, u, k)).mean() for k in range(problem.spec.horizon))
    return float(stages + np.abs(problem.terminal_cost(x)).mean()) or 1.0


def can_earn(problem: ContinuousProblem) -> bool:
    """Whether a sample of states and inputs shows a negative cost."""
    x, u = _random_pairs(problem, np.random.default_rng(0))
    stages = (problem.cost(x, u, k).min() for k in range(problem.spec.horizon))
    return bool(min(problem.terminal_cost(x).min(), *stages) < 0)


def random_states(problem: ContinuousProblem, n: int, rng: np.random.Generator) -> Array:
    """States that are uniform over the free space, (n, axes); the start if none is found."""
    low, high = problem.world.bounds.T
    x = rng.uniform(low, high, (4 * n, len(problem.start)))
    free = x[problem.world.still.event_at(x) == FREE]
    return np.resize(free if len(free) else problem.start, (n, x.shape[1]))


def _random_pairs(problem: ContinuousProblem, rng: np.random.Generator) -> tuple[Array, Array]:
    """Random states, (SAMPLES, axes), and inputs that are uniform over their ranges."""
    x = random_states(problem, SAMPLES, rng)
    low, high = input_ranges(problem.system)
    return x, rng.uniform(low, high, (SAMPLES, len(low)))


def _fit_forecast(problem: ContinuousProblem, frame: Arrays, rng: np.random.Generator) -> Array:
    """The weights of `forecast`, (axes + 1, features): for the move, and then the stage cost."""
    x = random_states(problem, SAMPLES, rng)
    action = rng.uniform(-1, 1, (action_size(frame), SAMPLES))
    u = inputs_of(frame, action).T
    moves = problem.step(x, u, problem.noise(rng, SAMPLES)) - x
    # `step` may wrap angles itself, so whole turns are taken off.
    span = frame["state_span"]
    moves -= frame["state_periodic"] * span * np.rint(moves / span)
    costs = np.mean([problem.cost(x, u, k) for k in range(problem.spec.horizon)], axis=0)
    return least_squares(forecast_features(frame, x.T, action), np.c_[moves, costs])
