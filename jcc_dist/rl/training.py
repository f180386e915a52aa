"""Learning a policy for one seed, and choosing among seeds."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import jax
import numpy as np

from jcc_dist.errors import InputError, JccError
from jcc_dist.numeric import Array
from jcc_dist.policy.network import Arrays, NetworkPolicy, inputs_of
from jcc_dist.problem.build import Problem
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.specification import FREE
from jcc_dist.rl import calibration, experience, schedule
from jcc_dist.rl.fitting import fit_cost, frame_of
from jcc_dist.rl.sac import Learner, Networks
from jcc_dist.rl.settings import Settings

BLOCK = 250  # updates in one jitted call
VALIDATIONS = 100  # at most, and as many reports
SAVE_SECONDS = 30.0
COST_ROWS = 20_000  # that the cost head is fitted on

Report = Callable[[int, dict[str, float]], None]
Save = Callable[[dict[str, Array]], None]


@dataclass(frozen=True)
class Learned:
    """A calibrated policy. Its figures are from the episodes that chose it: certify it anew."""

    policy: NetworkPolicy
    seed: int
    lam: float | None  # None for the safest objective
    updates: int
    seconds: float
    safety: float
    accepted: float
    cost: float  # E[a·C] for safe-optimal, else E[C]


@dataclass
class _Progress:
    """All that changes during training."""

    nets: Networks
    memory: Array
    lam: float
    best_actor: Arrays
    best_lam: float
    best_rank: tuple[float, float] = (math.inf, math.inf)
    updates: int = 0
    seconds: float = 0.0

    def arrays(self) -> dict[str, Array]:
        leaves = jax.tree.leaves_with_path(vars(self))
        return {_name(path): np.array(leaf) for path, leaf in leaves}

    def like(self, arrays: Mapping[str, Array]) -> "_Progress":
        """Progress of this shape, with the values that `arrays` gave."""

        def read(path: jax.tree_util.KeyPath, leaf: object) -> object:
            array = np.asarray(arrays[_name(path)])
            return array.item() if isinstance(leaf, int | float) else array

        return _Progress(**jax.tree.map_with_path(read, vars(self)))


def check_learnable(problem: Problem) -> ContinuousProblem:
    """The problem, or an InputError that says why it cannot be learned."""
    if not isinstance(problem, ContinuousProblem):
        raise InputError("a table is solved exactly, with no learning: use `jcc solve`.")
    if not len(problem.system.inputs):
        raise InputError("the system has no inputs, so there is nothing to learn. Use `jcc solve`.")
    if problem.defines("allowed"):
        raise InputError(
            f"{type(problem.system).__name__}.allowed forbids some inputs, and a learned "
            "controller cannot promise to avoid them. Remove `allowed` and clip the input in "
            "`step`, or use `jcc solve`."
        )
    if problem.task:
        raise InputError('`jcc train` does not learn goal = "task". Use `jcc solve`.')
    if (problem.event_at(problem.starts(1000, np.random.default_rng(0))) != FREE).all():
        raise InputError(
            "problem.start is in the target or unsafe, so there is nothing to learn. Move it."
        )
    return problem


def learn(
    problem: Problem,
    settings: Settings,
    seed: int,
    *,
    report: Report | None = None,
    save: Save | None = None,
    restored: Mapping[str, Array] | None = None,
) -> Learned:
    """Train for the job's `rl.updates`, and calibrate the result.

    `report` gets the curves and `save` gets checkpoints. From one of those as `restored`, with the
    same problem and seed, training ends as it would have without the interruption.
    """
    saved = time.monotonic()
    problem = check_learnable(problem)
    rng = np.random.default_rng([seed, 0])
    frame = frame_of(problem, rng)
    learner = Learner(frame, settings.objective)
    nets, lam = learner.initial(rng), schedule.first_lambda(settings, float(frame["cost_scale"]))
    now = _Progress(nets, experience.empty_memory(frame), lam, nets.actor, lam)
    if restored is not None:
        now = now.like(restored)
    began = saved - now.seconds
    period = BLOCK * math.ceil(settings.updates / BLOCK / VALIDATIONS)
    while now.updates < settings.updates:
        # Each block has its own generator, so that a checkpoint need not hold one.
        rng = np.random.default_rng([seed, 1, now.updates])
        phase = schedule.phase_at(settings, now.updates / settings.updates, now.lam)
        steps = experience.explore(problem, frame, now.nets.actor, phase, rng)
        now.memory = experience.remember(now.memory, steps)
        count = min(BLOCK, settings.updates - now.updates)
        now.nets, loss = learner.improve(now.nets, now.memory, phase, count, rng)
        now.updates += count
        if not math.isfinite(loss):
            raise JccError(
                f"learning diverged by update {now.updates}. Check that states and costs stay "
                "within about 1e15, or try another rl.seed."
            )
        if now.updates % period == 0 or now.updates == settings.updates:
            metrics = _validate(problem, settings, frame, now, phase, rng)
            if report:
                report(now.updates, metrics | {"critic_loss": loss})
        if save and time.monotonic() - saved >= SAVE_SECONDS:
            now.seconds = time.monotonic() - began
            save(now.arrays())
            saved = time.monotonic()
    policy, choice, lam = _finish(problem, settings, frame, now, np.random.default_rng([seed, 2]))
    return Learned(
        policy=policy,
        seed=seed,
        lam=None if settings.objective == "safest" else lam,
        updates=now.updates,
        seconds=time.monotonic() - began,
        safety=choice.safety,
        accepted=choice.accepted,
        cost=choice.cost,
    )


def best(candidates: Sequence[Learned], settings: Settings) -> Learned:
    """Of those that reach α, the best by the objective; if none does, the safest."""
    return min(candidates, key=lambda learned: calibration.rank(settings, learned))


def _validate(
    problem: ContinuousProblem,
    settings: Settings,
    frame: Arrays,
    now: _Progress,
    phase: schedule.Phase,
    rng: np.random.Generator,
) -> dict[str, float]:
    """Try the actor without noise; in the last phase, keep it if it is the best, and move λ."""
    budgets = phase.budgets(9, reach=2)
    episodes = calibration.quick_episodes(settings, len(budgets))
    trials = calibration.try_budgets(problem, {**frame, **now.nets.actor}, budgets, episodes, rng)
    choice = calibration.choose(settings, budgets, trials)
    if phase.number == 3:
        if (rank := calibration.rank(settings, choice)) < now.best_rank:
            now.best_actor, now.best_lam, now.best_rank = now.nets.actor, now.lam, rank
        now.lam = schedule.next_lambda(
            settings, now.lam, float(frame["cost_scale"]), choice, trials
        )
    return {
        "phase": phase.number,
        "lambda": phase.lam,
        "safety": choice.safety,
        "accepted": choice.accepted,
        "cost": choice.cost,
        "cost_safe": choice.cost_safe,
    }


def _finish(
    problem: ContinuousProblem,
    settings: Settings,
    frame: Arrays,
    now: _Progress,
    rng: np.random.Generator,
) -> tuple[NetworkPolicy, calibration.Choice, float]:
    """The last actor or the best validated one, as it will be deployed; with its figures and λ."""
    steps = experience.unpack(frame, now.memory[rng.integers(len(now.memory), size=COST_ROWS)])
    head = fit_cost(problem, steps.x.T.astype(float), inputs_of(frame, steps.action).T, rng)
    finalists = [(now.nets.actor, now.lam)]
    if math.isfinite(now.best_rank[0]):
        finalists.append((now.best_actor, now.best_lam))
    candidates = [
        ({**frame, **head, **actor}, schedule.phase_at(settings, 1, lam).budgets(25, reach=3))
        for actor, lam in finalists
    ]
    winner, choice = calibration.calibrate(problem, settings, candidates, rng)
    # A policy that misses α has no multiplier of its own.
    lam = choice.lam if math.isfinite(choice.lam) else finalists[winner][1]
    return choice.policy(candidates[winner][0]), choice, lam


def _name(path: jax.tree_util.KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="_")
