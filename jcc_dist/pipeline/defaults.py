"""From a job's keys to settings with nothing left open, and how a run stores them."""

import logging
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jcc_dist.abstraction.actions import make_actions
from jcc_dist.abstraction.defaults.cost_step import choose_cost_step
from jcc_dist.abstraction.defaults.origin import choose_spread
from jcc_dist.abstraction.defaults.sizes import with_sizes
from jcc_dist.abstraction.grid import make_grid
from jcc_dist.abstraction.settings import GridSettings
from jcc_dist.guarantees import Demand, Guarantee, guarantee_for
from jcc_dist.job.job import Job, alpha_of, guarantee_name, lambda_of
from jcc_dist.job.schema import ActionRule
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.runs.bundle import code_digest

Chosen = Mapping[str, Any]  # the `grid` of run.json

# The probability of failure that a kernel's samples must be able to show, where there is no α.
RISK_IF_SAFEST = 0.01
RISK_AT_FIXED_LAMBDA = 0.1

log = logging.getLogger(__name__)


def make_guarantee(job: Job, demand: Demand | None = None) -> Guarantee:
    """The guarantee that the job states, or else its default, with the job's or another demand."""
    demand = demand or Demand(alpha_of(job), job.simulation.episodes, job.simulation.confidence)
    return guarantee_for(guarantee_name(job), demand, replays=job.simulation.replay is not None)


def grid_settings(job: Job) -> GridSettings:
    """The settings as the job states them, with None for what it leaves out."""
    keys = job.grid
    return GridSettings(
        cell=keys.cell,
        cost_step=keys.cost_step,
        action_rule=keys.actions if isinstance(keys.actions, ActionRule) else None,
        samples=keys.samples,
        seed=keys.seed,
        risk=_risk(job),
        code=code_digest(job),
        cost_step_stated=keys.cost_step is not None,
    )


def resolved_settings(job: Job, problem: ContinuousProblem, chosen: Chosen | None) -> GridSettings:
    """The settings with every default chosen, or as an earlier attempt has `chosen` them."""
    settings = grid_settings(job)
    if chosen is not None:
        return _restored(settings, chosen)
    settings = with_sizes(problem, settings)
    grid = make_grid(problem.world, settings.cell)
    actions = make_actions(problem, settings)
    if settings.cost_step is None:
        step, budget = choose_cost_step(problem, settings, grid, actions, job.problem.lam)
        settings = replace(settings, cost_step=step, highest_budget=budget)
    origin = job.grid.origin
    if origin == "auto" and make_guarantee(job).plain_grid:
        origin = "point"
    spread = choose_spread(problem, grid, actions, origin)
    return replace(settings, spread=tuple(spread.tolist()))


def chosen_of(settings: GridSettings) -> Chosen:
    """The settings as a run stores them."""
    rule = settings.action_rule
    return {
        "cell": settings.cell,
        "actions": rule and rule.model_dump(exclude_none=True),
        "origin": "cell" if any(settings.spread) else "point",
        "spread": list(settings.spread),
        **({"margin": settings.margin} if settings.margin else {}),
        "cost_step": settings.cost_step,
        "highest_budget": None if settings.highest_budget == math.inf else settings.highest_budget,
    }


def announce(job: Job, settings: GridSettings) -> None:
    """Say which cells and actions were chosen, as the job file would state them."""
    keys = []
    if job.grid.cell is None:
        sizes = ", ".join(f"{size:.6g}" for size in np.ravel(settings.cell or []))
        keys.append(f"cell = [{sizes}]")
    rule = settings.action_rule
    if job.grid.actions is None and rule and rule.count != []:
        values = f"count = {rule.count}" if rule.count else f"random = {rule.random}"
        keys.append(f"actions = {{ {values} }}")
    if keys:
        log.info("Chose the grid: %s.", ", ".join(keys))


def _risk(job: Job) -> float:
    alpha = alpha_of(job)
    if alpha is not None:
        return 1 - alpha
    return RISK_IF_SAFEST if lambda_of(job) is None else RISK_AT_FIXED_LAMBDA


def _restored(settings: GridSettings, chosen: Chosen) -> GridSettings:
    if not chosen:  # a run of format 1: moves start at a point, and the cost step has its old rule
        return settings
    return replace(
        settings,
        cell=chosen["cell"],
        action_rule=chosen["actions"] and ActionRule(**chosen["actions"]),
        spread=tuple(chosen["spread"]),
        margin=chosen.get("margin", 0),
        cost_step=chosen["cost_step"],
        highest_budget=chosen["highest_budget"] or math.inf,
    )
