"""`jcc train`: a learned run, stored and certified like any other."""

import time
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from jcc_dist.engine.base import Progress, silent
from jcc_dist.engine.opening import ray_address
from jcc_dist.errors import InputError, UnreachableError, installing
from jcc_dist.job.job import Job, alpha_of, file_of, guarantee_of
from jcc_dist.messages import naming_source, rounded_down
from jcc_dist.pipeline.record import parameters_of
from jcc_dist.pipeline.store import conclude, store_episodes
from jcc_dist.policy.confidence import statistics
from jcc_dist.policy.simulation import blocks_of, simulate_blocks
from jcc_dist.policy.state_index import names_of
from jcc_dist.problem.build import build_problem
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.runs.folder import Folder
from jcc_dist.runs.run import Run
from jcc_dist.runs.writing import RECORDED, creating, new_folder, write_controller, write_table
from jcc_dist.search.calibrate import check_certifiable
from jcc_dist.threads import Threads
from jcc_dist.tracking.tracker import Tracker


def train_job(
    job: Job, ray: str | None = None, out: str | Path | None = None, progress: Progress = silent
) -> Run:
    began, problem, folder = time.monotonic(), learnable(job), new_folder(job.name, out)
    with creating(folder, job, {"solver": "learned"}):
        _train(job, problem, folder, ray, progress, began)
    return _certified(Run(folder, job))


def resume_training(job: Job, folder: Folder, ray: str | None, progress: Progress) -> None:
    _train(job, learnable(job), folder, ray, progress, time.monotonic())
    _certified(Run(folder))


def learnable(job: Job) -> ContinuousProblem:
    if missing := [name for name in ("jax", "optax", "gymnasium") if find_spec(name) is None]:
        raise InputError(f"Learning needs {', '.join(missing)}. Add them with: {installing('rl')}")
    from jcc_dist.rl.training import check_learnable

    problem = build_problem(job)
    with naming_source(file_of(job)):
        problem = check_learnable(problem)
        if guarantee_of(job) not in (None, "simulated"):
            raise InputError(
                'a learned policy is certified by simulation: set guarantee = "simulated".'
            )
    if (alpha := alpha_of(job)) is not None:
        check_certifiable(alpha, job.simulation.episodes, job.simulation.confidence, grid=False)
    return problem


def _train(
    job: Job,
    problem: ContinuousProblem,
    folder: Folder,
    ray: str | None,
    progress: Progress,
    began: float,
) -> None:
    from jcc_dist.pipeline.seeds import learn_seeds
    from jcc_dist.report import convergence, maps
    from jcc_dist.rl.settings import Settings
    from jcc_dist.rl.training import best

    address = ray_address(ray)
    with Tracker(folder, job.name, parameters_of(job, learned=True)) as tracker:
        seeds = learn_seeds(job, problem, folder, address, progress, tracker)
        winner, learned = best([seed for seed, _ in seeds], Settings.of(job)), time.monotonic()
        progress("Certifying", 0, 1)
        with Threads() as threads:
            streams = [job.rl.seed, 3]  # none of training's
            episodes = simulate_blocks(
                problem,
                winner.policy,
                blocks_of(job.simulation.episodes),
                streams,
                threads,
                RECORDED,
            )
        seconds = None, learned - began, time.monotonic() - learned

        curves = [{"seed": seed.seed, **row} for seed, curve in seeds for row in curve]
        about = {"axes": len(problem.start), **names_of(problem.system)}
        write_controller(folder, {**winner.policy.arrays, **about})
        write_table(folder, "history.parquet", curves)
        draw_maps = partial(maps.draw_learned, problem, winner.policy)
        draw_search = partial(convergence.draw_learning, curves, alpha_of(job))
        store_episodes(folder, job.name, problem, episodes, winner.lam, draw_maps, draw_search)
        simulated, alpha = statistics(episodes, 1 - job.simulation.confidence), alpha_of(job)
        holds = alpha is not None and (simulated["safety_low"] or 0) >= alpha
        results = {
            "guarantee": "simulated" if holds else None,
            "lambda": winner.lam,
            **dict.fromkeys(["value", "gap", "grid"]),
            "simulated": simulated,
            "proved": None,
        }
        conclude(folder, job, tracker, results, seconds, began)


def _certified(run: Run) -> Run:
    """A policy that misses α is kept, since it took long to learn, but it is no success."""
    summary = run.summary
    if summary["alpha"] is not None and summary["guarantee"] is None:
        highest = summary["simulated"]["safety_low"]
        raise UnreachableError(
            f"The learned policy misses α = {summary['alpha']:g}: it is certified only to "
            f"{rounded_down(highest)}. It is stored in {summary['run']}. Try more "
            "rl.updates or rl.seeds.",
            highest,
        )
    return run
