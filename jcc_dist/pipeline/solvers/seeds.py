"""Learning each seed, here or as a Ray task, with its curve and checkpoint in the run's folder."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from jcc_dist.engine.base import Progress
from jcc_dist.job.job import Job
from jcc_dist.numeric import from_npz, to_npz
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.rl.settings import Settings
from jcc_dist.rl.training import Learned, learn
from jcc_dist.runs.folder import Folder
from jcc_dist.runs.names import WORK
from jcc_dist.tracking.tracker import Tracker

Curve = list[dict[str, Any]]  # a row for each validation


def learn_seeds(
    job: Job,
    problem: ContinuousProblem,
    folder: Folder,
    address: str | None,
    progress: Progress,
    tracker: Tracker,
) -> list[tuple[Learned, Curve]]:
    """Learn with each seed as a Ray task. A lone seed learns here, unless there is an address."""
    keys = job.rl
    settings = Settings.of(job)
    reached = dict.fromkeys(range(keys.seed, keys.seed + keys.seeds), 0)  # updates, by seed

    def follow(seed: int, curve: Curve) -> None:
        """Track the rows of a seed's curve that are new."""
        for row in curve:
            if row["update"] > reached[seed]:
                reached[seed] = row["update"]
                metrics = {f"seed{seed}.{key}": row[key] for key in row if key != "update"}
                tracker.log(row["update"], metrics)
        progress("Learning", sum(reached.values()), keys.seeds * settings.updates)

    def follow_stored() -> None:
        for seed in reached:
            follow(seed, _stored_curve(folder, seed))

    follow_stored()
    if address is None and keys.seeds == 1:
        results = [_learn(problem, settings, keys.seed, folder, partial(follow, keys.seed))]
    else:
        from jcc_dist.engine.ray_tasks import run_tasks

        works = [partial(_learn, problem, settings, seed, folder) for seed in reached]
        results = run_tasks(address or "local", works, folder, follow_stored, progress)
    for learned, curve in results:
        seed = learned.seed
        now = time.time()
        follow(seed, curve)
        metrics = {"safety": learned.safety, "cost": learned.cost, "seconds": learned.seconds}
        tracker.branch(f"seed {seed}", {"seed": seed}, metrics, now - learned.seconds, now)
    return results


def _learn(
    problem: ContinuousProblem,
    settings: Settings,
    seed: int,
    folder: Folder,
    follow: Callable[[Curve], None] | None = None,
) -> tuple[Learned, Curve]:
    """Learn with one seed, going on from its checkpoint if there is one."""
    name = f"{WORK}/seed-{seed}.npz"
    restored = None
    curve = Curve()
    if folder.exists(name):
        restored = from_npz(folder.read(name))
        curve = [row for row in _stored_curve(folder, seed) if row["update"] <= restored["updates"]]

    def report(update: int, metrics: dict[str, float]) -> None:
        finite = {key: float(v) if math.isfinite(v) else None for key, v in metrics.items()}
        curve.append({"update": update, **finite})
        folder.write_json(f"{WORK}/seed-{seed}.json", curve)
        if follow:
            follow(curve)

    def save(state: dict[str, Any]) -> None:
        folder.write(name, to_npz(state, compressed=False))

    return learn(problem, settings, seed, report=report, save=save, restored=restored), curve


def _stored_curve(folder: Folder, seed: int) -> Curve:
    name = f"{WORK}/seed-{seed}.json"
    return list(folder.read_json(name)) if folder.exists(name) else []
