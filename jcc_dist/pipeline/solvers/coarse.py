"""What the uniform grid gives to refinement: a route, a policy to fall back on, and one to beat."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

import jcc_dist.pipeline.solvers.grid as grid
from jcc_dist.errors import UnreachableError
from jcc_dist.pipeline.session import Session
from jcc_dist.policy.lookup import LookupPolicy
from jcc_dist.policy.refined import FALLBACK
from jcc_dist.policy.simulation import Episodes
from jcc_dist.policy.state_index import Arrays
from jcc_dist.refine.certificate import choosing_episodes
from jcc_dist.refine.paths import has_success, recorded
from jcc_dist.refine.rounds import SCOUTING, Refinement
from jcc_dist.refine.scout import Route
from jcc_dist.search.members import CHOOSING_STREAM, Members, members_of, policy_of
from jcc_dist.search.policy_set import PolicySet
from jcc_dist.tracking.tracker import Tracker

# The arrays of a `LookupPolicy` that say what its actions cost, which a fallback need not know.
_CHARGES = ("charges", "charge_row", "pairs")


class Coarse(NamedTuple):
    """The result of the search on the uniform grid. Without one, every member has its default."""

    route: Route | None = None  # if any of its episodes succeeds
    fallback: Arrays = {}  # noqa: RUF012, as nothing changes it
    results: Mapping[str, Any] | None = None  # for the summary, if it meets α
    episodes: Episodes | None = None  # to compare with, if it meets α; they are not the summary's
    refusal: UnreachableError | None = None  # if it does not


def coarse_of(
    session: Session, policies: PolicySet, tracker: Tracker, refinement: Refinement
) -> Coarse:
    """Search on the uniform grid, and store its policy if that meets α."""
    safest = policies.alone(policies.safest)
    fallback = _fallback(session, safest)
    try:
        session.check_reachable(policies)
        solution = grid.search(session, policies, tracker)
    except UnreachableError as refusal:
        return Coarse(_route(session, safest, refinement), fallback, refusal=refusal)
    members = members_of(solution.answer.mixture)
    count = choosing_episodes(session.guarantee.demand)
    # A policy that measured sequences have chosen must not shape others that they are to certify.
    guide = members if solution.episodes.replayed is None else safest
    return Coarse(
        route=_route(session, guide, refinement),
        fallback=fallback,
        episodes=session.simulate(members, count, CHOOSING_STREAM),
        results=grid.store(session, policies, solution),
    )


def _route(session: Session, members: Members, refinement: Refinement) -> Route | None:
    """The paths of a mixture's episodes, for refinement to start from; None if all fail."""
    mixture, tables = policy_of(members)
    policy = LookupPolicy(
        session.state_index | mixture, lambda table, k: tables[table].lazy_actions[k]
    )
    count = refinement.recorded_episodes
    episodes, paths = recorded(refinement.plant, policy, count, refinement.rng(SCOUTING))
    if not has_success(paths):
        return None
    return Route(paths, missed_by=0.0, cost=float(episodes.cost[episodes.safe].mean()))


def _fallback(session: Session, safest: Members) -> Arrays:
    """The safest policy, which needs no budget, as arrays of a `RefinedPolicy`."""
    mixture, (table,) = policy_of(safest)
    arrays = {name: array for name, array in session.state_index.items() if name not in _CHARGES}
    arrays |= mixture | {
        "policy0": table.lazy_actions.whole(),
        "charges": np.zeros((1, session.model.actions), np.int32),
        "charge_row": np.zeros(session.model.horizon, np.int32),
    }
    return {FALLBACK + name: array for name, array in arrays.items()}
