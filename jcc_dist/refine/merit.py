"""How a sweep weighs cost against the probability of success."""

from typing import NamedTuple

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.refine.field import TINY, Value


class Merit(NamedTuple):
    """The *loss* that each node minimises. `price` is what a failure costs, in units of cost.

    With P the probability of success and c the cost to go, there are two forms:

    - conditional: c − price · log P, where c is the mean cost of the safe episodes alone. This is
      the safe-optimal Lagrangian P · (budget − c) to first order, if `price` is what a safe episode
      has left of its budget. Failing saves nothing, and even a tiny P shows the way to a larger.
    - otherwise: c + price · (1 − P), where c is the mean cost of all. This is the classic one.

    In the conditional form, c also has `aversion` times the variance of the cost to go. tail.py
    says why.
    """

    price: float
    conditional: bool
    aversion: float = 0.0

    def loss(self, value: Value, price: Array | float) -> Array:
        """The loss of each value, at a `price` that may differ from node to node."""
        if self.conditional:
            return value.cost - price * np.log(value.success + TINY)
        return value.cost + price * (1 - value.success)
