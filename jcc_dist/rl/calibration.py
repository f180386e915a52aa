"""Choosing budgets, and how to mix them, from simulated episodes.

One actor started with different budgets is a family of policies. For a multiplier λ the best of
them has the highest Lagrangian gain, and its accepted probability rises with λ. So bisection finds
the two between which α lies, as the search on the grid does.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.policy.confidence import needed_rate
from jcc_dist.policy.network import Arrays, NetworkPolicy
from jcc_dist.policy.simulation import follow
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.rl.settings import Settings

CHUNK = 8192  # episodes at a time, so that the networks' activations stay in the cache
SCAN_EPISODES = 60_000  # for one actor, over all its budgets


class Trials(NamedTuple):
    """Outcomes, each (budgets, episodes)."""

    safe: Array
    cost: Array
    spent: Array  # the cost as the policy counts it


class Figures(Protocol):
    """What policies are ranked by."""

    @property
    def safety(self) -> float: ...
    @property
    def accepted(self) -> float: ...
    @property
    def cost(self) -> float: ...


@dataclass(frozen=True)
class Choice:
    """A mixture of budgets, and what it did on the episodes from which it was chosen."""

    budgets: Array
    weights: Array
    lam: float  # infinite if α is missed
    limit: float
    safety: float
    cost: float  # the objective's: E[a·C] for safe-optimal, else E[C]
    cost_safe: float  # NaN if no episode was safe
    accepted: float

    def policy(self, arrays: Arrays) -> NetworkPolicy:
        limits = np.full(len(self.budgets), self.limit)
        return NetworkPolicy(
            {**arrays, "budgets": self.budgets, "weights": self.weights, "limits": limits}
        )


def aim_of(settings: Settings) -> float | None:
    """The least validated probability from which fresh episodes will very likely certify α."""
    alpha = settings.alpha
    if not alpha:
        return alpha
    rate = needed_rate(alpha, settings.episodes, 1 - settings.confidence)
    return min(rate + 1e-9, 1.0)  # so that rounding in a mixture cannot fall short


def rank(settings: Settings, figures: Figures) -> tuple[float, float]:
    """Lower is better: first how far short of α a policy falls, then its objective."""
    if settings.objective == "safest":
        return -figures.safety, figures.cost
    rate = aim_of(settings)
    if rate is None:
        return 0.0, figures.cost - (settings.lam or 0.0) * figures.accepted
    return max(rate - figures.safety - 1e-9, 0.0), figures.cost


def quick_episodes(settings: Settings, budgets: int) -> int:
    """How many episodes for each budget steer λ: more near α = 1, where failures are rare."""
    failures = max(1 - (aim_of(settings) or 0.0), 0.0025)
    return max(2000 // budgets, round(10 / failures))


def calibrate(
    problem: ContinuousProblem,
    settings: Settings,
    candidates: Sequence[tuple[Arrays, Array]],
    rng: np.random.Generator,
) -> tuple[int, Choice]:
    """Which of some actors, each with the budgets to try, is best, and its mixture."""
    scans = []
    for arrays, budgets in candidates:
        episodes = max(SCAN_EPISODES // len(budgets), quick_episodes(settings, len(budgets)))
        trials = try_budgets(problem, arrays, budgets, episodes, rng)
        scans.append(
            (choose(settings, budgets, trials), budgets[trials.safe.mean(axis=1).argmax()])
        )
    winner = min(range(len(scans)), key=lambda i: rank(settings, scans[i][0]))
    # The best of many was also lucky, so the weights come from new episodes. The safest budget
    # stands by in case the chosen ones fall short there.
    choice, safest = scans[winner]
    budgets = np.unique([*choice.budgets, safest])
    episodes = max(settings.episodes, 10_000)
    trials = try_budgets(problem, candidates[winner][0], budgets, episodes, rng)
    return winner, choose(settings, budgets, trials)


def try_budgets(
    problem: ContinuousProblem,
    arrays: Arrays,
    budgets: Array,
    episodes: int,
    rng: np.random.Generator,
) -> Trials:
    """Run as many episodes from the start with each budget."""
    policy = NetworkPolicy({**arrays, "budgets": budgets, "limits": np.full(len(budgets), np.inf)})
    members = np.repeat(np.arange(len(budgets)), episodes)
    chunks = np.split(members, range(CHUNK, len(members), CHUNK))
    parts = [follow(problem, policy, chunk, rng) for chunk in chunks]
    outcomes = zip(*((part.safe, part.cost, part.spent) for part in parts), strict=True)
    return Trials(*(np.concatenate(each).reshape(-1, episodes) for each in outcomes))


def choose(settings: Settings, budgets: Array, trials: Trials) -> Choice:
    """The mixture that is best for the job's objective; the safest member if none reaches α."""
    rate, safety = aim_of(settings), trials.safe.mean(axis=1)
    # Above this λ one more safe episode outweighs any difference in cost.
    huge = 4.0 * trials.safe.size * (np.abs(trials.spent).max() or 1.0)
    if rate is None and settings.objective != "safest":
        lam = settings.lam or 0.0
        return _mix(settings, budgets, trials, lam, {_best_at(settings, trials, lam)[0]: 1.0})
    if rate is None or safety.max() < rate:
        return _mix(settings, budgets, trials, np.inf, {_best_at(settings, trials, huge)[0]: 1.0})
    low, high = 0.0, huge
    for _ in range(60):
        lam = (low + high) / 2
        low, high = (low, lam) if _best_at(settings, trials, lam)[1] >= rate else (lam, high)
    bold, careful = (_best_at(settings, trials, lam)[0] for lam in (low, high))
    below, above = accepted_at(settings, trials, high)[[bold, careful]].mean(axis=1)
    if below >= rate:
        return _mix(settings, budgets, trials, high, {bold: 1.0})
    weight = min((rate - below) / (above - below), 1.0)
    return _mix(settings, budgets, trials, high, {bold: 1 - weight, careful: weight})


def accepted_at(settings: Settings, trials: Trials, lam: float) -> Array:
    """Which episodes count toward α at this λ."""
    return trials.safe & (trials.spent <= _limit(settings, lam))


def _limit(settings: Settings, lam: float) -> float:
    return lam if settings.objective == "safe-optimal" else np.inf


def _counted(settings: Settings, accepted: Array, cost: Array) -> Array:
    """Each member's objective."""
    return (cost * accepted if settings.objective == "safe-optimal" else cost).mean(axis=1)


def _best_at(settings: Settings, trials: Trials, lam: float) -> tuple[int, float]:
    """The member with the highest gain at λ, and its accepted probability."""
    accepted = accepted_at(settings, trials, lam)
    rates = accepted.mean(axis=1)
    member = int(np.argmax(lam * rates - _counted(settings, accepted, trials.spent)))
    return member, rates[member]


def _mix(
    settings: Settings, budgets: Array, trials: Trials, lam: float, shares: dict[int, float]
) -> Choice:
    members, weights = list(shares), np.array(list(shares.values()))
    accepted = accepted_at(settings, trials, lam)[members]
    safe, cost = trials.safe[members], trials.cost[members]
    safety = float(weights @ safe.mean(axis=1))
    return Choice(
        budgets=budgets[members],
        weights=weights,
        lam=float(lam),
        limit=float(_limit(settings, lam)),
        safety=safety,
        cost=float(weights @ _counted(settings, accepted, cost)),
        cost_safe=float(weights @ (safe * cost).mean(axis=1)) / safety if safety else np.nan,
        accepted=float(weights @ accepted.mean(axis=1)),
    )
