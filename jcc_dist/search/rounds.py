"""The search on λ, which every guarantee shares.

The first sweep gives the policies for many values of λ. Each further *round* takes the best mixture
so far, and solves a few more values near it. A `Rule` says what is best and what to solve next:
tangents.py for the grid's own optimum, and bracket.py for any other measure of acceptance.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from jcc_dist.errors import InputError
from jcc_dist.search.mixture import Answer, Candidate, Mixture
from jcc_dist.search.policy_set import PolicySet

WIDE_RATIO = 1.5  # of two values of λ, above which those between are spaced by ratio


class Rule(Protocol):
    """What makes one mixture better than another, and which values of λ to solve next."""

    def answer(self, new: Sequence[Candidate]) -> Answer | None:
        """The best mixture now that the `new` policies are solved; None if none is good enough."""

    def next_lambdas(self, answer: Answer, rounds: int) -> list[float]:
        """The values of λ to solve after so many rounds. There are none if the answer is final."""


def search(policies: PolicySet, rule: Rule) -> Answer | None:
    """Solve values of λ until the rule is content. The caller records the last round."""
    answer = rule.answer([])
    rounds = 0
    while answer and (lambdas := rule.next_lambdas(answer, rounds)):
        policies.record(answer)
        answer = rule.answer(policies.branch(lambdas))
        rounds += 1
    return answer


def without_search(policies: PolicySet, lam: float | None) -> Answer:
    """The policy for a fixed λ, or the safest policy if there is none."""
    if lam is None:
        answer = policies.answer(Mixture.of(policies.point(policies.safest)))._replace(gap=0.0)
    elif lam < policies.baseline:
        raise InputError(
            f"problem.lambda = {lam:g} is below {policies.baseline:g}, the least that any episode "
            "can cost, so none would be accepted. Raise it."
        )
    else:
        (candidate,) = policies.branch([lam - policies.baseline])
        answer = policies.answer(Mixture.of(policies.point(candidate)))._replace(lam=lam)
    policies.record(answer)
    return answer


def lambdas_between(low: float, high: float, count: int) -> list[float]:
    """`count` values strictly between two values of λ."""
    space = np.geomspace if 0 < WIDE_RATIO * low < high else np.linspace
    return space(low, high, count + 2)[1:-1].tolist()
