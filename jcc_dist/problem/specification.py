"""What an episode must do, whatever the system."""

from dataclasses import dataclass

import numpy as np

from jcc_dist.objectives import Objective

# The events that a state can meet. Where two apply, the higher number wins.
FREE = 0
TARGET = 1
UNSAFE = 2


@dataclass(frozen=True)
class Specification:
    """The keys of the job's [problem] that decide when an episode ends, and what it may pay."""

    goal: str
    horizon: int  # the number of steps, N
    on_failure: str  # whether a failed episode should "stop" or "continue"
    objective: Objective

    def spaced_steps(self, count: int) -> list[int]:
        """Up to `count` distinct steps, evenly spaced from 0 to N − 1, to stand for all."""
        return [int(k) for k in np.unique(np.linspace(0, self.horizon - 1, count).round())]
