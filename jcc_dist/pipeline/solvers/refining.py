"""`jcc solve` at default settings: a uniform grid, and then small grids round the episodes.

The uniform grid's policy is stored if it meets α. The refined one is delivered if it is better.
"""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import jcc_dist.pipeline.solvers.grid as grid
from jcc_dist.abstraction.grid import TooCoarseError
from jcc_dist.engine.base import Engine, Progress
from jcc_dist.engine.noise_check import check_workers_draw_apart
from jcc_dist.engine.opening import open_engine
from jcc_dist.engine.plan import Counts
from jcc_dist.errors import InputError, UnreachableError
from jcc_dist.guarantees.episodes import episodes_for
from jcc_dist.job.job import Job, alpha_of, file_of
from jcc_dist.messages import naming_source, rounded_down
from jcc_dist.pipeline.defaults import Chosen, announce, make_guarantee
from jcc_dist.pipeline.diagnosis import warn_of_grid
from jcc_dist.pipeline.planning import JobPlanner
from jcc_dist.pipeline.prepare import PreparedGrid, prepare_grid
from jcc_dist.pipeline.record import parameters_of, record_routes
from jcc_dist.pipeline.refinement import is_refinable, refinement_of
from jcc_dist.pipeline.session import Seconds, Session
from jcc_dist.pipeline.solvers.coarse import Coarse, coarse_of
from jcc_dist.pipeline.solvers.solver import Header, Options, Solver, Work
from jcc_dist.pipeline.solvers.store_refined import store_refined, store_rounds
from jcc_dist.pipeline.store import conclude
from jcc_dist.policy.confidence import statistics
from jcc_dist.problem.build import build_problem
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.refine.certificate import Candidates, Certified, shared
from jcc_dist.refine.crew import Crew, CrewPlanner
from jcc_dist.refine.rounds import Refinement
from jcc_dist.result_warnings import warn
from jcc_dist.runs.folder import Folder
from jcc_dist.runs.names import WORK
from jcc_dist.runs.writing import RECORDED_EPISODES
from jcc_dist.tracking.tracker import Tracker

_NO_UNIFORM = dict.fromkeys(["lambda", "value", "gap", "grid", "proved", "uniform"])

log = logging.getLogger(__name__)


class RefiningSolver(Solver):
    """Solves on both kinds of grid. A resumed run starts again, and finds their sweeps stored."""

    name = "refined"

    def check(self, job: Job) -> None:
        prepare_both(job, chosen=None)

    @contextmanager
    def prepare(self, job: Job, options: Options, earlier: Header | None) -> Iterator[Work]:
        began = time.monotonic()
        options.progress("Preparing", 0, 1)
        prepared, refinement = prepare_both(job, grid.chosen_in(earlier))
        stated, breadth = grid.counts_in(options, earlier)

        with open_engine(options.ray, options.progress) as engine:
            planner = JobPlanner(prepared, stated) if prepared else None
            plan = planner.plan_for(engine.resources(planner)) if planner else None

            def do(folder: Folder) -> None:
                session = None
                if prepared and planner:
                    session = Session(prepared, engine, planner, folder, options.progress, breadth)
                if refinement:
                    work = _Refining(job, refinement, engine, stated, folder, options.progress)
                    work.solve(session, began)
                elif session:
                    grid.solve(session, began)

            yield Work(grid.header_of(prepared, plan, stated, breadth, earlier), do)


BY_REFINING = RefiningSolver()


def prepare_both(job: Job, chosen: Chosen | None) -> tuple[PreparedGrid | None, Refinement | None]:
    """The job's uniform grid, if it has a quick one, and its refinement, if that can help."""
    problem = build_problem(job)
    assert isinstance(problem, ContinuousProblem), "a table is never refined"
    guarantee = make_guarantee(job)
    with naming_source(file_of(job)):
        guarantee.check_problem(problem)
        can_refine = is_refinable(job, problem)
        try:
            prepared = prepare_grid(job, guarantee, problem, chosen)
            if job.grid.cell is None:  # a default grid is never too large to look at
                prepared.abstraction.check_target()
        except TooCoarseError:
            if not can_refine:
                raise
            log.info("No uniform grid that is quick to solve is fine enough. Refining without one.")
            return None, refinement_of(job, problem, guarantee.demand)
    announce(job, prepared.source.settings)
    if not can_refine or (prepared.resolution.exact and job.grid.refine == "auto"):
        warn_of_grid(prepared)
        return prepared, None
    of_uniform, of_refined = shared(guarantee.demand, replays=problem.replay is not None)
    prepared = replace(prepared, guarantee=make_guarantee(job, of_uniform))
    with naming_source(file_of(job)):
        prepared.guarantee.check_problem(problem)  # its share of the risk may need more sequences
    return prepared, refinement_of(job, problem, of_refined)


@dataclass(frozen=True)
class _Refining:
    """One job's work, from its uniform grid's session to its summary."""

    job: Job
    refinement: Refinement
    engine: Engine
    stated: Counts
    folder: Folder
    progress: Progress

    def solve(self, session: Session | None, began: float) -> None:
        job = self.job
        sizes: dict[str, int] = {}
        if session:
            session, policies = grid.settle_margin(session)
            sizes = grid.sizes_of(session)
        with Tracker(self.folder, job.name, parameters_of(job) | sizes) as tracker:
            coarse = Coarse()
            seconds = Seconds(abstraction=None, solve=0.0, simulation=0.0)
            if session:
                coarse = coarse_of(session, policies, tracker, self.refinement)
                seconds = session.seconds()
            refining_began = time.monotonic()
            try:
                refined = self._refined(coarse, tracker)
            except InputError as error:  # a system may be defined on the grid's actions alone
                if not coarse.results or job.grid.refine is True:
                    raise
                warn(log, "The uniform grid's policy is kept, as refinement failed: %s", error)
                refined = None
            results: dict[str, Any] = dict(coarse.results or _NO_UNIFORM)
            if refined:
                results["simulated"] = statistics(refined.episodes, refined.risk)
                results["warnings"] = refined.episodes.warnings
                results["refined"] = True
                if not coarse.results:
                    results["lambda"] = refined.lam
            timing = seconds._asdict() | {"refinement": time.monotonic() - refining_began}
            conclude(self.folder, job, tracker, results, timing, began)

    def _refined(self, coarse: Coarse, tracker: Tracker) -> Certified | None:
        """Store and return the refined policy, unless the uniform grid's is as good."""
        refinement = self.refinement
        problem = refinement.plant.problem
        self.engine.start(CrewPlanner(refinement, self.stated), self.folder, self.progress)
        check_workers_draw_apart(self.engine, problem)
        crew = Crew(refinement, self.engine, self.folder / WORK, self.progress)
        outcome = crew.refine(coarse.route)
        record_routes(tracker, outcome.routes)

        candidates = refined = None
        if outcome.policies:
            candidates = Candidates(crew, outcome.policies, coarse.fallback)
            refined = candidates.certified(rival=coarse.episodes, record=RECORDED_EPISODES)
        if not (refined or coarse.results):
            raise self._refusal(coarse, candidates)

        self.progress("Storing", 0, 1)
        store_rounds(self.folder, outcome.routes, alpha_of(self.job), coarse.episodes)
        if refined:
            store_refined(self.folder, self.job.name, refinement, refined)
        else:
            log.info("Refinement found no better policy than the uniform grid's.")
        return refined

    def _refusal(self, coarse: Coarse, candidates: Candidates | None) -> UnreachableError:
        """The error for a job that neither kind of grid has solved."""
        refusals = [each.refusal for each in (candidates, coarse) if each and each.refusal]
        if refusals and self.job.simulation.replay is not None:
            return max(refusals, key=lambda refusal: refusal.highest)
        alpha = alpha_of(self.job)
        effort = f"grid.effort = {4 * self.job.grid.effort:g}"
        refined = candidates.highest if candidates else 0.0
        highest = max(refined, coarse.refusal.highest if coarse.refusal else 0.0)
        running, _ = self.refinement.plant.running_start(self.refinement.rng())
        if not len(running):
            return coarse.refusal or UnreachableError(
                "Every episode is over at its start, so there is nothing to refine. Move "
                "problem.start out of the target and the unsafe set."
            )
        if not (highest and alpha):
            return UnreachableError(
                "No route was found on which an episode succeeds. Check that the target is not in "
                "the unsafe set, and that the inputs' ranges and the horizon suffice to reach it. "
                f"Or search further with {effort}."
            )
        advice = f"Lower alpha, or search further with {effort}."
        safest = max(highest, candidates.safest if candidates else 0.0)
        count = self.job.simulation.episodes
        if enough := episodes_for(alpha, safest, self.job.simulation.confidence):
            advice = f"It may pass with simulation.episodes = {max(2 * enough, 2 * count)}."
        return UnreachableError(
            f"α = {alpha:.10g} cannot be certified: the highest that can is "
            f"{rounded_down(highest)}, on the uniform grid or on refined ones. {advice}",
            highest,
        )
