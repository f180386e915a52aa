"""Refinement along one route, in rounds. Each round:

1. fits a tube to the last round's episodes;
2. sweeps it, which gives a policy;
3. simulates that policy;
4. moves the price of failure toward the α that is asked.

The first rounds are a *race*, on coarser grids, in which several routes take part. They use the
conditional merit whatever the objective, as that finds its way when few episodes succeed.

Measured sequences may be harsher than the model. For a job that replays them, some last rounds
therefore raise the price again and again, and their policies are the *rungs* of a ladder.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from jcc_dist.guarantees import Demand
from jcc_dist.numeric import Array
from jcc_dist.policy.refined import RefinedPolicy
from jcc_dist.policy.simulation import Episodes, joined, simulate
from jcc_dist.policy.state_index import Arrays
from jcc_dist.refine import steering
from jcc_dist.refine.effort import Effort
from jcc_dist.refine.laws import mixture_of, packed
from jcc_dist.refine.merit import Merit
from jcc_dist.refine.paths import Paths, Place, has_success, recorded
from jcc_dist.refine.plant import Plant
from jcc_dist.refine.setting import Setting, Share
from jcc_dist.refine.steering import Round
from jcc_dist.refine.sweep import sweep
from jcc_dist.refine.tail import aversion_of
from jcc_dist.refine.tube import (
    Tube,
    first_widening,
    moved_to,
    moves_to_fit,
    next_tube,
    tube_arrays,
    tube_from,
)
from jcc_dist.search.trials import Goal

RACE_ROUNDS = 5
RECORDED_EPISODES = 3000  # of a round: they give a cloud's deviations to within 2 %
RECORDED_MOVES = 600_000  # at most, with a long horizon
FAILURES_TO_SEE = 100  # a round simulates enough episodes for so many, if α is just met
MAX_EPISODES = 40_000  # of a round
NARROWING = 0.6  # of the first tube, each time that no episode succeeds: its grids are then finer
CAUTION = 1.3  # the factor on the price after a policy that has lost most of its episodes
RUNGS = 8
RUNG_FACTOR = 2.0  # on the price from one rung to the next, which about halves the failures
SEED = 4  # beside the job's own seed; the uniform grid uses those below
# The streams of random numbers below that seed.
SCOUTING, SWEEPING, STEERING, CHOOSING, CERTIFYING = range(5)


class Refinement(NamedTuple):
    """A job, as far as refinement needs to know it."""

    plant: Plant
    goal: Goal
    demand: Demand
    effort: Effort
    seed: int

    def stream(self, *numbers: int) -> list[int]:
        """A seed for random numbers. Different numbers give independent streams."""
        return [self.seed, SEED, *(number + 1 for number in numbers)]  # NumPy ignores a final 0

    def rng(self, *numbers: int) -> np.random.Generator:
        return np.random.default_rng(self.stream(*numbers))

    @property
    def recorded_episodes(self) -> int:
        return min(RECORDED_EPISODES, RECORDED_MOVES // self.plant.horizon)


class Checkpoints(Protocol):
    """Where the sweeps of one route are kept. A resumed run finds them, and redoes the rest."""

    def load(self, number: int) -> Arrays | None: ...

    def save(self, number: int, arrays: Arrays) -> None: ...


@dataclass
class Course:
    """One route, and how far its refinement has got."""

    job: Refinement
    route: int
    paths: Paths  # to which the next tube is fitted: at first those of the route itself
    price: float  # of failure, for the next round
    rounds: list[Round] = field(default_factory=list)
    kept: dict[int, Arrays] = field(default_factory=dict)  # the best rounds' policies, by number
    rungs: int = 0  # how many of the last rounds were for the ladder
    _tube: Tube = field(default_factory=dict)
    _guide: tuple[RefinedPolicy, Episodes] | None = None  # whose episodes the paths are

    @property
    def is_racing(self) -> bool:
        return len(self.rounds) < RACE_ROUNDS

    @property
    def is_finished(self) -> bool:
        replays = self.job.plant.problem.replay is not None and self.job.goal.aim is not None
        return self._is_settled and self.rungs == (RUNGS if replays else 0)

    @property
    def _is_settled(self) -> bool:
        """Whether further rounds are unlikely to give a cheaper policy that meets the aim."""
        job = self.job
        return self.rungs > 0 or steering.is_settled(job.goal, self.rounds, job.effort.min_rounds)

    def run_round(self, share: Share, checkpoints: Checkpoints) -> None:
        """Sweep or load the next round's policy, simulate it, and set the tube and the price."""
        job = self.job
        number = len(self.rounds)
        if self._is_settled:
            self.rungs += 1
            self.price = RUNG_FACTOR * self.rounds[-1].price
        solved = checkpoints.load(number)
        if solved is None:
            solved = self._solve(share)
            checkpoints.save(number, solved)
        self._tube = tube_from(solved)
        policy = mixture_of(job.plant, [solved])
        episodes, paths = self._simulate(policy)
        self.rounds.append(steering.round_of(job.goal, self.price, episodes))

        policies = self.kept | {number: solved}
        best = policies if self.rungs else steering.best_rounds(job.goal, self.rounds)
        self.kept = {each: policies[each] for each in best}

        least_safety = self._guide[1].safe.mean() / 2 if self._guide else 0
        if episodes.safe.mean() > least_safety and has_success(paths):
            self._guide = policy, episodes
            self.paths = paths
            self.price = steering.next_price(job.goal, self.rounds, episodes)
        else:
            # Its episodes went where the grids saw too little. The next ones must reach so far.
            self._tube = moved_to(job.plant, self._tube, paths)
            self.price *= CAUTION

    def _solve(self, share: Share) -> Arrays:
        """The arrays of the next round's policy, and of its tube."""
        job = self.job
        plant = job.plant
        number = len(self.rounds)
        rng = job.rng(SWEEPING, self.route, number)
        fitted = moves_to_fit(plant, self.paths)
        fineness = job.effort.fineness(coarse=self.is_racing)
        if self._guide:
            tube = next_tube(plant, fitted, self._tube)
            guess = partial(_inputs_of, self._guide[0])
        else:
            widening = first_widening(plant, self.paths, rng) * NARROWING**number
            tube = next_tube(plant, fitted, last={}, widening=widening)
            guess = partial(_first_input, fitted)
            # So poor a guess needs a longer search.
            fineness = fineness._replace(
                shared_tries=fineness.shared_tries + 5, passes=fineness.passes + 1
            )
        setting = Setting(
            plant=plant,
            fitted=fitted,
            merit=self._merit(),
            fineness=fineness,
            risk=steering.risk_of(job.goal, self.rounds) / RUNG_FACTOR**self.rungs,
            guess=guess,
            damping=steering.damping(job.goal, self.rounds[RACE_ROUNDS:]),
            share=share,
            rng=rng,
        )
        laws, tube = sweep(setting, tube)
        return packed(plant, laws) | tube_arrays(tube)

    def _merit(self) -> Merit:
        """The loss that the next sweep minimises."""
        if self.is_racing or not self._guide:
            return Merit(self.price, conditional=True)
        _, episodes = self._guide
        if not self.job.goal.objective.counts_failures:
            factor = steering.aversion_factor(self.rounds, since=RACE_ROUNDS)
            aversion = factor * aversion_of(self.job.goal, episodes)
            return Merit(self.price, conditional=True, aversion=aversion)
        if self.job.goal.lam is not None:
            return Merit(self.job.goal.lam, conditional=False)
        # At a price below the cost to go, it would be best to fail at once.
        spent = min(moves.spent.mean() for moves in self.paths.values())
        # A sweep has the costs of the first scenario, so the others count only if it has failed.
        in_first = np.arange(len(episodes.safe)) % len(self.job.plant.problem.versions) == 0
        counted = episodes.safe & in_first if episodes.safe[in_first].any() else episodes.safe
        to_go = max(0.0, episodes.cost[counted].mean() - spent)
        return Merit(self.price + to_go, conditional=False)

    def _simulate(self, policy: RefinedPolicy) -> tuple[Episodes, Paths]:
        """A round's episodes. All rounds meet the same noise, so luck hardly sways their order."""
        job = self.job
        rng = job.rng(STEERING)
        episodes, paths = recorded(job.plant, policy, job.recorded_episodes, rng)
        wanted = min(FAILURES_TO_SEE / steering.risk_of(job.goal, self.rounds), MAX_EPISODES)
        more = round(wanted) - episodes.count
        if more > 0 and not self.is_racing:
            episodes = joined([episodes, simulate(job.plant.problem, policy, more, rng)])
        return episodes, paths


def _inputs_of(policy: RefinedPolicy, place: Place, x: Array) -> Array:
    """A `Guess`: the inputs of an earlier round's policy."""
    k, status = place
    u, _ = policy.inputs_on(policy.arrays["nearest_grid"][0, k, status], x)
    return u


def _first_input(fitted: Paths, place: Place, x: Array) -> Array:
    """A `Guess` before there is a policy: one input of the route, at every state."""
    return fitted[place].u[:1].repeat(len(x), axis=0)
