"""The one place that chooses between the search on λ alone, and that for a tail in tail/."""

from jcc_dist.objectives import Objective
from jcc_dist.search.bracket import MAX_LAMBDA_FACTOR, Bracketing, Measure
from jcc_dist.search.mixture import Answer
from jcc_dist.search.policy_set import PolicySet
from jcc_dist.search.rounds import search
from jcc_dist.search.tail.bracket import TailBracketing
from jcc_dist.search.tail.optimum import tail_optimum
from jcc_dist.search.tail.policy_set import TailPolicySet
from jcc_dist.search.tangents import Tangents


def policy_set_for(objective: Objective) -> type[PolicySet]:
    """The kind of set that holds an objective's policies."""
    return PolicySet if objective.tail is None else TailPolicySet


def bracketing_of(
    policies: PolicySet,
    measure: Measure,
    alpha: float,
    max_lambda_factor: float = MAX_LAMBDA_FACTOR,
) -> Bracketing:
    """Solve the first sweep for α, and return the rule that mixes policies by this measure."""
    kind = TailBracketing if isinstance(policies, TailPolicySet) else Bracketing
    return kind(policies, measure, alpha, max_lambda_factor)


def optimum_of(policies: PolicySet, alpha: float) -> Answer:
    """The best mixture that accepts α on the finite model. The caller records the last round."""
    if isinstance(policies, TailPolicySet):
        return tail_optimum(policies, alpha, policies.tolerance)
    answer = search(policies, Tangents(policies, alpha))
    assert answer is not None  # the safest policy reaches α
    return answer
