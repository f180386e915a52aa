"""What is known of a policy on the finite model, for an objective to judge it by."""

from typing import NamedTuple

import numpy as np

from jcc_dist.numeric import Array

# The three moments of a set of episodes: its probability, and the expectations of its true and
# of its rounded cost, where an episode outside the set counts as 0. The rounded cost is
# counted from the model's baseline, so it is never negative.
MASS, COST, ROUNDED = range(3)


class Evaluation(NamedTuple):
    """A policy's moments for three sets of safe episodes, and its mean cost."""

    below: Array  # the safe episodes that cost less than the policy's λ
    within: Array  # those that cost at most λ
    safe: Array  # all of them
    cost: float  # the mean over all episodes, safe or not
    up_to: Array = np.zeros((0, 3))  # the safe episodes within each further cost that was asked for


class Acceptance(NamedTuple):
    """One way to choose the episodes of a policy that count toward α."""

    limit: float  # a safe episode is accepted if it costs at most this
    moments: Array  # of the accepted episodes
    value: float  # of the objective
