"""Warnings that the grid, and not the system, limits the answer."""

import logging
import math
from collections.abc import Iterator

import numpy as np

from jcc_dist.abstraction.defaults import advice
from jcc_dist.job.job import objective_of
from jcc_dist.objectives.evaluation import COST, MASS, ROUNDED
from jcc_dist.pipeline.prepare import Prepared, PreparedGrid
from jcc_dist.pipeline.session import Session
from jcc_dist.policy.sensitivity import losses
from jcc_dist.policy.simulation import Episodes
from jcc_dist.problem.continuous.system import input_ranges
from jcc_dist.result_warnings import warn
from jcc_dist.search.members import members_of, policy_of
from jcc_dist.search.mixture import Mixture

MIN_SAFE_EPISODES = 100  # the mean cost of fewer says too little

log = logging.getLogger(__name__)


def warn_of_grid(prepared: Prepared) -> None:
    """Log a warning if the cells are too large for the system's noise or moves."""
    if isinstance(prepared, PreparedGrid):
        for warning in advice.before_solving(prepared.resolution):
            warn(log, warning)


def warn_of_result(session: Session, mixture: Mixture, episodes: Episodes) -> None:
    """Log a warning for each sign that a better policy exists."""
    for warning in _warnings(session, mixture, episodes):
        warn(log, warning)


def _warnings(session: Session, mixture: Mixture, episodes: Episodes) -> Iterator[str]:
    objective = objective_of(session.job)
    accepted = mixture.moments
    if objective.budgeted and accepted[MASS] > 0:
        rounded, true = accepted[[ROUNDED, COST]] / accepted[MASS]
        rounded += session.model.baseline.cost
        stages = episodes.steps.mean()
        yield from advice.rounded_costs(session.model.cost_step, rounded, true, stages)

    prepared = session.prepared
    # Replayed episodes, and those of one scenario, differ from the grid's however fine it is.
    if not isinstance(prepared, PreparedGrid) or episodes.replayed or episodes.scenarios:
        return
    minds_cost = bool(objective.keys)
    grid = mixture.statistics()
    on_grid = grid["safety"] or 0.0
    safety = (on_grid, _safety_beyond_chance(episodes, on_grid))
    cost = (grid["cost_safe"], _reliable_cost(episodes) if minds_cost else None)
    far_apart = list(advice.far_apart(prepared.resolution, safety, cost))
    yield from far_apart
    # The loss is estimated from small changes to the grid, which say nothing if it is far off.
    if minds_cost and not (far_apart or prepared.resolution.exact):
        yield from _coarseness(session, prepared, mixture)


def _safety_beyond_chance(episodes: Episodes, on_grid: float) -> float:
    """The simulated safety, or the grid's if the two are within three standard errors."""
    simulated = float(episodes.safe.mean())
    largest_error = 0.5 / math.sqrt(len(episodes.safe))
    return simulated if abs(simulated - on_grid) > 3 * largest_error else on_grid


def _reliable_cost(episodes: Episodes) -> float | None:
    """The mean cost of the safe episodes, if it is known well enough to compare with the grid's."""
    paid = episodes.cost[episodes.safe]
    if len(paid) <= MIN_SAFE_EPISODES:
        return None
    error = paid.std() / math.sqrt(len(paid))
    return float(paid.mean()) if 4 * error < advice.MAX_COST_DIFFERENCE * abs(paid.mean()) else None


def _coarseness(session: Session, prepared: PreparedGrid, mixture: Mixture) -> Iterator[str]:
    """A warning if the size of the cells, or the spacing of the actions, adds much to the cost."""
    problem = prepared.problem
    cell = prepared.resolution.cell
    rule = prepared.source.settings.action_rule
    low, high = input_ranges(problem.system)
    counts = rule.count if rule and rule.count else [1] * len(low)
    gaps = np.subtract(counts, 1)
    widths = np.r_[cell, (high - low) / np.where(gaps > 0, gaps, np.inf)]

    shares = session.simulator.run(
        policy_of(members_of(mixture)),
        lambda _, policy, __: losses(problem, policy, widths, advice.MAX_ADDED_COST),
    )
    by_axis, by_input = np.split(shares, [len(cell)])
    yield from advice.costly(prepared.resolution, by_axis, by_input, counts)
