"""How a continuous problem is to be discretised."""

from dataclasses import dataclass

from jcc_dist.job.schema import ActionRule


@dataclass(frozen=True)
class GridSettings:
    """The job's [grid], and the little else that a kernel depends on."""

    cell: float | list[float] | None
    cost_step: float | None
    action_rule: ActionRule | None  # None if the problem lists its actions
    samples: int | None
    seed: int
    risk: float  # the probability of failure that the samples must be able to show
    code: str | None  # a digest of the user's files; None if no file defines the system
