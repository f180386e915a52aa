"""The best mixture of a few policies, judged by their simulated episodes alone.

For a multiplier λ the best of them has the highest Lagrangian gain, and its accepted probability
rises with λ. So bisection finds the two between which α lies, as the search on a grid does.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.objectives import Objective
from jcc_dist.objectives.cvar import tail_terms
from jcc_dist.policy.simulation import Episodes

BISECTIONS = 60  # enough to exhaust the 53 bits of a float


class Goal(NamedTuple):
    """What a policy is chosen for. With neither an aim nor a λ, the safest is best."""

    objective: Objective
    aim: float | None  # the share of simulated episodes to accept, a little above α
    lam: float | None  # if the job fixes λ

    def limit(self, lam: float) -> float:
        """The highest cost at which a safe episode is accepted."""
        return lam if self.objective.budgeted else np.inf


class Trials(NamedTuple):
    """The outcomes of equally many episodes of each policy. Each array is (policies, episodes).

    As in `Episodes`, the episodes take the scenarios in turn.
    """

    safe: Array
    cost: Array
    spent: Array  # the cost as the policy counts it
    scenarios: int = 1

    @classmethod
    def of(cls, episodes: Sequence[Episodes]) -> "Trials":
        return cls(
            safe=np.array([each.safe for each in episodes]),
            cost=np.array([each.cost for each in episodes]),
            spent=np.array([each.spent for each in episodes]),
            scenarios=max(1, len(episodes[0].scenarios)),
        )

    def only(self, member: int) -> "Trials":
        """The trials of one of the policies."""
        rows = slice(member, member + 1)
        return Trials(self.safe[rows], self.cost[rows], self.spent[rows], self.scenarios)

    def means(self, values: Array) -> Array:
        """The mean of each policy's values in each scenario, (policies, scenarios)."""
        return values.reshape(len(values), -1, self.scenarios).mean(axis=1)

    def rates(self, marked: Array) -> Array:
        """For each policy, the share of `marked` episodes in its worst scenario."""
        return self.means(marked).min(axis=1)

    def accepted(self, limit: float) -> Array:
        """Whether each episode is safe and has spent at most `limit`, (policies, episodes)."""
        return self.safe & (self.spent <= limit)


class Choice(NamedTuple):
    """A mixture, and what it did on the episodes from which it was chosen."""

    members: list[int]  # their rows in the trials
    weights: Array
    lam: float  # infinite if the aim is missed, or there is none
    limit: float  # a safe episode is accepted if it costs at most this
    safety: float
    cost: float  # E[a·C] if the objective has a budget, else E[C]
    cost_safe: float  # the mean cost of safe episodes; NaN if there was none
    accepted: float


def best_choice(goal: Goal, trials: Trials) -> Choice:
    """The mixture that is best for the objective; the safest member if none reaches the aim."""
    if goal.lam is not None:
        member, _ = _best_at(goal, trials, goal.lam)
        return _mix(goal, trials, goal.lam, {member: 1.0})

    # Above this λ one more safe episode outweighs any difference in cost.
    max_lam = 4.0 * trials.safe.size * (np.abs(trials.spent).max() or 1.0)
    aim = goal.aim
    if aim is None or trials.rates(trials.safe).max() < aim:
        safest, _ = _best_at(goal, trials, max_lam)
        return _mix(goal, trials, np.inf, {safest: 1.0})

    if goal.objective.tail is not None:
        return _best_for_tail(goal, trials, aim)
    low, high = _bracket(goal, trials, aim, max_lam)
    bold, _ = _best_at(goal, trials, low)
    careful, _ = _best_at(goal, trials, high)
    rates = trials.rates(trials.accepted(goal.limit(high)))
    if rates[bold] >= aim:
        return _mix(goal, trials, high, {bold: 1.0})
    weight = min((aim - rates[bold]) / (rates[careful] - rates[bold]), 1.0)
    return _mix(goal, trials, high, {bold: 1 - weight, careful: weight})


def _best_for_tail(goal: Goal, trials: Trials, aim: float) -> Choice:
    """The one member whose tail is cheapest, if it accepts just enough to reach the aim."""
    spent = np.where(trials.safe, trials.spent, np.inf)
    by_scenario = spent.reshape(len(spent), -1, trials.scenarios)
    limits = np.quantile(by_scenario, aim, axis=1, method="inverted_cdf").max(axis=1)

    def mean_of_tail(member: int) -> float:
        accepted = trials.safe[member] & (spent[member] <= limits[member])
        return float(tail_terms(trials.cost[member, accepted], goal.objective.tail).mean())

    best = min(np.flatnonzero(trials.rates(trials.safe) >= aim).tolist(), key=mean_of_tail)
    return _mix(goal, trials, limits[best], {best: 1.0})


def _bracket(goal: Goal, trials: Trials, aim: float, max_lam: float) -> tuple[float, float]:
    """Two close values of λ, between which the best member begins to accept `aim`."""
    # Under a budget, λ is the highest cost that is accepted, and costs may be negative.
    low = min(0.0, 2 * float(trials.spent.min())) if goal.objective.budgeted else 0.0
    high = max_lam
    for _ in range(BISECTIONS):
        lam = (low + high) / 2
        _, rate = _best_at(goal, trials, lam)
        if rate >= aim:
            high = lam
        else:
            low = lam
    return low, high


def _objective_costs(goal: Goal, accepted: Array, cost: Array) -> Array:
    """What each episode adds to the objective: a·C if that has a budget, and otherwise C."""
    return cost * accepted if goal.objective.budgeted else cost


def _best_at(goal: Goal, trials: Trials, lam: float) -> tuple[int, float]:
    """The member with the highest gain, λ·P(accepted) − cost, and its accepted probability.

    Each is that of the scenario in which it is least.
    """
    accepted = trials.accepted(goal.limit(lam))
    rates = trials.means(accepted)
    gains = lam * rates - trials.means(_objective_costs(goal, accepted, trials.spent))
    member = int(np.argmax(gains.min(axis=1)))
    return member, rates[member].min()


def _mix(goal: Goal, trials: Trials, lam: float, shares: dict[int, float]) -> Choice:
    """The mixture that gives each member in `shares` its weight, with its means on the trials."""
    members = list(shares)
    weights = np.array(list(shares.values()))
    accepted = trials.accepted(goal.limit(lam))[members]
    safe = trials.safe[members]
    cost = trials.cost[members]
    safety = float(weights @ safe.mean(axis=1))
    return Choice(
        members=members,
        weights=weights,
        lam=float(lam),
        limit=float(goal.limit(lam)),
        safety=safety,
        cost=float(weights @ _objective_costs(goal, accepted, cost).mean(axis=1)),
        cost_safe=float(weights @ (safe * cost).mean(axis=1)) / safety if safety else np.nan,
        accepted=float(weights @ accepted.mean(axis=1)),
    )
