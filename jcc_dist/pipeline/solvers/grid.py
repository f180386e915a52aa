"""`jcc solve`: dynamic programming on a uniform grid or a table, with a search on λ."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from functools import partial
from typing import Any

from jcc_dist.engine.opening import open_engine
from jcc_dist.engine.plan import Counts, Plan
from jcc_dist.guarantees.evidence import Proved, Solution
from jcc_dist.job.job import Job
from jcc_dist.pipeline.defaults import Chosen
from jcc_dist.pipeline.diagnosis import warn_of_grid, warn_of_result
from jcc_dist.pipeline.margin import with_margin
from jcc_dist.pipeline.planning import JobPlanner
from jcc_dist.pipeline.prepare import Prepared, prepare
from jcc_dist.pipeline.record import parameters_of, record_round
from jcc_dist.pipeline.session import Session
from jcc_dist.pipeline.solvers.solver import Header, Options, Solver, Work
from jcc_dist.pipeline.solvers.store_search import store_search
from jcc_dist.pipeline.store import conclude
from jcc_dist.policy.confidence import statistics
from jcc_dist.runs.folder import Folder
from jcc_dist.runs.names import HEADER
from jcc_dist.search.policy_set import PolicySet
from jcc_dist.tracking.tracker import Tracker


class GridSolver(Solver):
    """Solves on one finite model. A resumed run searches again, and finds its branches stored."""

    name = "grid"

    def check(self, job: Job) -> None:
        warn_of_grid(prepare(job))

    @contextmanager
    def prepare(self, job: Job, options: Options, earlier: Header | None) -> Iterator[Work]:
        began = time.monotonic()
        options.progress("Preparing", 0, 1)
        prepared = prepare(job, chosen_in(earlier))
        warn_of_grid(prepared)
        stated, breadth = counts_in(options, earlier)

        with open_engine(options.ray, options.progress) as engine:
            planner = JobPlanner(prepared, stated)
            plan = planner.plan_for(engine.resources(planner))

            def do(folder: Folder) -> None:
                solve(Session(prepared, engine, planner, folder, options.progress, breadth), began)

            yield Work(header_of(prepared, plan, stated, breadth, earlier), do)


ON_GRID = GridSolver()


def chosen_in(earlier: Header | None) -> Chosen | None:
    """The grid that an earlier attempt has chosen, if it got so far.

    A queued job has chosen none yet, and says None. A run of format 1 has no such key.
    """
    return None if earlier is None else earlier.get("grid", {})


def counts_in(options: Options, earlier: Header | None) -> tuple[Counts, int]:
    """What the user stated of the plan, and the search's breadth, which must not change."""
    if earlier is None:
        stated = options.counts.checked()
        return stated, stated.breadth
    # Older runs kept only the plan itself.
    plan = earlier["plan"]
    stated = Counts(**earlier.get("stated") or {"slabs": plan["slabs"]})
    return stated, int(earlier.get("breadth") or Counts(branches=plan["branches"]).breadth)


def header_of(
    prepared: Prepared | None,
    plan: Plan | None,
    stated: Counts,
    breadth: int,
    earlier: Header | None,
) -> Header:
    """What a resumed run must know again. A refined job may have no uniform grid, and no plan."""
    chosen = chosen_in(earlier)
    return {
        "plan": plan and asdict(plan),
        "grid": prepared.chosen if prepared and chosen is None else chosen,
        "stated": stated._asdict(),
        "breadth": breadth,
    }


def solve(session: Session, began: float) -> None:
    """Search, and complete the run. `began` is its start by `time.monotonic`."""
    job = session.job
    session, policies = settle_margin(session)
    session.check_reachable(policies)
    with Tracker(session.folder, job.name, parameters_of(job) | sizes_of(session)) as tracker:
        solution = search(session, policies, tracker)
        proved = session.guarantee.proved(solution.answer.mixture, solution.episodes)
        warn_of_result(session, solution.answer.mixture, solution.episodes)
        seconds = session.seconds()
        results = store(session, policies, solution, proved)
        conclude(session.folder, job, tracker, results, seconds._asdict(), began)


def settle_margin(session: Session) -> tuple[Session, PolicySet]:
    """The session to search in, with any margin that it needs, which the run then records."""
    session, policies = with_margin(session)
    folder = session.folder
    if "margin" in session.prepared.chosen:
        folder.write_json(HEADER, folder.read_json(HEADER) | {"grid": session.prepared.chosen})
    return session, policies


def sizes_of(session: Session) -> dict[str, int]:
    """The parameters that MLflow gets beside the job's keys."""
    plan = session.solver.plan
    return {
        "plan.tiles": plan.tiles,
        "plan.slabs": plan.slabs,
        "plan.branches": plan.branches,
        "states": session.model.states,
    }


def search(session: Session, policies: PolicySet, tracker: Tracker) -> Solution:
    """The mixture that the job asks for. Each round of the search is tracked."""
    policies.observer = partial(record_round, tracker)
    return session.search(policies)


def store(
    session: Session, policies: PolicySet, solution: Solution, proved: Proved | None = None
) -> dict[str, Any]:
    """Store a solution, and return what the summary says of it."""
    session.progress("Storing", 0, 1)
    store_search(session, policies, solution, proved)
    answer, episodes, risk = solution
    simulated = statistics(episodes, risk)
    return {
        "lambda": answer.lam,
        "value": answer.value,
        "gap": answer.gap,
        "grid": answer.mixture.statistics(),
        "simulated": simulated,
        "proved": proved and proved.statistics(),
        "uniform": {"simulated": simulated},
        "warnings": episodes.warnings,
    }
