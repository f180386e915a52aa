"""The Pareto front: cost against safety, over the whole range of λ."""

from typing import Any

import numpy as np

from jcc_dist.policy.confidence import statistics
from jcc_dist.search.kinds import optimum_of
from jcc_dist.search.members import CHOOSING_STREAM, Simulate, members_of
from jcc_dist.search.mixture import Candidate, Mixture
from jcc_dist.search.policy_set import PolicySet
from jcc_dist.search.rounds import lambdas_between

POINTS = 40  # a front has about so many
FILLING_ROUNDS = 3  # of a front whose values of λ are solved a dozen at a time
# The shares of the highest probability at which a front is solved, if each needs its own search.
OPTIMA = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)


def front(
    policies: PolicySet, simulate: Simulate, episodes: int, risk: float
) -> list[dict[str, Any]]:
    """One row for each policy, by rising acceptance. The last is the safest policy."""
    mixtures = _by_lambda(policies) if policies.objective.tail is None else _optima(policies)
    rows = []
    for mixture in [*mixtures, Mixture.of(policies.point(policies.safest))]:
        simulated = statistics(simulate(members_of(mixture), episodes, CHOOSING_STREAM), risk)
        del simulated["failures"]  # the front is a table of numbers
        lam = min(point.candidate.lam for point in mixture.points)
        rows.append(
            {
                "objective": policies.objective.name,
                "lambda": lam + policies.baseline,
                **{f"grid_{name}": value for name, value in mixture.statistics().items()},
                **{f"simulated_{name}": value for name, value in simulated.items()},
            }
        )
    return rows


def _by_lambda(policies: PolicySet) -> list[Mixture]:
    """Single policies over the whole range of λ."""
    top = min(2 * policies.scale, 4 * policies.highest_budget)
    policies.sweep(max(top, policies.first_top(alpha=1.0)))
    chosen = _evenly_spaced(policies) if policies.objective.budgeted else _filled_in(policies)
    policies.evaluate(chosen)
    return [Mixture.of(policies.point(candidate)) for candidate in chosen]


def _optima(policies: PolicySet) -> list[Mixture]:
    """The optimum at each of some values of α. A tail's policies do not follow from λ alone."""
    mixtures: list[Mixture] = []
    for share in OPTIMA:
        alpha = share * policies.highest
        if alpha > (mixtures[-1].accepted if mixtures else 0):
            mixtures.append(optimum_of(policies, alpha).mixture)
    return mixtures


def _evenly_spaced(policies: PolicySet) -> list[Candidate]:
    """Budgets of the first sweep, at even steps of acceptance: the slope of its values in λ."""
    slope = -np.diff(policies.lattice_duals(alpha=0.0)) / policies.model.cost_step
    levels = np.linspace(0, slope.max(), POINTS + 1)[1:]
    columns = np.searchsorted(np.maximum.accumulate(slope), levels - 1e-6) + 1
    return [policies.candidates[column] for column in np.unique([*columns, len(slope)])]


def _filled_in(policies: PolicySet) -> list[Candidate]:
    """Policies of distinct safety, after a few rounds that each divide the widest jump in it."""
    for _ in range(FILLING_ROUNDS):
        policies.evaluate(policies.candidates)
        safety = [policies.point(each).safety for each in policies.candidates]
        jump = int(np.diff(safety).argmax())
        low, high = policies.candidates[jump : jump + 2]
        policies.branch(lambdas_between(low.lam, high.lam, policies.breadth))
    policies.evaluate(policies.candidates)
    by_safety = {round(policies.point(each).safety, 9): each for each in policies.candidates}
    return list(by_safety.values())
