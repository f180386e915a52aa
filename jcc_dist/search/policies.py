"""Candidates as policies that can be simulated and stored."""

import numpy as np

from jcc_dist.engine.simulator import StoredPolicy
from jcc_dist.engine.solver import Branch
from jcc_dist.search.calibrate import Members


def branches_of(members: Members) -> list[Branch]:
    """The distinct branches, the one that most episodes follow first."""
    by_weight = sorted(members, key=lambda member: (member[0].branch.number == 0, -member[2]))
    return list(dict.fromkeys(candidate.branch for candidate, _, _ in by_weight))


def policy_of(members: Members) -> StoredPolicy:
    branches = branches_of(members)
    candidates, limits, weights = zip(*members, strict=True)
    places = [(branches.index(c.branch), c.column, c.branch.sweep.stride) for c in candidates]
    mixture = {"members": places, "limits": limits, "weights": weights}
    arrays = {name: np.array(values) for name, values in mixture.items()}
    return StoredPolicy(arrays, [branch.arrays for branch in branches])
