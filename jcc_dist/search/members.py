"""A mixture's members, in the form in which they are simulated and stored."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jcc_dist.engine.simulator import StoredPolicy
from jcc_dist.engine.solver import Branch
from jcc_dist.policy.simulation import Episodes
from jcc_dist.search.mixture import Candidate, Mixture

# Policies are chosen on this stream of episodes. Each other stream is independent of it.
CHOOSING_STREAM = 0


class Component(NamedTuple):
    """One member of a mixture. Unlike a `Point`, it need not have been evaluated."""

    candidate: Candidate
    limit: float  # the highest cost at which a safe episode is accepted
    weight: float = 1.0


Members = Sequence[Component]
Simulate = Callable[[Members, int, int], Episodes]  # for a number of episodes, and their stream


def members_of(mixture: Mixture) -> Members:
    """The mixture's points, without their evaluations."""
    return [
        Component(point.candidate, point.limit, weight)
        for point, weight in zip(mixture.points, mixture.weights, strict=True)
    ]


def branches_of(members: Members) -> list[Branch]:
    """The members' distinct branches, by falling weight, and with the safest policy's last."""
    ordered = sorted(members, key=lambda each: (each.candidate.branch.number == 0, -each.weight))
    return list(dict.fromkeys(member.candidate.branch for member in ordered))


def policy_of(members: Members) -> StoredPolicy:
    """The mixture as a controller's arrays, with the stored tables of actions that they name."""
    branches = branches_of(members)
    places = [
        (branches.index(candidate.branch), candidate.column, candidate.branch.sweep.stride)
        for candidate, _, _ in members
    ]
    arrays = {
        "members": np.array(places),
        "limits": np.array([member.limit for member in members]),
        "weights": np.array([member.weight for member in members]),
    }
    return StoredPolicy(arrays, [branch.arrays for branch in branches])
