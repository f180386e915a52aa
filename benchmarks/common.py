"""What the benchmarks share. Run each from the project's folder, as `python -m benchmarks.NAME`."""

import os
import platform
import tempfile
import time
from pathlib import Path

from jcc_dist.machine import cores
from tests.support import example

WORLDS = ("simple", "slit", "zigzag", "balls")
SIZES = {
    "paper": {"grid__actions": {"random": 50}},
    "medium": {"grid__cell": 0.1, "grid__cost_step": 0.1, "grid__samples": 2000},
    "fine": {"grid__cell": 0.05, "grid__cost_step": 0.05, "grid__samples": 2000},
}

# No benchmark touches the user's runs, or gains from a kernel that an earlier one cached.
_home = tempfile.TemporaryDirectory(prefix="jcc-", ignore_cleanup_errors=True)  # uploads may go on
HOME = Path(_home.name)
os.environ["JCC_HOME"] = _home.name
os.environ.pop("MLFLOW_TRACKING_URI", None)
os.environ.pop("RAY_ADDRESS", None)


def slit(size, **changes):
    return example("slit", **SIZES[size] | changes)


def machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((line.split(":")[1].strip() for line in lines if "model name" in line), None)
    return f"{name or platform.processor()}, {cores()} cores"


def race(repeats, **contestants):
    """Each one's best time. They take turns, so that all meet the same machine."""
    best = dict.fromkeys(contestants, float("inf"))
    for _ in range(repeats):
        for name, work in contestants.items():
            time.sleep(0.2)  # BLAS threads spin for a while after their turn
            began = time.perf_counter()
            work()
            best[name] = min(best[name], time.perf_counter() - began)
    return best


def heading(title, *columns):
    print(f"\n## {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
