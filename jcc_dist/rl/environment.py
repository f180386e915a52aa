"""A continuous job as a Gymnasium environment, for learners other than ours."""

from typing import Any

import gymnasium
import numpy as np

from jcc_dist.errors import InputError, JccError
from jcc_dist.job.job import Job
from jcc_dist.job.load import check_is_job
from jcc_dist.numeric import Array
from jcc_dist.policy.batch import Batch
from jcc_dist.problem.build import build_problem
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.continuous.system import input_ranges
from jcc_dist.rl.frame import cost_scale
from jcc_dist.rl.schedule import LARGE_LAMBDA

_ONLY_ROW = np.zeros(1, int)  # the episode is a batch of one


class Environment(gymnasium.Env[Array, Array]):
    """A continuous job as a Gymnasium environment. Import it from `jcc_dist.rl`.

    An observation is the state, then the step, the cost so far, and 1 after a failure. An action
    has one number in [−1, 1] for each input. With C the episode's cost, the return is

        safe-optimal   safe · max(λ − C, 0)
        classic        safe · λ − C
        safest         safe

    `lam` is λ, and may be changed between episodes. It defaults to the job's, or else to a large
    one. A forbidden input ends the episode as a failure.
    """

    def __init__(self, job: Job, lam: float | None = None) -> None:
        check_is_job(job)
        problem = build_problem(job)
        if not isinstance(problem, ContinuousProblem):
            raise InputError("an Environment needs a continuous system, and this job is a table.")
        if problem.task:
            raise InputError('an Environment does not follow goal = "task". Use another goal.')
        self._problem = problem
        lam = job.problem.lam if lam is None else lam
        if lam is None:
            lam = LARGE_LAMBDA * cost_scale(problem, np.random.default_rng(0))
        self.lam = lam
        # The state can end beyond the world's bounds, and costs have none.
        largest = np.finfo(np.float32).max
        state_limit = np.full(len(problem.start), largest)
        self.observation_space = gymnasium.spaces.Box(
            low=np.array([*-state_limit, 0, -largest, 0], np.float32),
            high=np.array([*state_limit, job.problem.horizon, largest, 1], np.float32),
        )
        self.action_space = gymnasium.spaces.Box(-1, 1, (len(problem.system.inputs),))
        self._episode = Batch(problem, problem.start[None])
        self._k = 0
        self._over = True

    def input_for(self, action: Array) -> Array:
        """Return the system's input that an action in [−1, 1] stands for."""
        low, high = input_ranges(self._problem.system)
        action = np.asarray(action, float)
        if action.shape != low.shape or not np.isfinite(action).all():
            raise InputError(f"an action is {len(low)} finite numbers, not {action.tolist()}.")
        return np.clip(low + (action + 1) / 2 * (high - low), low, high)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Begin an episode at the job's start, or at the state `options["start"]`."""
        super().reset(seed=seed)
        (usual,) = self._problem.starts(1, self.np_random)
        start = np.asarray((options or {}).get("start", usual), float)
        if start.shape != usual.shape:
            raise InputError(f"a start is {len(usual)} numbers, not {start.tolist()}.")
        self._episode = Batch(self._problem, self._problem.world.wrap(start[None]))
        self._k = 0
        self._over = False
        return self._observation(), {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Apply an action. The horizon is part of the problem, so an episode is never truncated.

        The info holds `safe`, and `cost`: the episode's so far, with the terminal cost at its end.
        """
        if self._over:
            raise JccError("no episode is running: call reset() first.")
        episode = self._episode
        u = self.input_for(action)[None]
        paid = 0.0
        if not episode.done[0]:  # else it began in the target, or failed
            if self._problem.allowed(episode.x, u)[0]:
                paid = episode.step(_ONLY_ROW, u, self._k, self.np_random)[0]
                self._k += 1
            else:
                episode.failed[0] = True
                episode.done[0] = True
        self._over = bool(episode.done[0])
        safe = bool(episode.safe[0])
        total = float(episode.cost[0] + episode.terminal[0])
        objective = self._problem.spec.objective
        # Where every episode's cost counts, each step pays its own at once.
        cost = paid + episode.terminal[0] if objective.counts_failures else total
        reward = objective.reward(self.lam, safe, cost)
        return self._observation(), float(reward), self._over, False, {"safe": safe, "cost": total}

    def _observation(self) -> Array:
        episode = self._episode
        return np.array([*episode.x[0], self._k, episode.cost[0], episode.failed[0]], np.float32)
