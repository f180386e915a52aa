"""`jcc train`: a policy by reinforcement learning, stored and certified like any other."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from typing import Any

from jcc_dist.engine.opening import ray_address
from jcc_dist.errors import InputError, UnreachableError, install_command
from jcc_dist.guarantees.episodes import check_certifiable
from jcc_dist.job.job import Job, alpha_of, file_of, guarantee_of
from jcc_dist.messages import naming_source, rounded_down
from jcc_dist.pipeline.defaults import make_guarantee
from jcc_dist.pipeline.record import parameters_of
from jcc_dist.pipeline.session import Seconds
from jcc_dist.pipeline.solvers.solver import Header, Options, Solver, Work
from jcc_dist.pipeline.store import conclude, store_episodes, store_figures
from jcc_dist.policy.confidence import statistics
from jcc_dist.policy.controller import Policy
from jcc_dist.policy.simulation import Episodes, blocks_of, simulate_blocks
from jcc_dist.policy.state_index import names_of
from jcc_dist.problem.build import build_problem
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.runs.folder import Folder
from jcc_dist.runs.writing import RECORDED_EPISODES, write_controller, write_table
from jcc_dist.threads import Threads
from jcc_dist.tracking.tracker import Tracker

CERTIFYING_STREAM = 3  # of random numbers: training uses those below it


class LearningSolver(Solver):
    """Learns by soft actor-critic. The rl extra is imported only once a job needs it."""

    name = "learned"

    def check(self, job: Job) -> None:
        learnable(job)

    @contextmanager
    def prepare(self, job: Job, options: Options, earlier: Header | None) -> Iterator[Work]:
        began = time.monotonic()
        yield Work({}, partial(_train, job, learnable(job), options, began))

    def check_result(self, summary: Mapping[str, Any]) -> None:
        """A policy that misses α is kept, since it took long to learn, but it is no success."""
        if summary["alpha"] is not None and summary["guarantee"] is None:
            highest = summary["simulated"]["safety_low"]
            raise UnreachableError(
                f"The learned policy misses α = {summary['alpha']:g}: it is certified only to "
                f"{rounded_down(highest)}. It is stored in {summary['run']}. Try more "
                "rl.updates or rl.seeds.",
                highest,
            )


BY_LEARNING = LearningSolver()


def learnable(job: Job) -> ContinuousProblem:
    """The job's problem, or an InputError if no policy can be learned and certified for it."""
    missing = [name for name in ("jax", "optax", "gymnasium") if find_spec(name) is None]
    if missing:
        raise InputError(
            f"Learning needs {', '.join(missing)}. Add them with: {install_command('rl')}"
        )
    from jcc_dist.rl.training import check_learnable

    problem = build_problem(job)
    with naming_source(file_of(job)):
        if job.simulation.replay is not None:
            raise InputError(
                "`jcc train` does not certify on simulation.replay. Use `jcc solve`, or remove the "
                "key and afterwards run `jcc simulate RUN --set simulation.replay=FILE`."
            )
        problem = check_learnable(problem)
        if guarantee_of(job) and not make_guarantee(job).simulates:
            raise InputError(
                'a learned policy is certified by simulation: set guarantee = "simulated".'
            )
    alpha = alpha_of(job)
    if alpha is not None:
        check_certifiable(alpha, job.simulation.episodes, job.simulation.confidence, grid=False)
    return problem


def _train(
    job: Job, problem: ContinuousProblem, options: Options, began: float, folder: Folder
) -> None:
    from jcc_dist.pipeline.solvers.seeds import learn_seeds
    from jcc_dist.report import convergence, maps
    from jcc_dist.rl.settings import Settings
    from jcc_dist.rl.training import best

    address = ray_address(options.ray)
    alpha = alpha_of(job)
    with Tracker(folder, job.name, parameters_of(job, learned=True)) as tracker:
        seeds = learn_seeds(job, problem, folder, address, options.progress, tracker)
        winner = best([seed for seed, _ in seeds], Settings.of(job))
        learned = time.monotonic()
        options.progress("Certifying", 0, 1)
        episodes = _fresh_episodes(job, problem, winner.policy)
        seconds = Seconds(None, solve=learned - began, simulation=time.monotonic() - learned)

        curves = [{"seed": seed.seed, **row} for seed, curve in seeds for row in curve]
        about = {"axes": len(problem.start), **names_of(problem.system)}
        write_controller(folder, {**winner.policy.arrays, **about})
        write_table(folder, "history.parquet", curves)
        store_episodes(folder, job.name, problem, episodes, winner.lam)
        drawings = {
            "maps": partial(maps.draw_learned, problem, winner.policy),
            "search": partial(convergence.draw_learning, curves, alpha),
        }
        store_figures(folder, drawings)

        simulated = statistics(episodes, risk=1 - job.simulation.confidence)
        holds = alpha is not None and (simulated["safety_low"] or 0) >= alpha
        results = {
            "guarantee": guarantee_of(job) if holds else None,
            "lambda": winner.lam,
            **dict.fromkeys(["value", "gap", "grid", "uniform"]),
            "simulated": simulated,
            "proved": None,
            "warnings": episodes.warnings,
        }
        conclude(folder, job, tracker, results, seconds._asdict(), began)


def _fresh_episodes(job: Job, problem: ContinuousProblem, policy: Policy) -> Episodes:
    blocks = blocks_of(job.simulation.episodes)
    seed = [job.rl.seed, CERTIFYING_STREAM]
    with Threads() as threads:
        return simulate_blocks(problem, policy, blocks, seed, threads, RECORDED_EPISODES)
