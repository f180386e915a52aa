"""`guarantee = "bound"`: the grid is solved for α plus the paper's bound on the grid's error."""

from dataclasses import dataclass, replace
from typing import Self

from jcc_dist.abstraction.error_bound import check_room, error_bound
from jcc_dist.abstraction.layout import Layout
from jcc_dist.abstraction.settings import GridSettings
from jcc_dist.guarantees.evidence import Solution
from jcc_dist.guarantees.grid import OnGrid
from jcc_dist.guarantees.guarantee import Workbench
from jcc_dist.search.policy_set import PolicySet


@dataclass(frozen=True)
class ByErrorBound(OnGrid):
    """Finds the grid's optimum for α + `error`."""

    layout: Layout | None = None
    error: float = 0.0  # the most by which that grid overstates safety

    def adjusted(self, settings: GridSettings) -> GridSettings:
        """The theorem is about exact cell probabilities, which only a stored kernel has."""
        return settings if self.demand.alpha is None else replace(settings, matrix_free=False)

    def for_layout(self, layout: Layout) -> Self:
        if self.demand.alpha is None:
            return self
        error = error_bound(layout)
        check_room(layout, self.demand.alpha, error, highest=1.0)
        return replace(self, layout=layout, error=error)

    def check_reachable(self, bench: Workbench, policies: PolicySet, alpha: float) -> None:
        assert self.layout is not None
        check_room(self.layout, alpha, self.error, policies.highest)

    def search(self, bench: Workbench, policies: PolicySet, alpha: float) -> Solution:
        return super().search(bench, policies, alpha + self.error)
