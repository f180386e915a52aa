"""What a solve tells MLflow: the job's keys, each round of the search, and each branch."""

import time
from collections.abc import Sequence
from typing import Any

from jcc_dist.engine.solver import Branch
from jcc_dist.job.job import Job, guarantee_of
from jcc_dist.job.serialize import serialized
from jcc_dist.refine.crew import Raced
from jcc_dist.tracking.tracker import Tracker

MAX_TILES = 256  # that get columns of their own; slabs.parquet has all


def parameters_of(job: Job, learned: bool = False) -> dict[str, Any]:
    """The job's keys that matter to its solver, flat. A Python object stands as its type's name."""
    sections = serialized(job, defaults=True)
    for name in ("name", "grid", "storage") if learned else ("name", "rl"):
        del sections[name]
    sections["problem"]["guarantee"] = guarantee_of(job)
    plain = (str, int, float, list, dict)
    return {
        f"{section}.{key}": value if isinstance(value, plain) else type(value).__name__
        for section, keys in sections.items()
        for key, value in keys.items()
        if value not in (None, [], {})
    }


def record_round(tracker: Tracker, row: dict[str, Any], branches: Sequence[Branch]) -> None:
    """Record one round of the search, and each branch that it solved."""
    tracker.log(row["round"], {f"search.{key}": row[key] for key in row if key != "round"})
    for branch in branches:
        _record_branch(tracker, branch, row["round"])


def record_routes(tracker: Tracker, routes: Sequence[Raced]) -> None:
    """Record each route of a refinement as a branch, and the rounds of the first, which won."""
    for raced in routes:
        metrics = raced.rounds[-1]._asdict() | {"seconds": raced.ended - raced.started}
        parameters = {"route": raced.route, "rounds": len(raced.rounds)}
        tracker.branch(f"route {raced.route}", parameters, metrics, raced.started, raced.ended)
    for number, each in enumerate(routes[0].rounds if routes else ()):
        tracker.log(number, {f"refinement.{key}": value for key, value in each._asdict().items()})


def _record_branch(tracker: Tracker, branch: Branch, round_number: int) -> None:
    sweep = branch.sweep
    name = "safest"
    parameters: dict[str, float] = {"round": round_number, "columns": sweep.width}
    if branch.number:
        low, high = sweep.axis[[sweep.first, -1]].tolist()
        name = f"λ {low:.6g} to {high:.6g}" if low < high else f"λ {low:.6g}"
        parameters |= {"lambda_from": low, "lambda_to": high}

    reports = branch.reports  # there are none if an earlier attempt had stored the branch
    now = time.time()
    started = min((report.started for report in reports), default=now)
    ended = max((report.ended for report in reports), default=now)
    metrics = {
        "seconds": ended - started,
        "halo_bytes": sum(report.halo_bytes for report in reports),
        "tile_bytes": sum(report.tile_bytes for report in reports),
    }
    for tile in sorted({report.tile for report in reports})[:MAX_TILES]:
        own = [report for report in reports if report.tile == tile]
        metrics[f"tile.{tile}.seconds"] = max(
            each.ended - each.started - each.waited for each in own
        )
        metrics[f"tile.{tile}.bytes"] = sum(each.tile_bytes + each.halo_bytes for each in own)
    tracker.branch(f"{branch.number}: {name}", parameters, metrics, started, ended)
