"""What the simulated episodes of each round decide: the next price, the best round, the end."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jcc_dist.objectives.cvar import tail_terms
from jcc_dist.policy.simulation import Episodes
from jcc_dist.refine.tail import price_for_tail
from jcc_dist.search.trials import Goal

MAX_ROUNDS = 30
PATIENCE = 4  # rounds within which the cost must fall, or refinement stops
PROGRESS = 0.003  # the least fall that counts, as a share of the cost
# The cheapest policy that is safe enough with each of these slacks is kept, to be mixed: a
# bold one, one that just meets the aim, and a careful one in case that one was lucky.
KEPT_SLACKS = (3.0, -0.3, -3.0)
RACE_SLACK = 20.0  # a route that has come so near to α is judged by its cost
MAX_PRICE = 1e4  # in multiples of an episode's cost: beyond that, cost no longer counts
MIN_RISK = 1e-5  # that a round's episodes could hint at
MAX_RISK = 0.05  # meshes reach no less far than for this


class Round(NamedTuple):
    """What one round's policy did in simulation."""

    price: float  # of failure, in its sweep
    safety: float  # in the least safe scenario
    cost: float  # as the objective counts it; infinite if it has no episodes to count
    cost_safe: float  # NaN if none is safe


def round_of(goal: Goal, price: float, episodes: Episodes) -> Round:
    """The figures of the round that has run these episodes.

    Under a budget, the cost is that of the episodes that would be accepted, or of their tail.
    """
    safe_costs = np.sort(episodes.cost[episodes.safe])
    counted = episodes.cost if goal.objective.counts_failures else safe_costs
    if goal.objective.budgeted and goal.aim:
        counted = safe_costs[: math.ceil(goal.aim * len(episodes.cost))]
    cost = float(tail_terms(counted, goal.objective.tail).mean()) if len(counted) else math.inf
    if goal.lam is not None:  # the Lagrangian, with the sign of a cost
        cost = -float(goal.objective.reward(goal.lam, episodes.safe, episodes.cost).mean())
    cost_safe = float(safe_costs.mean()) if len(safe_costs) else math.nan
    return Round(price, episodes.safety, cost, cost_safe)


def risk_of(goal: Goal, rounds: Sequence[Round]) -> float:
    """The probability of failure that the next round should expect."""
    risk = MAX_RISK
    if goal.aim is not None:
        risk = 1 - goal.aim
    elif rounds:
        risk = 1 - rounds[-1].safety
    return min(max(risk, MIN_RISK), MAX_RISK)


def allowed_risk(goal: Goal, slack: float) -> float:
    """The probability of failure that the aim allows, and `slack` times a round's error more.

    A round measures its risk to within a tenth, or to within 0.006 if that is less.
    """
    risk = 0.0 if goal.aim is None else 1 - goal.aim
    return risk + slack * min(risk / 10, 0.006)


def rank(goal: Goal, each: Round, slack: float = 0.0) -> tuple[float, float]:
    """A key to sort by, best first: by how much a round exceeds the allowed risk, and its cost."""
    if goal.lam is not None:
        return float(each.safety == 0), each.cost
    return max(0.0, 1 - each.safety - allowed_risk(goal, slack)), each.cost


def best_rounds(goal: Goal, rounds: Sequence[Round]) -> list[int]:
    """The numbers of the rounds whose policies are worth keeping."""
    numbers = range(len(rounds))
    best = {min(numbers, key=lambda n: rank(goal, rounds[n], slack)) for slack in KEPT_SLACKS}
    if goal.objective.counts_failures and goal.aim is not None:
        # The classic optimum may give up on purpose in a few episodes, if that saves enough.
        best.add(min(numbers, key=lambda n: rounds[n].cost))
    return sorted(best)


def promise(goal: Goal, rounds: Sequence[Round]) -> tuple[float, float]:
    """A key to sort routes by, best first. A few failures too many are charged at their price."""

    def charged(each: Round) -> tuple[float, float]:
        far_off, _ = rank(goal, each, RACE_SLACK)
        missed, cost = rank(goal, each)
        return far_off, cost + 2 * each.price * missed

    return min(map(charged, rounds))


def damping(goal: Goal, rounds: Sequence[Round]) -> float:
    """How far the next policy is held back toward the last. It grows each time that one overshoots.

    A safe policy's grids may not reach the obstacles. The next one then runs into them, and the
    one after that is too careful again.
    """
    if goal.aim is None:
        return 0.0
    too_risky = [1 - each.safety > allowed_risk(goal, RACE_SLACK) for each in rounds]
    overshoots = sum(now and not before for before, now in pairwise([False, *too_risky]))
    return min(overshoots, 2) / (1 + min(overshoots, 2))


def aversion_factor(rounds: Sequence[Round], since: int) -> float:
    """The factor on the aversion to variance, which the rounds from number `since` on have had.

    Variance is only a guide to the tail, so each of them that did not lower the cost halves it.
    """
    setbacks = sum(now.cost >= before.cost for before, now in pairwise(rounds[since - 1 :]))
    return 0.5**setbacks


def is_settled(goal: Goal, rounds: Sequence[Round], min_rounds: int) -> bool:
    """Whether further rounds are unlikely to give a better policy."""
    if not min_rounds <= len(rounds) < MAX_ROUNDS:
        return len(rounds) >= MAX_ROUNDS
    missed, cost = min(rank(goal, each) for each in rounds)
    missed_before, cost_before = min(rank(goal, each) for each in rounds[:-PATIENCE])
    if missed_before:
        # Just short of α, more rounds may yet reach it.
        is_near = goal.aim is not None and missed < 1 - goal.aim
        return missed > 0.9 * missed_before and not is_near
    return cost > cost_before - PROGRESS * abs(cost_before)


def next_price(goal: Goal, rounds: Sequence[Round], episodes: Episodes) -> float:
    """The price of failure for the next round. `episodes` are those of the last one."""
    last = rounds[-1]
    costs = episodes.cost[episodes.safe]
    if len(costs) < 2:
        return 2 * last.price
    # At a lower price, a sweep would gamble on lucky episodes, or on saving a part of one step.
    stage = abs(costs).mean() / max(1.0, episodes.steps[episodes.safe].mean())
    lowest = max(_spread(episodes), stage / 2)
    highest = MAX_PRICE * (abs(costs).mean() or 1.0)
    if goal.lam is not None:
        wanted = goal.lam - costs.mean() if goal.objective.budgeted else goal.lam
    elif goal.aim is None:
        wanted = 3 * last.price
    else:
        wanted = last.price * _correction(allowed_risk(goal, slack=-1), rounds, episodes.count)
    if goal.objective.tail is not None:
        # A higher price lowers the tail's own, so going only halfway keeps it from swinging.
        lowest = max(lowest, math.sqrt(last.price * price_for_tail(goal, episodes)))
    return float(min(max(wanted, lowest), highest)) or last.price


def _spread(episodes: Episodes) -> float:
    """The deviation of a safe episode's cost within a scenario. Between them it is no luck."""
    columns = episodes.by_scenario(episodes.cost).T, episodes.by_scenario(episodes.safe).T
    return max(float(cost[safe].std()) for cost, safe in zip(*columns, strict=True) if safe.any())


def _correction(risk: float, rounds: Sequence[Round], episodes: int) -> float:
    """The factor on the price. Failures fall about in proportion to it, or faster.

    Each time that they have crossed their aim, the steps get smaller (Kesten's rule). The first
    two rounds are left out of that count, as their tubes are still far too wide.
    """
    excess = [(1 - each.safety + 1 / episodes) / (risk + 1e-12) for each in rounds]
    crossings = sum((a > 1) != (b > 1) for a, b in pairwise(excess[2:]))
    return float(np.clip(excess[-1] ** max(0.7 / (1 + crossings / 2), 0.25), 0.5, 2.0))
