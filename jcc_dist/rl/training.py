"""Learning a policy for one seed, and choosing among seeds."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from jcc_dist.errors import InputError, JccError
from jcc_dist.numeric import Array
from jcc_dist.policy.network import Arrays, NetworkPolicy, inputs_of
from jcc_dist.problem.build import Problem
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.specification import FREE
from jcc_dist.rl import calibration, experience, schedule
from jcc_dist.rl.checkpoint import TrainingState
from jcc_dist.rl.fitting import fit_cost
from jcc_dist.rl.frame import can_earn, frame_of
from jcc_dist.rl.sac import Learner
from jcc_dist.rl.settings import Settings

BLOCK_UPDATES = 250  # in one jitted call
MAX_VALIDATIONS = 100  # each of which is also reported
SAVE_SECONDS = 30.0  # between checkpoints
COST_ROWS = 20_000  # steps of the replay memory on which the stage cost is fitted

Report = Callable[[int, dict[str, float]], None]  # gets the number of updates, and the metrics
Save = Callable[[dict[str, Array]], None]  # gets a checkpoint


@dataclass(frozen=True)
class Learned:
    """A calibrated policy. Its figures are from the episodes that chose it: certify it anew."""

    policy: NetworkPolicy
    seed: int
    lam: float | None  # None if the objective has no multiplier
    seconds: float
    safety: float
    accepted: float
    cost: float  # E[a·C] if the objective has a budget, else E[C]


def check_learnable(problem: Problem) -> ContinuousProblem:
    """The problem, or an InputError that says why it cannot be learned."""
    if not isinstance(problem, ContinuousProblem):
        raise InputError("a table is solved exactly, with no learning: use `jcc solve`.")
    objective = problem.spec.objective
    if not objective.learnable:
        raise InputError(
            f'`jcc train` has no learner for objective = "{objective.name}". Use `jcc solve`, '
            "or another objective."
        )
    if not len(problem.system.inputs):
        raise InputError("the system has no inputs, so there is nothing to learn. Use `jcc solve`.")
    if problem.defines("allowed"):
        raise InputError(
            f"{type(problem.system).__name__}.allowed forbids some inputs, and a learned "
            "controller cannot promise to avoid them. Remove `allowed` and clip the input in "
            "`step`, or use `jcc solve`."
        )
    if problem.scenarios:
        raise InputError("`jcc train` does not learn for system.scenarios. Use `jcc solve`.")
    if problem.task:
        raise InputError('`jcc train` does not learn goal = "task". Use `jcc solve`.')
    if objective.budgeted and can_earn(problem):
        raise InputError(
            f"the system has negative costs, and `jcc train` learns the {objective.name} objective "
            'only without them. Use `jcc solve`, or objective = "classic".'
        )
    starts = problem.starts(1000, np.random.default_rng(0))
    if (problem.event_at(starts) != FREE).all():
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
    last_saved = time.monotonic()
    problem = check_learnable(problem)
    rng = np.random.default_rng([seed, 0])
    frame = frame_of(problem, rng)
    learner = Learner(frame, settings.objective)
    nets = learner.initial(rng)
    lam = schedule.first_lambda(settings, float(frame["cost_scale"]))
    state = TrainingState(
        nets=nets,
        memory=experience.empty_memory(frame),
        lam=lam,
        best_actor=nets.actor,
        best_lam=lam,
    )
    if restored is not None:
        state = state.restored_from(restored)
    began = last_saved - state.seconds

    validate_every = BLOCK_UPDATES * math.ceil(settings.updates / BLOCK_UPDATES / MAX_VALIDATIONS)
    while state.updates < settings.updates:
        # Each block has its own generator, so that a checkpoint need not hold one.
        rng = np.random.default_rng([seed, 1, state.updates])
        phase = schedule.phase_at(settings, state.updates / settings.updates, state.lam)
        steps = experience.explore(problem, frame, state.nets.actor, phase, rng)
        state.memory = experience.remember(state.memory, steps)
        count = min(BLOCK_UPDATES, settings.updates - state.updates)
        state.nets, loss = learner.improve(state.nets, state.memory, phase, count, rng)
        state.updates += count
        if not math.isfinite(loss):
            raise JccError(
                f"learning diverged by update {state.updates}. Check that states and costs stay "
                "within about 1e15, or try another rl.seed."
            )
        if state.updates % validate_every == 0 or state.updates == settings.updates:
            metrics = _validate(problem, settings, frame, state, phase, rng)
            if report:
                report(state.updates, metrics | {"critic_loss": loss})
        if save and time.monotonic() - last_saved >= SAVE_SECONDS:
            state.seconds = time.monotonic() - began
            save(state.checkpoint())
            last_saved = time.monotonic()

    rng = np.random.default_rng([seed, 2])
    policy, mixture, lam = _finish(problem, settings, frame, state, rng)
    return Learned(
        policy=policy,
        seed=seed,
        lam=lam if settings.has_multiplier else None,
        seconds=time.monotonic() - began,
        safety=mixture.safety,
        accepted=mixture.accepted,
        cost=mixture.cost,
    )


def best(candidates: Sequence[Learned], settings: Settings) -> Learned:
    """Of those that reach α, the best by the objective; if none does, the safest."""
    return min(candidates, key=lambda learned: calibration.rank(settings, learned))


def _validate(
    problem: ContinuousProblem,
    settings: Settings,
    frame: Arrays,
    state: TrainingState,
    phase: schedule.Phase,
    rng: np.random.Generator,
) -> dict[str, float]:
    """Run the actor without noise, and return its metrics.

    In the last phase this also changes `state`: it keeps the best actor so far, and moves λ.
    """
    budgets = phase.budgets(count=9, reach=2)
    episodes = calibration.validation_episodes(settings, len(budgets))
    trials = calibration.try_budgets(problem, {**frame, **state.nets.actor}, budgets, episodes, rng)
    mixture = calibration.choose(settings, budgets, trials)
    if phase.number == 3:
        rank = calibration.rank(settings, mixture)
        if rank < state.best_rank:
            state.best_actor = state.nets.actor
            state.best_lam = state.lam
            state.best_rank = rank
        cost_scale = float(frame["cost_scale"])
        state.lam = schedule.next_lambda(settings, state.lam, cost_scale, mixture, trials)
    return {
        "phase": phase.number,
        "lambda": phase.lam,
        "safety": mixture.safety,
        "accepted": mixture.accepted,
        "cost": mixture.cost,
        "cost_safe": mixture.cost_safe,
    }


def _finish(
    problem: ContinuousProblem,
    settings: Settings,
    frame: Arrays,
    state: TrainingState,
    rng: np.random.Generator,
) -> tuple[NetworkPolicy, calibration.BudgetMixture, float]:
    """Calibrate the last actor and the best validated one, as they would be deployed.

    Returns the better one's policy, mixture and λ.
    """
    rows = state.memory[rng.integers(len(state.memory), size=COST_ROWS)]
    steps = experience.unpack(frame, rows)
    cost_model = fit_cost(problem, steps.x.T.astype(float), inputs_of(frame, steps.action).T, rng)

    finalists = [(state.nets.actor, state.lam)]
    if math.isfinite(state.best_rank[0]):
        finalists.append((state.best_actor, state.best_lam))
    candidates = []
    for actor, lam in finalists:
        budgets = schedule.phase_at(settings, progress=1, lam=lam).budgets(count=25, reach=3)
        candidates.append(({**frame, **cost_model, **actor}, budgets))
    winner, mixture = calibration.calibrate(problem, settings, candidates, rng)

    arrays, _ = candidates[winner]
    _, trained_lam = finalists[winner]
    # A policy that misses α has no multiplier of its own.
    lam = mixture.lam if math.isfinite(mixture.lam) else trained_lam
    return mixture.policy(arrays), mixture, lam
