"""The default cost step: exact if the costs allow it, else a small share of what episodes pay.

A finer step rounds less, but it makes the budget axis longer, and a sweep's work grows with that.
"""

import contextlib
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jcc_dist.abstraction.choices import common_step
from jcc_dist.abstraction.defaults.moves import allowed_pairs, random_points
from jcc_dist.abstraction.defaults.pilot import TypicalEpisode, typical_episode
from jcc_dist.abstraction.grid import Grid
from jcc_dist.abstraction.kernels.noise import sample_noise
from jcc_dist.abstraction.settings import GridSettings
from jcc_dist.errors import InputError
from jcc_dist.messages import rounded_up
from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.specification import UNSAFE

# The costs of so many pairs, at so many steps, stand for all.
SAMPLED_PAIRS = 4096
SAMPLED_STEPS = 32
PILOT_DRAWS = 4  # of the noise: the pilot need only be right to a factor of two

# With so many cost steps in a typical stage, rounding changes its cost by at most 2.5 %.
STEPS_PER_STAGE = 20
# The limits on the cost steps in a typical episode, and so on the length of the budget axis.
MIN_EPISODE_STEPS = 160
MAX_EPISODE_STEPS = 4000
STEPS_IN_DEAREST_STAGE = 32  # if nothing is known of episodes
MAX_STEPS_IN_CHEAPEST_STAGE = 16  # of those that cost anything: more would add nothing
MAX_VALUES = 1e9  # over cells, steps and budgets (4 GB); the step is made coarser to stay below
FIRST_SWEEP_EPISODES = 6  # the first sweep's highest budget, in the costs of typical episodes


class CostStep(NamedTuple):
    step: float
    highest_budget: float = math.inf  # of the first sweep


class SampledCosts(NamedTuple):
    sizes: Array  # the distinct absolute stage costs other than 0, ascending
    earnings: float  # the most that an episode could earn: how far the baseline lies below 0


def choose_cost_step(
    problem: ContinuousProblem,
    settings: GridSettings,
    grid: Grid,
    actions: Array,
    lam: float | None,
) -> CostStep:
    """The default cost step. `lam` is the job's fixed λ, if it has one."""
    costs, earnings = sample_costs(problem, grid, actions)
    has_terminal_cost = problem.defines("terminal_cost")
    exact = exact_step(costs)
    if not has_terminal_cost:
        if not len(costs):
            return CostStep(1.0)
        # An exact step is taken at once if it is at least half the size of the usual one.
        if exact and costs.max() <= 2.001 * STEPS_IN_DEAREST_STAGE * exact:
            return CostStep(exact)
    if not problem.spec.objective.budgeted:
        return CostStep(_step_from_stage_costs(costs))

    typical = _pilot_episode(problem, settings, actions) or _guessed_episode(problem, grid, costs)
    if typical is None:
        return CostStep(_step_from_stage_costs(costs))
    if earnings:  # λ then says nothing of an episode's size, and the budgets begin far below it
        step = _step_from_episode(problem, grid, costs, typical, lam=None)
        longest = min(MAX_EPISODE_STEPS, _affordable_steps(problem, grid, typical.steps))
        step = max(step, (typical.cost + earnings) / (2 * longest))
    else:
        step = _step_from_episode(problem, grid, costs, typical, lam)
    if not (len(costs) and exact and exact >= step / 3):
        step = rounded_up(step)
    elif has_terminal_cost:
        # Terminal costs are not rounded, but only multiples of the step are swept as budgets.
        step = exact / math.ceil(exact / (2 * step))
    else:
        step = exact
    highest_budget = FIRST_SWEEP_EPISODES * max(typical.cost, MIN_EPISODE_STEPS * step)
    return CostStep(step, highest_budget + earnings)


def steps_in_episode(stages: float) -> float:
    """Into how many cost steps the cost of an episode with so many stages is cut."""
    return min(max(STEPS_PER_STAGE * stages, MIN_EPISODE_STEPS), MAX_EPISODE_STEPS)


def sample_costs(problem: ContinuousProblem, grid: Grid, actions: Array) -> SampledCosts:
    """What the costs of random cells, actions and steps show."""
    rng = np.random.default_rng(0)
    horizon = problem.spec.horizon
    x, u = allowed_pairs(problem, random_points(problem, grid, SAMPLED_PAIRS, rng), actions, rng)
    if not len(x):
        return SampledCosts(np.zeros(0), earnings=0.0)
    random_steps = rng.choice(horizon, min(SAMPLED_STEPS, horizon), replace=False)
    steps = {0, horizon - 1, *random_steps.tolist()}
    costs = np.array([problem.cost(x, u, k).copy() for k in steps])
    least = horizon * costs.min(axis=1, initial=0).mean() + problem.terminal_cost(x).min(initial=0)
    return SampledCosts(np.unique(np.abs(costs[costs != 0])), earnings=-float(least))


def exact_step(costs: Array) -> float | None:
    """The largest step that divides every cost. None if there is none, or it would be too fine."""
    return common_step(costs) if len(costs) <= MAX_EPISODE_STEPS else None


def _step_from_episode(
    problem: ContinuousProblem, grid: Grid, costs: Array, typical: TypicalEpisode, lam: float | None
) -> float:
    """A small share of a typical episode's cost, made coarser where a finer step cannot help."""
    horizon = problem.spec.horizon
    episode_cost = min(typical.cost, lam or math.inf)
    max_spent = horizon * costs.max(initial=0)
    # Only stage costs are rounded, so their number does not matter if they are a negligible part.
    stages = typical.steps if max_spent > episode_cost / 100 else 0
    step = episode_cost / min(steps_in_episode(stages), _affordable_steps(problem, grid, stages))
    if len(costs) and not problem.defines("terminal_cost"):
        step = max(step, costs.min() / MAX_STEPS_IN_CHEAPEST_STAGE)
    if lam:  # the budget axis is as long as λ, or as what can be spent
        step = max(step, min(lam, max_spent) / (4 * MAX_EPISODE_STEPS))
    return step


def _affordable_steps(problem: ContinuousProblem, grid: Grid, stages: float) -> float:
    """The most cost steps in an episode, if the budget axis is about two episodes long.

    However large the grid, a stage keeps two steps.
    """
    return max(
        MAX_VALUES / (2 * grid.cells * problem.spec.horizon),
        min(2 * stages, MAX_EPISODE_STEPS),
        MIN_EPISODE_STEPS / 2,
    )


def _step_from_stage_costs(costs: Array) -> float:
    """A step that resolves both the dearest stage and the median one, knowing no episode."""
    if not len(costs):
        return 1.0
    fine = min(costs.max() / STEPS_IN_DEAREST_STAGE, np.median(costs) / 4)
    exact = exact_step(costs) or 0.0
    if exact >= fine / 2:
        return exact
    return rounded_up(max(fine, costs.max() / MAX_EPISODE_STEPS))


def _pilot_episode(
    problem: ContinuousProblem, settings: GridSettings, actions: Array
) -> TypicalEpisode | None:
    """The typical episode of a quick, coarse solve, or None if that finds none."""
    noise, _ = sample_noise(problem, replace(settings, samples=PILOT_DRAWS), tails=False)
    with contextlib.suppress(InputError):  # the system may make sense at the cells' points alone
        return typical_episode(problem, actions, noise)
    return None


def _guessed_episode(problem: ContinuousProblem, grid: Grid, costs: Array) -> TypicalEpisode | None:
    """A guess without a pilot: cheap stages all the way, and a cheap place to end."""

    def cheap(values: Array) -> float:
        return float(np.quantile(values, 0.2)) if len(values) else 0.0

    x = random_points(problem, grid, SAMPLED_PAIRS, np.random.default_rng(0))
    x = x[problem.event_at(x) != UNSAFE]
    terminal = np.abs(problem.terminal_cost(x)) if len(x) else np.zeros(0)
    cost = problem.spec.horizon * cheap(costs) + cheap(terminal[terminal > 0])
    return TypicalEpisode(cost, steps=problem.spec.horizon) if cost else None
