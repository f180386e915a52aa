"""What is measured from the system rather than learned: scales, and two least-squares models."""

from typing import Any

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.policy.network import Arrays, cost_features, inputs_of
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.continuous.system import input_ranges
from jcc_dist.problem.specification import FREE

WAVE_CYCLES = (1, 2, 4, 8)  # across the world's bounds, on each axis
PROBES = 4096
COST_BENDS = 128


def frame_of(problem: ContinuousProblem, rng: np.random.Generator) -> dict[str, Array]:
    """The constants that put states, inputs and costs on the networks' scale."""
    settings, bounds = problem.spec, problem.world.bounds
    low, high = input_ranges(problem.system)
    cycles = np.repeat(WAVE_CYCLES, 2).astype(float)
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
        "horizon": np.array(float(settings.horizon)),
        "cost_scale": np.array(cost_scale(problem, rng)),
        "spends": np.array(float(settings.objective == "safe-optimal")),
        # After a failure only the classic objective has anything left to gain.
        "sees_failure": np.array(float(settings.objective == "classic")),
    }
    x = random_states(problem, PROBES, rng)
    action = rng.uniform(-1, 1, (action_size(frame), PROBES))
    u = inputs_of(frame, action).T
    moves, span = problem.step(x, u, problem.noise(rng, PROBES)) - x, frame["state_span"]
    moves -= problem.world.periodic * span * np.rint(moves / span)  # `step` may wrap angles itself
    costs = np.mean([problem.cost(x, u, k) for k in range(settings.horizon)], axis=0)
    frame["forecast"] = _least_squares(_forecast_features(frame, x.T, action), np.c_[moves, costs])
    return frame


def cost_scale(problem: ContinuousProblem, rng: np.random.Generator) -> float:
    """About what a whole horizon of random inputs costs; 1 if nothing costs anything."""
    x = random_states(problem, PROBES, rng)
    low, high = input_ranges(problem.system)
    u = rng.uniform(low, high, (PROBES, len(low)))
    if problem.defines("allowed") and (allowed := problem.allowed(x, u)).any():
        x, u = x[allowed], u[allowed]
    stages = sum(np.abs(problem.cost(x, u, k)).mean() for k in range(problem.spec.horizon))
    return float(stages + np.abs(problem.terminal_cost(x)).mean()) or 1.0


def action_size(frame: Arrays) -> int:
    """One row for each input, and a second for each angle."""
    return len(frame["input_low"]) + len(frame["input_angles"])


def random_states(problem: ContinuousProblem, n: int, rng: np.random.Generator) -> Array:
    """States spread evenly over the free space, or the start where none was hit."""
    low, high = problem.world.bounds.T
    x = rng.uniform(low, high, (4 * n, len(problem.start)))
    free = x[problem.world.still.event_at(x) == FREE]
    return np.resize(free if len(free) else problem.start, (n, x.shape[1]))


def action_features(frame: Arrays, action: Any, xp: Any = np) -> Any:
    """Plain inputs, the cosine and sine of each angle, and the products of the two kinds."""
    count, angles = len(frame["input_low"]), frame["input_angles"].tolist()
    plain = [action[i] for i in range(count) if i not in angles]
    circle = []
    for second, first in enumerate(angles, count):
        length = xp.sqrt(action[first] ** 2 + action[second] ** 2 + 1e-8)
        circle += [action[first] / length, action[second] / length]
    return xp.stack(plain + circle + [p * c for p in plain for c in circle])


def forecast(frame: Arrays, x: Any, action: Any, xp: Any = np) -> tuple[Any, Any]:
    """A rough next state and stage cost. They are only hints, which the critic can correct."""
    fitted = frame["forecast"] @ _forecast_features(frame, x, action, xp)
    return x + fitted[:-1], fitted[-1]


def _forecast_features(frame: Arrays, x: Any, action: Any, xp: Any = np) -> Any:
    position = (x - frame["state_low"][:, None]) / frame["state_span"][:, None]
    terms = xp.concatenate([position, action_features(frame, action, xp)])
    return xp.concatenate([xp.ones_like(x[:1]), terms, terms * terms])


def fit_cost(
    problem: ContinuousProblem, x: Array, u: Array, rng: np.random.Generator
) -> dict[str, Array]:
    """The arrays with which a `NetworkPolicy` estimates stage costs near these rows."""
    z = np.c_[x, u].T
    spread = z.std(axis=1, keepdims=True)
    # The terms of a cost mostly depend on one or two coordinates, and so does each bend.
    first, second = np.eye(len(z))[rng.integers(len(z), size=(2, COST_BENDS))]
    slants = rng.standard_normal((COST_BENDS, 1)) * (rng.random((COST_BENDS, 1)) < 0.5)
    head = {
        "cost_center": z.mean(axis=1, keepdims=True),
        "cost_spread": np.where(spread > 1e-9, spread, 1.0),
        "cost_directions": first + slants * second,
        "cost_offsets": rng.standard_normal((COST_BENDS, 1)),
    }
    costs = np.stack([problem.cost(x, u, k) for k in range(problem.spec.horizon)], axis=1)
    return head | {"cost_weights": _least_squares(cost_features(head, x.T, u.T), costs)}


def _least_squares(features: Array, targets: Array) -> Array:
    """Weights (targets, features) for columns of features and rows of targets."""
    return np.linalg.lstsq(features.T, targets, rcond=1e-6)[0].T
