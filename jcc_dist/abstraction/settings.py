"""How a continuous problem is to be discretised."""

import math
from dataclasses import dataclass

from jcc_dist.job.schema import ActionRule


@dataclass(frozen=True)
class GridSettings:
    """The job's [grid], and the few other values that a kernel depends on.

    `cell`, `cost_step` and `action_rule` are None where the job leaves them out, until
    `abstraction/defaults/` has chosen them.
    """

    cell: float | list[float] | None
    cost_step: float | None
    action_rule: ActionRule | None  # None if the problem lists its actions
    samples: int | None  # of the noise; None for exact probabilities if possible, or a default
    seed: int
    risk: float  # the probability of failure that the samples must be able to show
    code: str | None  # a digest of the user's files; None if no file defines the system
    # For each axis, the width over which a move's start is uniform: 0, the cell's size, or with
    # a margin several cells. Exact Gaussian kernels spread the move's mean by as much instead.
    spread: tuple[float, ...] = ()
    margin: int = 0  # that width in cells, if simulation has shown that a wider one is needed
    cost_step_stated: bool = True  # a step that we chose is never refused
    highest_budget: float = math.inf  # the first sweep stops there, whatever the safest policy pays
    matrix_free: bool | None = None  # None leaves it to the size of the stored kernel
