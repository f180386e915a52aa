"""What an export says of its C code, on the terminal and in the header."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jcc_dist.embedded.certificate import Demand, Verdict
from jcc_dist.messages import proved_figure, tail_label
from jcc_dist.policy.causes import cause_names
from jcc_dist.policy.confidence import statistics
from jcc_dist.policy.simulation import Episodes
from jcc_dist.problem.build import Problem
from jcc_dist.problem.continuous.problem import ContinuousProblem

_LABELS = {
    "safety": "safety",
    "safety_low": "  at least",
    "cost_accepted": "mean cost, accepted episodes",
    "cost_safe": "mean cost, safe episodes",
    "cost_all": "mean cost, all episodes",
}


def simulated(problem: Problem, verdict: Verdict, accepted_share: float) -> dict[str, Any]:
    """The statistics of a verdict's episodes, as in a summary.

    In each scenario the cheapest safe episodes are accepted, up to that share of all.
    """
    safe, cost, cause = verdict.outcomes
    by_cost = np.where(safe, cost, np.inf).argsort(axis=0)
    is_cheap = np.zeros_like(safe)
    np.put_along_axis(is_cheap, by_cost[: math.ceil(accepted_share * len(safe))], True, axis=0)
    scenarios = problem.scenarios if isinstance(problem, ContinuousProblem) else ()
    unused = np.zeros(0)
    episodes = Episodes(
        safe=safe.ravel(),
        accepted=(safe & is_cheap).ravel(),
        cost=cost.ravel(),
        spent=unused,
        member=unused,
        steps=unused,
        states=unused,
        cause=cause.ravel(),
        cause_names=cause_names(problem),
        scenarios=[each.parameters for each in scenarios],
        tail=problem.spec.objective.tail,
    )
    return statistics(episodes, verdict.risk)


def notes(
    demand: Demand, verdict: Verdict, shrinking: str | None, original: Mapping[str, Any]
) -> list[str]:
    """What is certified of a controller that has passed, and then what else its user must know."""
    sentences = [_claim(demand, verdict)]
    if shrinking is None:
        sentences.append("It is the run's own policy, in single precision.")
    else:
        sentences.append(f"To fit its size, it uses {shrinking}.")
    scenarios = verdict.outcomes.safe.shape[1]
    if scenarios > 1:
        sentences.append(f"The figures are those of the least safe of {scenarios} scenarios.")
    if original.get("replay"):
        sentences.append(
            "The run's figures are from measured sequences. Those have chosen its policy, so the "
            "C code is tested on the model alone, and may be less safe on real sequences."
        )
    return sentences


def _claim(demand: Demand, verdict: Verdict) -> str:
    if demand.alpha is None:
        return "The job asks for no α, so this C code is only measured."
    alpha = f"α = {demand.alpha:.10g}"
    if verdict.exact_safety is not None:
        safety = f"{verdict.exact_safety:.7g}"
        return f"{alpha} holds for this C code: over all outcomes, its safety is {safety}."
    where = "each scenario" if verdict.outcomes.safe.shape[1] > 1 else "the model"
    confidence = f"{100 * demand.confidence:.10g} % confidence"
    return f"{alpha} is certified for this C code by simulating {where}, at {confidence}."


def comparison(result: Mapping[str, Any]) -> list[list[str]]:
    """A table that sets the C code beside the run's policy. Its first row is the heading."""
    sides = [result["original"], result]
    rows = [["", "the run", "the C code"], ["bytes", *(f"{side['bytes']:,}" for side in sides)]]
    tail = result["simulated"].get("tail")
    labels = _LABELS if tail is None else _LABELS | {"cost_tail": tail_label(tail)}
    for key, label in labels.items():
        rows.append([label, *(_figure(key, side["simulated"][key]) for side in sides)])
    return [*rows, ["episodes", *(f"{side['simulated']['episodes']:,}" for side in sides)]]


def _figure(key: str, value: float | None) -> str:
    if value is None:
        return "none"
    return proved_figure(value) if key == "safety_low" else f"{value:#.5g}"
