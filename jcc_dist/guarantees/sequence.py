"""Certifying on one fixed file of measured sequences, by fixed-sequence testing.

A search that looks at its episodes and tries again needs new ones for each try. Here a *ladder* of
policies, from the safest to the cheapest, is fixed before any sequence is played. Each *rung* is
tested in turn, and the first that fails ends the tests. A policy below α is then delivered only if
the first such on the ladder has passed its own test, so all tests may be made at the full risk.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

from jcc_dist.errors import InputError, UnreachableError
from jcc_dist.messages import counted, rounded_down
from jcc_dist.policy.confidence import failures_allowed, lower_bound
from jcc_dist.policy.simulation import Episodes
from jcc_dist.problem.continuous.problem import Replay

Rung = TypeVar("Rung")


class Passed(NamedTuple, Generic[Rung]):
    """The last rung that has passed, with its episodes."""

    rung: Rung
    episodes: Episodes
    risk: float  # at which they bound the safety of whichever rung that is


def check_replay(replay: Replay, alpha: float | None, risk: float) -> None:
    """Refuse sequences that the solver has seen, or too few to show α even if all are safe."""
    count = len(replay.w)
    if replay.solved_on:
        raise InputError(
            f"simulation.replay: {replay.solved_on:,} of its {counted(count, 'sequence')} are also "
            "in system.disturbances. A policy is safer on the data that it was solved on, so the "
            "certificate would be false. Put each sequence in only one of the two files."
        )
    if alpha is None or failures_allowed(alpha, count, risk) >= 0:
        return
    advice = "No number of them proves certainty: lower alpha"
    if alpha < 1:
        needed = math.ceil(math.log(risk) / math.log(alpha))
        advice = (
            f"It takes {needed:,} that are all safe, and several times as many for a cheap policy. "
            "Add sequences, or lower alpha or simulation.confidence"
        )
    highest = lower_bound(count, count, risk)
    raise UnreachableError(
        f"α = {alpha:.10g} cannot be certified: the {counted(count, 'sequence')} of "
        f"simulation.replay can show at most {rounded_down(highest)}. {advice}.",
        highest,
    )


def last_to_pass(
    ladder: Sequence[Rung], replay: Callable[[Rung], Episodes], alpha: float, risk: float
) -> Passed[Rung]:
    """Test the rungs in their order. Raises UnreachableError if the first fails.

    Nothing about the ladder may depend on the sequences. A rung must pass in every scenario.
    """
    passed = None
    for rung in ladder:
        episodes = replay(rung)
        safe = episodes.fewest(episodes.safe)
        if lower_bound(safe, episodes.count, risk) >= alpha:
            assert episodes.replayed is not None
            certified = replace(episodes, replayed=episodes.replayed._replace(alpha=alpha))
            passed = Passed(rung, certified, risk / len(ladder))
        elif passed is None:
            raise _refusal(alpha, safe, episodes.count, risk)
        else:
            break
    assert passed is not None, "a ladder has at least one rung"
    return passed


def _refusal(alpha: float, safe: int, count: int, risk: float) -> UnreachableError:
    highest = lower_bound(safe, count, risk)
    needed = count - failures_allowed(alpha, count, risk)
    return UnreachableError(
        f"α = {alpha:.10g} cannot be certified on simulation.replay: the highest that can is "
        f"{rounded_down(highest)}. The safest policy is safe in {safe:,} of "
        f"{counted(count, 'sequence')}, and α needs {needed:,}. Lower alpha, add sequences, or "
        "bring the model closer to them, as by making a lasting error a state.",
        highest,
    )
