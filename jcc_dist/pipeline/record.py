"""What a solve tells MLflow."""

import time
from collections.abc import Sequence
from typing import Any

from jcc_dist.engine.solver import Branch
from jcc_dist.job.job import Job, guarantee_of
from jcc_dist.job.serialize import serialized
from jcc_dist.tracking.tracker import Tracker

MOST_TILES = 256  # that get metrics of their own; slabs.parquet has all


def parameters_of(job: Job, learned: bool = False) -> dict[str, Any]:
    """The job's keys, flat. An object from Python stands as the name of its type."""
    sections = serialized(job, defaults=True)
    for name in ("name", "grid", "storage") if learned else ("name", "rl"):
        del sections[name]
    sections["problem"]["guarantee"] = guarantee_of(job)
    written = str, int, float, list, dict
    return {
        f"{section}.{key}": value if isinstance(value, written) else type(value).__name__
        for section, keys in sections.items()
        for key, value in keys.items()
        if value not in (None, [], {})
    }


def record_round(tracker: Tracker, row: dict[str, Any], branches: Sequence[Branch]) -> None:
    """One round of the search, and the branches that it solved."""
    tracker.log(row["round"], {f"search.{key}": row[key] for key in row if key != "round"})
    for branch in branches:
        sweep, reports, now = branch.sweep, branch.reports, time.time()
        name, parameters = "safest", {"round": row["round"], "columns": sweep.width}
        if branch.number:
            low, high = sweep.axis[[sweep.first, -1]].tolist()
            name = f"λ {low:.6g}" + f" to {high:.6g}" * (low < high)
            parameters |= {"lambda_from": low, "lambda_to": high}
        started = min((report.started for report in reports), default=now)
        ended = max((report.ended for report in reports), default=now)
        metrics = {"seconds": ended - started, "halo_bytes": sum(r.halo_bytes for r in reports)}
        metrics["tile_bytes"] = sum(report.tile_bytes for report in reports)
        for tile in sorted({report.tile for report in reports})[:MOST_TILES]:
            own = [report for report in reports if report.tile == tile]
            metrics[f"tile.{tile}.seconds"] = max(r.ended - r.started - r.waited for r in own)
            metrics[f"tile.{tile}.bytes"] = sum(r.tile_bytes + r.halo_bytes for r in own)
        tracker.branch(f"{branch.number}: {name}", parameters, metrics, started, ended)
