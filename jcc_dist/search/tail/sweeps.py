"""A sweep with one cap, which has a policy for each of many thresholds a step apart."""

from typing import NamedTuple

import numpy as np

from jcc_dist.abstraction.model import Model
from jcc_dist.engine.solver import Branch
from jcc_dist.numeric import Array
from jcc_dist.search.mixture import Candidate
from jcc_dist.search.policy_set import values_at_start


class Swept(NamedTuple):
    """A solved sweep. With the cap 0, a policy is the likeliest to be safe within its threshold."""

    branch: Branch
    cap: float
    indices: range  # of the thresholds of its columns, from the sweep's `first` on
    # For each of them, no policy's expected reward is higher. If the cap is 0, it is a probability.
    values: Array

    @classmethod
    def of(cls, branch: Branch, model: Model, cap: float, indices: range, scale: float) -> "Swept":
        # The bonus only adds to the values, but each step's rounding may have taken from them.
        rounding = model.horizon * float(np.finfo(branch.sweep.dtype).eps)
        values = values_at_start(branch, model) * (1 + rounding)
        return cls(branch, cap, indices, values if cap else values / scale)

    def policy(self, index: int) -> Candidate:
        """The policy for one of its thresholds."""
        return Candidate(self.branch, self.branch.sweep.first + self.indices.index(index))
