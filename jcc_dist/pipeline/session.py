"""A model on an engine: what solving a job and drawing its Pareto front have in common."""

import time
from functools import cached_property

from jcc_dist.dp.presolve import presolve
from jcc_dist.engine.base import Engine, Progress
from jcc_dist.engine.plan import Plan
from jcc_dist.engine.solver import Solver
from jcc_dist.job.job import alpha_of, guarantee_of
from jcc_dist.pipeline.prepare import Prepared
from jcc_dist.policy.simulation import Episodes, simulate_batches
from jcc_dist.policy.state_index import Arrays, make_state_index
from jcc_dist.runs.folder import Folder
from jcc_dist.runs.names import WORK
from jcc_dist.runs.writing import RECORDED
from jcc_dist.search import dual
from jcc_dist.search.calibrate import Calibration, Members, members_of
from jcc_dist.search.dual import Answer
from jcc_dist.search.policies import policy_of
from jcc_dist.search.policy_set import PolicySet
from jcc_dist.threads import Threads


class Session:
    def __init__(
        self,
        prepared: Prepared,
        engine: Engine,
        threads: Threads,
        plan: Plan,
        folder: Folder,
        progress: Progress,
    ) -> None:
        self.prepared, self.threads, self.progress = prepared, threads, progress
        self.job, self.folder = prepared.job, folder
        engine.start(plan, folder, progress)
        self._began = time.monotonic()
        self.model = model = prepared.build(engine, progress)
        self._built, self._simulating = time.monotonic(), 0.0

        progress("Finding the safest policy", 0, 1)
        found, axes = presolve(model, threads), list(prepared.axes())
        self.solver = Solver(engine, plan, found, folder / WORK, axes, progress)

    @cached_property
    def state_index(self) -> Arrays:
        return make_state_index(self.prepared.source, self.model)

    def policy_set(self, objective: str) -> PolicySet:
        classic, safest_ties = objective == "classic", self.job.problem.ties == "safest"
        return PolicySet(
            self.solver, self.threads, classic, safest_ties, self.prepared.highest_budget
        )

    def search(self, policies: PolicySet) -> tuple[Answer, Episodes, float]:
        """The answer, its simulated episodes, and the risk at which to bound their safety."""
        job, settings = self.job, self.job.simulation
        if (alpha := alpha_of(job)) is None:
            lam = None if job.problem.objective == "safest" else job.problem.lam
            answer = dual.safest(policies) if lam is None else dual.at_lambda(policies, lam)
        elif guarantee_of(job) == "simulated":
            calibration = Calibration(
                policies, self.simulate, settings.episodes, self.prepared.limit
            )
            return calibration.certify(alpha, settings.confidence)
        else:
            answer = dual.at_alpha(policies, alpha + self.prepared.error)
        episodes = self.simulate(members_of(answer.mixture), settings.episodes, 1)
        return answer, episodes, 1 - settings.confidence

    def simulate(self, members: Members, episodes: int, stream: int) -> Episodes:
        began, seed = time.monotonic(), [self.job.grid.seed, 2, stream]
        self.progress("Simulating", 0, 1)
        policy = policy_of(members, self.state_index)
        found = simulate_batches(
            self.prepared.problem, policy, episodes, seed, self.threads, RECORDED
        )
        self._simulating += time.monotonic() - began
        return found

    def seconds(self) -> tuple[float, float, float]:
        """Spent so far on the model, on solving and on simulation."""
        solving = time.monotonic() - self._built - self._simulating
        return self._built - self._began, solving, self._simulating
