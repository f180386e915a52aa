"""From a job's [grid] to settings with nothing left open, and how a run stores them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from jcc_dist.abstraction.actions import make_actions
from jcc_dist.abstraction.defaults.origin import choose_spread
from jcc_dist.abstraction.grid import make_grid
from jcc_dist.abstraction.settings import GridSettings
from jcc_dist.job.job import Job, alpha_of
from jcc_dist.job.schema import ActionRule
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.runs.bundle import own_code

Chosen = Mapping[str, Any]  # the `grid` of run.json


def grid_settings(job: Job) -> GridSettings:
    """As the job states them."""
    keys, alpha = job.grid, alpha_of(job)
    rule = keys.actions if isinstance(keys.actions, ActionRule) else None
    risk = 1 - alpha if alpha is not None else 0.01 if job.problem.objective == "safest" else 0.1
    stated = keys.cell, keys.cost_step, rule, keys.samples, keys.seed
    return GridSettings(*stated, risk, own_code(job), cost_step_stated=keys.cost_step is not None)


def origin_of(job: Job) -> str:
    """A guarantee that is about the grid itself keeps the grid of the paper."""
    on_the_grid = job.problem.guarantee in ("grid", "bound")
    return "point" if on_the_grid and job.grid.origin == "auto" else job.grid.origin


def resolved_settings(job: Job, problem: ContinuousProblem, chosen: Chosen | None) -> GridSettings:
    """`chosen` is what an earlier attempt at this run stored, if there was one."""
    settings = grid_settings(job)
    if chosen is not None:
        return _restored(settings, chosen)
    grid, actions = make_grid(problem.world, settings.cell), make_actions(problem, settings)
    spread = choose_spread(problem, grid, actions, origin_of(job))
    return replace(settings, spread=tuple(spread.tolist()))


def chosen_of(settings: GridSettings) -> Chosen:
    rule = settings.action_rule
    return {
        "cell": settings.cell,
        "actions": rule and rule.model_dump(exclude_none=True),
        "origin": "cell" if any(settings.spread) else "point",
        "spread": list(settings.spread),
        "cost_step": settings.cost_step,
    }


def _restored(settings: GridSettings, chosen: Chosen) -> GridSettings:
    if not chosen:  # begun by version 0.1: moves from a point, and its rule for the cost step
        return settings
    return replace(
        settings,
        cell=chosen["cell"],
        action_rule=chosen["actions"] and ActionRule(**chosen["actions"]),
        spread=tuple(chosen["spread"]),
        cost_step=chosen["cost_step"],
    )
