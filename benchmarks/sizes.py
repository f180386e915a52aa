"""Whole jobs at the named sizes, beside what `jcc check` predicts."""

import sys
from pathlib import Path

from benchmarks.common import heading, machine, row, slit
from benchmarks.processes import gib, solve
from jcc_dist.pipeline.check import check_job


def main(sizes):
    print(machine())
    solve(slit("paper", grid__seed=1))  # compiles, and makes MLflow's database
    columns = "seconds", "kernel's share", "memory", "disk", "grid − simulated", "safe cost"
    heading("α = 0.6, certified", "size", *columns, "`jcc check`: memory, time")
    for size in sizes:
        told, (summary, seconds, own, _) = check_job(slit(size)), solve(slit(size))
        files = (path for path in Path(summary["run"]).rglob("*") if path.is_file())
        disk, simulated = sum(path.stat().st_size for path in files), summary["simulated"]
        distance = summary["grid"]["accepted"] - simulated["accepted"]
        times = f"{seconds:.1f}", f"{summary['seconds']['abstraction'] / seconds:.0%}"
        results = f"{disk / 1e6:,.0f} MB", f"{distance:+.4f}", f"{simulated['cost_safe']:.2f}"
        guesses = f"{told['driver_bytes'] / own.peak:.2f}, {told['seconds'] / seconds:.2f}"
        row(size, *times, gib(own.peak), *results, guesses)


if __name__ == "__main__":
    main(sys.argv[1:] or ["paper", "medium"])
