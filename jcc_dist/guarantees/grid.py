"""`guarantee = "grid"`: α holds exactly on the finite model. For a table, that is the system."""

import math
from dataclasses import dataclass

from jcc_dist.errors import UnreachableError
from jcc_dist.guarantees.evidence import Solution
from jcc_dist.guarantees.guarantee import Demand, Guarantee, Workbench
from jcc_dist.search.kinds import optimum_of
from jcc_dist.search.policy_set import PolicySet

ALPHA_TOLERANCE = 1e-9  # an α that exceeds the highest probability by this share was rounded up


@dataclass(frozen=True)
class OnGrid(Guarantee):
    """Finds the finite model's optimum for α. Episodes are simulated only for the summary."""

    demand: Demand
    plain_grid = True

    def check_reachable(self, bench: Workbench, policies: PolicySet, alpha: float) -> None:
        check_below_highest(alpha, policies.highest, exact=policies.model.exact)

    def search(self, bench: Workbench, policies: PolicySet, alpha: float) -> Solution:
        answer = optimum_of(policies, alpha)
        policies.record(answer)
        return self.with_episodes(bench, answer)


def check_below_highest(alpha: float, highest: float, exact: bool) -> None:
    """Refuse an α above the finite model's highest probability. `exact` is true of a table."""
    if alpha <= highest * (1 + ALPHA_TOLERANCE):
        return
    advice = (
        "Lower alpha, or try more actions, smaller cells or, to reach a target, a longer horizon."
    )
    if exact:
        advice = "Lower alpha, or lengthen the horizon if the goal is to reach a target."
    raise UnreachableError(
        f"α = {alpha:.10g} cannot be reached: the highest probability is "
        f"{_six_digits_down(highest):g}. {advice}",
        highest,
    )


def _six_digits_down(probability: float) -> float:
    """Round down to six digits, so that the result is an α that the user can ask for."""
    if probability <= 0:
        return 0.0
    unit = 10.0 ** (math.floor(math.log10(probability)) - 5)
    return math.floor(probability * (1 + ALPHA_TOLERANCE / 2) / unit) * unit
