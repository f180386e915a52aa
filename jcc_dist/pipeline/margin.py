"""Keeping a margin from the edges, where the grid cannot see that a policy needs one.

Among actions that are equally safe on the grid the solver takes the cheapest, which often ends a
hair from an obstacle or a target's edge. The real state is somewhere else in its cell, and so it
fails. Simulating the safest policy shows this. The model is then built again with moves that start
anywhere in a box several cells wide, so that riding an edge is a risk on the grid too.
"""

import logging
from dataclasses import dataclass, replace

from jcc_dist.abstraction.defaults.origin import spread_with_margin
from jcc_dist.abstraction.gridded import GridAbstraction
from jcc_dist.engine.plan import Counts
from jcc_dist.errors import InputError
from jcc_dist.guarantees.calibration import QUICK_SHARE
from jcc_dist.guarantees.episodes import ATTEMPTS
from jcc_dist.job.job import Job, alpha_of, lambda_of
from jcc_dist.pipeline.planning import plan_job
from jcc_dist.pipeline.prepare import PreparedGrid
from jcc_dist.pipeline.session import Session
from jcc_dist.policy.confidence import lower_bound, upper_bound
from jcc_dist.search.members import CHOOSING_STREAM
from jcc_dist.search.policy_set import PolicySet

WIDTHS = (2, 4, 8, 16)  # of that box, in cells, in the order in which they are tried
MAX_SHARE = 0.2  # of the longest axis: a wider box would blur the whole world
NOTABLE_CHANGE = 0.1  # in the number of failures, as a share of them
FAILURES_TO_TELL = 2000  # among so many, that share is over four standard errors
FALSE_ALARM_RISK = 1e-3  # that luck alone makes the grid look optimistic

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Safety:
    """The safety of a model's safest policy, on its grid and in simulation."""

    on_grid: float
    safe: int
    episodes: int

    @property
    def risk(self) -> float:
        return 1 - self.safe / self.episodes

    def needs_margin(self, aim: float) -> bool:
        """Whether it misses the aim, and fails notably more often than the grid predicts."""
        least_risk = 1 - upper_bound(self.safe, self.episodes, FALSE_ALARM_RISK)
        return 1 - self.risk < aim and least_risk > (1 + NOTABLE_CHANGE) * (1 - self.on_grid)


def with_margin(session: Session) -> tuple[Session, PolicySet]:
    """The session to search in, and its policies: this one, unless a margin makes it safer."""
    job = session.job
    prepared = session.prepared
    policies = session.policy_set()
    if not isinstance(prepared, PreparedGrid) or not _may_add_margin(prepared):
        return session, policies
    aim = _aim(job)
    episodes = _episodes_to_tell(session, policies, aim)
    if not episodes:
        return session, policies

    best = prepared
    best_safety = safety = _measure(session, policies, episodes)
    for width in WIDTHS:
        wider = _widened(session, prepared, width) if safety.needs_margin(aim) else None
        if wider is None:
            break
        log.info(
            "The safest policy is safe in %.3f%% of simulated episodes, but in %.3f%% on the grid. "
            "Solving again, with moves that start anywhere within %d cells.",
            100 * (1 - safety.risk),
            100 * safety.on_grid,
            width,
        )
        session = session.with_model(wider)
        policies = session.policy_set()
        safety = _measure(session, policies, episodes)
        if safety.risk > (1 + NOTABLE_CHANGE) * best_safety.risk:
            break  # the margin has begun to close gaps
        if safety.risk <= (1 - NOTABLE_CHANGE) * best_safety.risk or 1 - safety.risk >= aim:
            best = wider
            best_safety = safety

    if session.prepared is not best:
        session = session.with_model(best)
        policies = session.policy_set()
    return session, policies


def _may_add_margin(prepared: PreparedGrid) -> bool:
    """Whether to try a margin. Only simulation can judge it, and a resumed run keeps its own."""
    job = prepared.job
    simulated = prepared.guarantee.simulates and lambda_of(job) is None
    settled = prepared.source.settings.margin > 0 or job.grid.origin == "point"
    return simulated and not settled and not prepared.resolution.exact


def _aim(job: Job) -> float:
    """The simulated safety that is enough."""
    alpha = alpha_of(job)
    if alpha is None:
        return 1.0
    return ATTEMPTS[0].aim(alpha, job.simulation.episodes, job.simulation.confidence)


def _episodes_to_tell(session: Session, policies: PolicySet, aim: float) -> int:
    """How many episodes tell whether a margin is needed; 0 if a few show that it is not."""
    max_episodes = session.job.simulation.episodes
    few = max(1, max_episodes // QUICK_SHARE)
    if aim < 1 and lower_bound(_measure(session, policies, few).safe, few, FALSE_ALARM_RISK) >= aim:
        return 0
    return round(FAILURES_TO_TELL / max(1 - policies.highest, FAILURES_TO_TELL / max_episodes))


def _measure(session: Session, policies: PolicySet, episodes: int) -> _Safety:
    simulated = session.simulate(policies.alone(policies.safest), episodes, CHOOSING_STREAM)
    return _Safety(policies.highest, simulated.fewest(simulated.safe), episodes)


def _widened(session: Session, prepared: PreparedGrid, width: int) -> PreparedGrid | None:
    """The job with moves that start in a box so many cells wide; None if that would not fit."""
    layout = prepared.source
    if width > MAX_SHARE * layout.grid.shape.max():
        return None
    spread = spread_with_margin(layout.problem, layout.grid, layout.actions, width)
    settings = replace(layout.settings, spread=tuple(spread.tolist()), margin=width)
    old = prepared.abstraction
    wider = replace(
        prepared,
        abstraction=GridAbstraction(replace(layout, settings=settings), old.cost_step, old.kernels),
        resolution=replace(prepared.resolution, spread=spread > 0),
    )
    plan = session.solver.plan
    try:
        plan_job(wider, session.engine.resources(), Counts(plan.slabs, plan.branches, plan.tiles))
    except InputError:
        return None
    return wider
