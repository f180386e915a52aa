"""Cost against safety, over the range of λ."""

from typing import Any

import numpy as np

from jcc_dist.policy.confidence import statistics
from jcc_dist.search.calibrate import Simulate, members_of
from jcc_dist.search.dual import spread
from jcc_dist.search.mixture import Candidate, Mixture
from jcc_dist.search.policy_set import PolicySet

POINTS = 40  # about so many on a front
CLASSIC_ROUNDS = 3


def front(
    policies: PolicySet, simulate: Simulate, episodes: int, risk: float
) -> list[dict[str, Any]]:
    """One row for each policy, ascending in λ; the last is the safest policy."""
    top = min(2 * policies.scale, 4 * policies.highest_budget)
    policies.sweep(max(top, policies.reach_for(1.0)))
    chosen = _classic(policies) if policies.classic else _safe_optimal(policies)
    policies.evaluate(chosen)
    rows = []
    for candidate in [*chosen, policies.safest]:
        alone = Mixture((policies.point(candidate),), (1.0,))
        simulated = statistics(simulate(members_of(alone), episodes, 0), risk)
        rows.append(
            {
                "objective": "classic" if policies.classic else "safe-optimal",
                "lambda": candidate.lam,
                **{f"grid_{name}": value for name, value in alone.statistics().items()},
                **{f"simulated_{name}": value for name, value in simulated.items()},
            }
        )
    return rows


def _safe_optimal(policies: PolicySet) -> list[Candidate]:
    """The sweep's own policies, at even steps of acceptance, which is the value's slope in λ."""
    slope = -np.diff(policies.lattice_duals(0.0)) / policies.model.cost_step
    levels = np.linspace(0, slope.max(), POINTS + 1)[1:]
    columns = np.searchsorted(np.maximum.accumulate(slope), levels - 1e-6) + 1
    return [policies.candidates[column] for column in np.unique([*columns, len(slope)])]


def _classic(policies: PolicySet) -> list[Candidate]:
    """Each round divides the widest jump in safety."""
    for _ in range(CLASSIC_ROUNDS):
        policies.evaluate(policies.candidates)
        jump = int(np.diff([policies.point(c).safety for c in policies.candidates]).argmax())
        low, high = policies.candidates[jump : jump + 2]
        policies.branch(spread(low.lam, high.lam, policies.breadth))
    policies.evaluate(policies.candidates)
    return list({round(policies.point(c).safety, 9): c for c in policies.candidates}.values())
