"""Mixing the best refined policies, and certifying the mixture on fresh episodes."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from jcc_dist.errors import UnreachableError
from jcc_dist.guarantees.episodes import ATTEMPTS
from jcc_dist.guarantees.guarantee import Demand
from jcc_dist.guarantees.sequence import last_to_pass
from jcc_dist.numeric import Array
from jcc_dist.objectives.cvar import tail_terms
from jcc_dist.policy.confidence import certifiable, lower_bound
from jcc_dist.policy.refined import RefinedPolicy
from jcc_dist.policy.simulation import Episodes, replay
from jcc_dist.policy.state_index import Arrays
from jcc_dist.refine.crew import Crew
from jcc_dist.refine.laws import mixture_of
from jcc_dist.refine.rounds import CERTIFYING, CHOOSING
from jcc_dist.search.trials import Choice, Goal, Trials, best_choice

# Whichever policy is delivered, the job's confidence must hold. So a uniform grid gives up its
# last attempt at a certificate, and the refined policy's attempts share that one's risk.
UNIFORM_ATTEMPTS = ATTEMPTS[:-1]
REFINED_ATTEMPTS = [each._replace(share=each.share * ATTEMPTS[-1].share) for each in ATTEMPTS]
# On measured sequences each has one attempt. They are few, so a small share would cost much.
REPLAY_ATTEMPTS = [ATTEMPTS[0]._replace(share=0.5)]
FAILURES_TO_CHOOSE = 2000  # among so many, a mixture's risk is known to about 2 %
STANDARD_ERRORS = 2.0  # by which a refined policy must beat the uniform one, to replace it


class Certified(NamedTuple):
    """A refined policy, with episodes that played no part in choosing it."""

    policy: RefinedPolicy
    lam: float | None
    episodes: Episodes
    risk: float  # at which those episodes bound its safety


def shared(demand: Demand, replays: bool) -> tuple[Demand, Demand]:
    """The demands on the uniform grid and on refinement, if both may try for a certificate."""
    attempts = [REPLAY_ATTEMPTS] * 2 if replays else [UNIFORM_ATTEMPTS, REFINED_ATTEMPTS]
    return demand._replace(attempts=attempts[0]), demand._replace(attempts=attempts[1])


def choosing_episodes(demand: Demand) -> int:
    """How many episodes each candidate runs before one is chosen."""
    if demand.alpha is None:
        return demand.episodes
    return math.ceil(min(demand.episodes, FAILURES_TO_CHOOSE / max(1 - demand.alpha, 1e-9)))


def first_aim(demand: Demand) -> float | None:
    """The share of episodes to accept, from which a certificate of α is very likely."""
    if demand.alpha is None:
        return None
    return demand.attempts[0].aim(demand.alpha, choosing_episodes(demand), demand.confidence)


class Candidates:
    """The refined policies from which one mixture is chosen. Each is simulated when this is made.

    `fallback` has the arrays of the coarse policy that they all share.
    """

    def __init__(self, crew: Crew, policies: Sequence[Arrays], fallback: Arrays) -> None:
        self._crew = crew
        self._demand = crew.job.demand
        self._policies = policies
        self._fallback = fallback
        job = crew.job
        alone = [mixture_of(job.plant, [each], fallback=fallback) for each in policies]
        count = choosing_episodes(job.demand)
        self._trials = Trials.of(
            [crew.simulate(each, count, job.stream(CHOOSING), record=0) for each in alone]
        )
        self.highest = 0.0  # the α that they can be certified to, if `certified` finds none
        self.refusal: UnreachableError | None = None  # if even the safest fails on a replay

    @property
    def safest(self) -> float:
        """The highest simulated safety of any of them."""
        return float(self._trials.rates(self._trials.safe).max())

    def _beats(self, choice: Choice, other: Episodes) -> bool:
        """Whether a mixture is clearly better than the policy that ran these episodes."""
        goal = self._crew.job.goal
        trials = self._trials
        scenarios = trials.scenarios
        own = [
            _estimates(goal, trials.safe[member], trials.cost[member], choice.limit, scenarios)
            for member in choice.members
        ]
        theirs = _estimates(goal, other.safe, other.cost, _limit_for(goal, other), scenarios)
        # The first score in which they clearly differ decides.
        for score, (rival_mean, rival_variance) in enumerate(theirs):
            means, variances = np.array(own)[:, score].T
            gain = rival_mean - choice.weights @ means
            error = math.sqrt(variances.max() + rival_variance)
            if abs(gain) > STANDARD_ERRORS * error + 1e-9 * abs(rival_mean):  # false for NaN
                return bool(gain > 0)
        return False

    def certified(self, rival: Episodes | None, record: int) -> Certified | None:
        """Their best mixture with its certificate, and with the paths of `record` episodes.

        It is None if none can be certified, or none beats the policy whose episodes are `rival`.
        """
        alpha, count, confidence, attempts = self._demand
        goal = self._crew.job.goal
        if alpha is None:
            choice = best_choice(goal, self._trials)
            if rival is not None and not self._beats(choice, rival):
                return None
            return self._delivered(choice, self._episodes_of(choice, record), 1 - confidence)
        if self._crew.job.plant.problem.replay is not None:
            return self._by_replay(alpha, rival, record)
        choosing = choosing_episodes(self._demand)
        first = attempts[0]
        self.highest = certifiable(self.safest, choosing, first.risk(confidence), first.margin)
        for number, attempt in enumerate(attempts):
            risk = attempt.risk(confidence)
            if certifiable(self.safest, count, risk, margin=0.0) < alpha:
                break
            aim = attempt.aim(alpha, choosing, confidence)
            choice = best_choice(goal._replace(aim=aim), self._trials)
            if rival is not None and not self._beats(choice, rival):
                break
            episodes = self._episodes_of(choice, record, attempt=number)
            bound = lower_bound(episodes.fewest(episodes.accepted), count, risk)
            if bound >= alpha:
                return self._delivered(choice, episodes, risk)
            self.highest = min(self.highest, bound)
        return None

    def _by_replay(self, alpha: float, rival: Episodes | None, record: int) -> Certified | None:
        """The last to pass on the measured sequences, of the policies in the order of safety."""
        goal = self._crew.job.goal
        safety = self._trials.rates(self._trials.safe)
        # Of equally safe policies the later comes first, as it was solved at a higher price.
        order = np.argsort(safety, kind="stable")[::-1].tolist()
        ladder = [
            best_choice(goal, self._trials.only(member))._replace(members=[member])
            for member in order
            if member == order[0] or safety[member] >= alpha
        ]
        replayed = partial(self._episodes_of, record=record)
        try:
            choice, episodes, risk = last_to_pass(ladder, replayed, alpha, self._demand.risk)
        except UnreachableError as refusal:
            self.refusal = refusal
            return None
        if rival is not None and not self._beats(choice, rival):
            return None
        return self._delivered(choice, episodes, risk)

    def _episodes_of(self, choice: Choice, record: int, attempt: int = 0) -> Episodes:
        """The episodes that certify a mixture: the measured sequences, or each attempt's own."""
        job = self._crew.job
        policy = self._policy_of(choice)
        seed = job.stream(CERTIFYING, attempt)
        if job.plant.problem.replay is not None:
            return replay(job.plant.problem, policy, np.random.default_rng(seed), record)
        return self._crew.simulate(policy, self._demand.episodes, seed, record)

    def _delivered(self, choice: Choice, episodes: Episodes, risk: float) -> Certified:
        lam = choice.lam if choice.lam < math.inf else None
        return Certified(self._policy_of(choice), lam, episodes, risk)

    def _policy_of(self, choice: Choice) -> RefinedPolicy:
        members = [self._policies[member] for member in choice.members]
        plant = self._crew.job.plant
        return mixture_of(plant, members, choice.weights, choice.limit, self._fallback)


def _estimates(goal: Goal, safe: Array, cost: Array, limit: float, scenarios: int) -> Array:
    """Each score's mean over the scenarios and that mean's variance, (scores, 2), or else NaN."""
    by_scenario = [
        [
            (each.mean(), each.var() / len(each)) if len(each) else (np.nan, np.nan)
            for each in _scores(goal, safe[i::scenarios], cost[i::scenarios], limit)
        ]
        for i in range(scenarios)
    ]
    return np.mean(by_scenario, axis=0) / [1, scenarios]


def _scores(goal: Goal, safe: Array, cost: Array, limit: float) -> list[Array]:
    """Samples whose means rate a policy. Lower is better, and later ones only break ties."""
    if goal.lam is not None:
        return [-goal.objective.reward(goal.lam, safe, cost)]
    if goal.aim is None:
        return [1.0 - safe, cost[safe]]
    counted = cost if goal.objective.counts_failures else cost[safe & (cost <= limit)]
    return [tail_terms(counted, goal.objective.tail)]


def _limit_for(goal: Goal, episodes: Episodes) -> float:
    """The cost up to which these safe episodes must be accepted to meet the aim."""
    costs = np.sort(episodes.by_scenario(np.where(episodes.safe, episodes.cost, np.inf)), axis=0)
    needed = math.ceil((goal.aim or 0) * episodes.count)
    return goal.limit(float(costs[needed - 1].max()) if 0 < needed <= len(costs) else math.inf)
