"""What a summary claims, in words. The commands and a notebook show the same ones."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from jcc_dist.messages import proved_figure, shown

# What each guarantee says of α.
CLAIMS = {
    "grid": "holds exactly on the finite model",
    "simulated": "is certified on the system by simulation",
    "bound": "holds on the system by the paper's error bound",
    "proved": "is proved on the system",
}
MAX_CAUSES = 3  # of failure that a sentence names


def headline(summary: Mapping[str, Any]) -> str:
    """The objective, and in which sense α holds."""
    heading = f"The {summary['objective']} policy"
    alpha = summary["alpha"]
    if alpha is None:
        return heading
    claim = CLAIMS.get(summary["guarantee"], "is NOT certified")
    if replay := summary["simulated"].get("replay"):
        claim = f"is {'conditionally ' * replay['conditional']}certified on measured sequences"
    return f"{heading}: α = {alpha:.10g} {claim}"


def safety_interval(simulated: Mapping[str, Any]) -> str:
    """The confidence bounds on safety, rounded outwards so that the shown interval holds too."""
    low = rounded_down(simulated["safety_low"])
    high = rounded_up(simulated["safety_high"])
    return f"between {low:.4f} and {high:.4f}"


def failures_sentence(failures: Sequence[Mapping[str, Any]]) -> str:
    """The commonest causes of failure, each with its share of the failures."""
    total = sum(each["share"] for each in failures)
    shares = {each["cause"]: each["share"] / total for each in failures[:MAX_CAUSES]}
    parts = [f"{share:.0%} {cause}" for cause, share in shares.items() if share > 0.005]
    return f"Of the failures, {'; '.join(parts)}."


def scenario_rows(scenarios: Sequence[Mapping[str, Any]]) -> list[list[Any]]:
    """Each scenario's name, safety, lower bound on safety, and mean cost of safe episodes.

    A scenario is named by the parameters in which it differs from the first.
    """
    stated = scenarios[0]["parameters"]
    rows = []
    for each in scenarios:
        changes = [
            f"{key} = {shown(value)}"
            for key, value in each["parameters"].items()
            if key not in stated or value != stated[key]
        ]
        low = rounded_down(each["safety_low"])
        rows.append([", ".join(changes) or "as stated", each["safety"], low, each["cost_safe"]])
    return rows


def result_notes(summary: Mapping[str, Any]) -> list[str]:
    """Sentences on what a refinement or a proof means for the result."""
    notes = []
    if summary.get("refined"):
        notes.append("The policy is refined. It is a local optimum, and may not be the best.")
    if summary.get("proved"):
        notes += _proof_notes(summary["proved"])
    return notes


def _proof_notes(proved: Mapping[str, Any]) -> list[str]:
    """Sentences that give the proved bounds, and what the proof took on trust."""
    low = proved_figure(proved["safety_low"])
    high = proved_figure(proved["safety_high"], upper=True)
    accepted = proved_figure(proved["accepted_low"])
    acceptance = "" if accepted == low else f", and acceptance at least {accepted}"
    notes = [f"Proved: safety is between {low} and {high}{acceptance}."]
    if (lipschitz := proved["lipschitz"]) is not None:
        notes.append(f"The proof assumes that the system's lipschitz = {lipschitz:g} is true.")
    if proved.get("noise_on_trust"):
        notes.append("It also assumes that the noise is additive, which it could only sample.")
    return notes


def rounded_down(bound: float, digits: int = 4) -> float:
    """A lower bound with so many decimals. A mere error of floating point does not lower it."""
    scale = 10.0**digits
    return math.floor(round(bound * scale, 9)) / scale


def rounded_up(bound: float, digits: int = 4) -> float:
    """An upper bound with so many decimals. A mere error of floating point does not raise it."""
    scale = 10.0**digits
    return math.ceil(round(bound * scale, 9)) / scale
