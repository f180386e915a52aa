"""A job's finite model on an engine's workers: what a solve and a Pareto front both work with."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

from jcc_dist.engine.base import Engine, Progress
from jcc_dist.engine.noise_check import check_workers_draw_apart
from jcc_dist.engine.plan import BREADTH, Planner
from jcc_dist.engine.simulator import Simulator
from jcc_dist.engine.solver import BranchSolver
from jcc_dist.engine.workers import Workers
from jcc_dist.guarantees import Guarantee
from jcc_dist.guarantees.evidence import Solution
from jcc_dist.job.job import alpha_of, lambda_of, objective_of
from jcc_dist.objectives import Objective
from jcc_dist.pipeline.prepare import Prepared, PreparedGrid
from jcc_dist.policy.simulation import Episodes
from jcc_dist.policy.state_index import Arrays, make_state_index
from jcc_dist.runs.folder import Folder
from jcc_dist.runs.names import WORK
from jcc_dist.runs.writing import RECORDED_EPISODES
from jcc_dist.search.kinds import policy_set_for
from jcc_dist.search.members import Members, policy_of
from jcc_dist.search.policy_set import PolicySet
from jcc_dist.search.rounds import without_search

SIMULATION_SEED = 2  # beside the job's own seed; 0 and 1 draw the actions and the kernel's noise


class Seconds(NamedTuple):
    """The time that each phase has taken, named as in the summary."""

    abstraction: float | None  # building the finite model, if there is one
    solve: float
    simulation: float


class Session:
    """Searches and simulates on one model. It is the `Workbench` of the job's guarantee.

    The constructor starts the workers, and has them build and presolve the model. Branches are
    stored in `folder`. `breadth` is how many values of λ a round of the search solves.
    """

    def __init__(
        self,
        prepared: Prepared,
        engine: Engine,
        planner: Planner,
        folder: Folder,
        progress: Progress,
        breadth: int = BREADTH,
    ) -> None:
        self.prepared = prepared
        self.job = prepared.job
        self.engine = engine
        self.planner = planner
        self.folder = folder
        self.progress = progress
        self.breadth = breadth
        engine.start(planner, folder, progress)
        if isinstance(prepared, PreparedGrid):
            check_workers_draw_apart(engine, prepared.problem)

        self._began = time.monotonic()
        self._simulating = 0.0  # seconds
        self.workers = Workers(engine, prepared.abstraction, progress)
        self.model = self.workers.model
        all_values = self.job.storage.values == "all"
        self.solver = BranchSolver(self.workers, folder / WORK, list(prepared.axes()), all_values)

    def with_model(self, prepared: Prepared) -> "Session":
        """A session for another model of the same job. It takes over the workers and the clock."""
        self.solver.discard()
        engine = self.engine
        other = Session(prepared, engine, self.planner, self.folder, self.progress, self.breadth)
        other._began = self._began
        other._simulating = self._simulating
        other.workers.build_seconds += self.workers.build_seconds
        return other

    @cached_property
    def state_index(self) -> Arrays:
        """The controller's arrays, without a mixture or its tables of actions."""
        # Without a budget no action depends on the charges, and a grid's can be very many.
        by_state = self.model.exact or objective_of(self.job).budgeted
        idle = self.workers.idle()
        charges = self.workers.charges(by_state)
        return make_state_index(self.prepared.source, self.model, idle, charges)

    @cached_property
    def simulator(self) -> Simulator:
        return Simulator(self.workers, self.prepared.problem, self.state_index)

    @cached_property
    def guarantee(self) -> Guarantee:
        """The job's guarantee, ready to work on this model."""
        return self.prepared.guarantee.begun(self)

    def policy_set(self, objective: Objective | None = None) -> PolicySet:
        """A new set of policies, for the job's objective or for another."""
        _ = self.guarantee  # it may solve a safest policy of its own, which must come first
        objective = objective or objective_of(self.job)
        return policy_set_for(objective)(
            self.solver,
            objective,
            safest_ties=self.job.problem.ties == "safest",
            highest_budget=self.prepared.highest_budget,
            breadth=self.breadth,
        )

    def check_reachable(self, policies: PolicySet) -> None:
        """Refuse the job's α, if the safest policy shows that a search for it is in vain."""
        alpha = alpha_of(self.job)
        if alpha is not None:
            self.guarantee.check_reachable(self, policies, alpha)

    def search(self, policies: PolicySet) -> Solution:
        """The mixture that the job asks for, with simulated episodes."""
        alpha = alpha_of(self.job)
        if alpha is not None:
            return self.guarantee.search(self, policies, alpha)
        return self.guarantee.with_episodes(self, without_search(policies, lambda_of(self.job)))

    def simulate(self, members: Members, episodes: int, stream: int) -> Episodes:
        """Run a mixture on the real system. Each stream gives other episodes."""
        seed = [self.job.grid.seed, SIMULATION_SEED, stream]
        with self._running_episodes("Simulating"):
            return self.simulator.simulate(policy_of(members), episodes, seed, RECORDED_EPISODES)

    def replay(self, members: Members) -> Episodes:
        """Run a mixture on the job's measured sequences."""
        seed = [self.job.grid.seed, SIMULATION_SEED]
        with self._running_episodes("Replaying"):
            return self.simulator.replay(policy_of(members), seed, RECORDED_EPISODES)

    @contextmanager
    def _running_episodes(self, activity: str) -> Iterator[None]:
        """Announce the activity, and count its time as simulation."""
        began = time.monotonic()
        self.progress(activity, 0, 1)
        yield
        self._simulating += time.monotonic() - began

    def likely_limit(self, on_grid: float, simulated: float) -> str:
        """Advice on what keeps the best policy from being safer than this."""
        return self.prepared.likely_limit(on_grid, simulated)

    def seconds(self) -> Seconds:
        """The time spent so far."""
        building = self.workers.build_seconds
        solving = time.monotonic() - self._began - building - self._simulating
        return Seconds(abstraction=building, solve=solving, simulation=self._simulating)
