"""Estimating a job's size, and choosing how to divide it among the workers."""

from dataclasses import replace

import numpy as np

from jcc_dist.abstraction.gridded import GridAbstraction
from jcc_dist.abstraction.model import Abstraction, Model
from jcc_dist.dp.evaluate import combine_tiles, evaluate_safest
from jcc_dist.engine import planner, time_model
from jcc_dist.engine.estimate import fits
from jcc_dist.engine.local_engine import in_process
from jcc_dist.engine.plan import Counts, Plan, Planner, Resources
from jcc_dist.engine.size import Size
from jcc_dist.engine.sizing import grid_size, probed, table_size
from jcc_dist.engine.worker import Participant
from jcc_dist.errors import InputError
from jcc_dist.guarantees.grid import check_below_highest
from jcc_dist.job.job import alpha_of, file_of, lambda_of, objective_of
from jcc_dist.messages import naming_source
from jcc_dist.numeric import Array
from jcc_dist.objectives.evaluation import COST, MASS, Evaluation
from jcc_dist.pipeline.prepare import Prepared, PreparedGrid
from jcc_dist.problem.continuous.timing import max_kernels
from jcc_dist.search.policy_set import LAMBDAS_PER_SWEEP, likely_top

# The limits of the rough model that foretells the budget axis. They keep its solve near a second.
ROUGH_CELLS = 2500
ROUGH_SAMPLES = 200
ROUGH_ACTIONS = 256
ROUGH_MOVES = 2**23  # calls of `step`, over cells, actions and samples
ROUGH_STEPS = 200
SHIFT_INVARIANT_GAIN = 16  # how many times as many moves such a kernel traces in the same time
SWEEPS_FOR_TAIL = 10  # rough: the example jobs take 2 to 12 after the first


class JobPlanner(Planner):
    """Plans a job on a uniform grid or a table, by its estimated size.

    The estimate begins as an upper bound, and is improved only while that could change the plan.
    """

    def __init__(self, prepared: Prepared, stated: Counts) -> None:
        self._prepared = prepared
        self._stated = stated
        self._improvements = [_with_probed_kernel, _with_likely_columns]
        self._is_checked = False
        with naming_source(file_of(prepared.job)):
            self._size = _largest_size(prepared)

    def plan_for(self, resources: Resources) -> Plan:
        prepared = self._prepared
        with naming_source(file_of(prepared.job)):
            while self._improvements and self._is_in_doubt(resources):
                self._improve()
            plan = planner.checked_plan(self._size, resources, self._stated)
            # A large grid's cells are classified only once the job is known to fit.
            if isinstance(prepared, PreparedGrid) and not self._is_checked:
                if not prepared.source.small:
                    prepared.abstraction.check()
                self._is_checked = True
        return plan

    def seconds(self, plan: Plan) -> float:
        return time_model.seconds(self._size, plan)

    def cores_wanted(self, resources: Resources) -> int:
        if self._stated.tiles:  # the user has chosen how far to spread the job
            return 1
        while True:
            wanted = planner.cores_wanted(self._size, resources, self._stated)
            if wanted <= sum(resources.cores) or not self._improvements:
                return wanted
            self._improve()

    def best_size(self) -> Size:
        """The best estimate of the job's size."""
        while self._improvements:
            self._improve()
        return self._size

    def _improve(self) -> None:
        self._size = self._improvements.pop(0)(self._prepared, self._size)

    def _is_in_doubt(self, resources: Resources) -> bool:
        """Whether the best plan seems not to fit, or a smaller job might take fewer cores."""
        best, *others = planner.ranked_plans(self._size, resources, self._stated)
        if resources.actors and any(other.cores < best.cores for other in others):
            return True
        plan = planner.best_plan(self._size, resources, self._stated)
        return not fits(self._size, resources, plan)


def plan_job(prepared: Prepared, resources: Resources, stated: Counts) -> Plan:
    """The plan for a job, or an InputError if it cannot fit."""
    return JobPlanner(prepared, stated).plan_for(resources)


def safest_of(source: Abstraction) -> tuple[Model, Evaluation]:
    """A small model's safest policy, found and evaluated in this process with nothing stored."""
    with in_process(source) as workers:
        return workers.model, combine_tiles(workers.model, workers.on_tiles(_evaluate_safest))


def _largest_size(prepared: Prepared) -> Size:
    """An upper bound on the job's size, which is quick to find."""
    job = prepared.job
    source = prepared.abstraction
    objective = objective_of(job)
    size = grid_size(source) if isinstance(source, GridAbstraction) else table_size(source)
    size = replace(
        size,
        columns=_max_columns(prepared, size),
        budgeted=objective.budgeted,
        convex=objective.convex,
        more_sweeps=SWEEPS_FOR_TAIL if objective.tail else 0,
        episodes=job.simulation.episodes,
        all_values=job.storage.values == "all",
    )
    return prepared.guarantee.sized(size)


def _max_columns(prepared: Prepared, size: Size) -> int:
    """The most columns that a sweep can have."""
    objective = objective_of(prepared.job)
    if not objective.budgeted:
        return LAMBDAS_PER_SWEEP if objective.keys else 1
    cost_step = prepared.abstraction.cost_step
    dearest_episode = size.halo * size.horizon + prepared.largest_terminal() / cost_step
    lam = lambda_of(prepared.job)
    if lam is None:
        lam = np.inf if prepared.guarantee.needs_large_lambda() else prepared.highest_budget
    return round(min(dearest_episode, abs(lam) / cost_step)) + 2


def _with_probed_kernel(prepared: Prepared, size: Size) -> Size:
    return probed(prepared.abstraction, size) if isinstance(prepared, PreparedGrid) else size


def _with_likely_columns(prepared: Prepared, size: Size) -> Size:
    """The size with the budget axis that the safest policy of a rough model suggests.

    A table is its own rough model, so this also refuses an α that it cannot reach.
    """
    alpha = alpha_of(prepared.job)
    source = prepared.abstraction
    if (
        alpha is None
        or not (size.budgeted or source.exact)
        or prepared.guarantee.needs_large_lambda()
    ):
        return size
    try:
        model, safest = safest_of(_rough(source) if isinstance(source, GridAbstraction) else source)
    except InputError:  # the job makes no sense on a few large cells
        return size
    safety = safest.safe[MASS]
    if source.exact:
        check_below_highest(alpha, safety, exact=True)
    if not size.budgeted or safety <= 0:
        return size
    top = likely_top(model, alpha, safety, budget=safest.safe[COST] / safety - model.baseline.cost)
    if prepared.job.problem.goal == "stay-safe":  # such episodes pay at every step
        top *= size.horizon / model.horizon
    return replace(size, columns=min(size.columns, round(top / model.cost_step) + 1))


def _rough(source: GridAbstraction) -> GridAbstraction:
    """The job with a few large cells, few actions and samples, and a short horizon."""
    layout = source.layout
    problem = layout.problem
    kept = np.linspace(0, len(layout.actions) - 1, ROUGH_ACTIONS).astype(int)
    actions = layout.actions[np.unique(kept)]
    samples = ROUGH_SAMPLES // 4
    moves = ROUGH_MOVES
    if problem.system.shift_invariant:
        samples = ROUGH_SAMPLES
        moves *= SHIFT_INVARIANT_GAIN
    kernels = min(max_kernels(problem), ROUGH_STEPS) * layout.statuses.running
    layout = layout.coarsened(min(ROUGH_CELLS, moves // (samples * len(actions))) // kernels)

    spec = replace(problem.spec, horizon=min(problem.spec.horizon, ROUGH_STEPS))
    layout = replace(
        layout,
        problem=replace(problem, spec=spec),
        settings=replace(layout.settings, samples=samples),
        actions=actions,
    )
    return GridAbstraction(layout, source.cost_step)


def _evaluate_safest(member: Participant) -> tuple[Array, Array]:
    return evaluate_safest(member.worker.presolved, member, member.worker.threads)
