"""Whole jobs at the named sizes, beside what `jcc check` predicts, and a projection to clusters."""

import contextlib
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import psutil

from benchmarks.common import heading, machine, row, slit
from jcc_dist.engine.estimate import multiply_rate
from jcc_dist.machine import cores
from jcc_dist.pipeline.check import check_job
from jcc_dist.pipeline.planning import size_of
from jcc_dist.pipeline.prepare import prepare
from jcc_dist.runs.bundle import bundle

HOME = Path(os.environ["JCC_HOME"])
GIB = 2**30


def measure(job, name):
    """The summary, wall seconds and peak memory of `jcc solve`, its MLflow uploader included."""
    file, out = HOME / f"{name}.toml", str(HOME / name)
    file.write_bytes(bundle(job)["job.toml"])
    command = [sys.executable, "-m", "jcc_dist", "solve", file, "--out", out, "--json"]
    began, peak = time.perf_counter(), 0
    solve = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
    while not (ended := os.wait4(solve.pid, os.WNOHANG))[0]:
        with contextlib.suppress(psutil.Error):
            ours = [p for p in psutil.process_iter(["cmdline"]) if out in (p.info["cmdline"] or ())]
            peak = max(peak, sum(process.memory_info().rss for process in ours))
        time.sleep(0.1)
    return (
        json.load(solve.stdout),
        time.perf_counter() - began,
        max(peak, ended[2].ru_maxrss * 1024),
    )


def main(sizes):
    print(machine())
    measure(slit("paper", grid__seed=1), "warm")  # compiles, and makes MLflow's database
    found = {size: (check_job(slit(size)), *measure(slit(size), size)) for size in sizes}

    heading(
        "α = 0.6, certified",
        "size",
        "seconds",
        "kernel's share",
        "memory",
        "disk",
        "grid − simulated",
        "safe cost",
    )
    for size, (_, summary, seconds, peak) in found.items():
        disk = sum(path.stat().st_size for path in (HOME / size).rglob("*") if path.is_file())
        distance = summary["grid"]["accepted"] - summary["simulated"]["accepted"]
        share = summary["seconds"]["abstraction"] / seconds
        sizes = f"{peak / GIB:.2f} GiB", f"{disk / 1e6:,.0f} MB"
        row(
            size,
            f"{seconds:.1f}",
            f"{share:.0%}",
            *sizes,
            f"{distance:+.4f}",
            f"{summary['simulated']['cost_safe']:.2f}",
        )

    heading("`jcc check`, as a multiple of what was measured", "size", "memory", "time")
    for size, (predicted, _, seconds, peak) in found.items():
        row(
            size, f"{predicted['memory_bytes'] / peak:.2f}", f"{predicted['seconds'] / seconds:.2f}"
        )

    rate, counts = multiply_rate(), (1, 8, 64)
    heading(
        "Projection, not measured: seconds for the job (for its sweep)",
        "size",
        *(f"{n} nodes" for n in counts),
        "useful slabs",
    )
    for name in found:
        size = size_of(prepare(slit(name)))
        times = [
            f"{size.seconds(rate, cores(), n):.0f} ({size.sweep_seconds(rate, cores(), n):.1f})"
            for n in counts
        ]
        # Beyond this, twice the slabs make the sweep less than a third faster.
        useful = next(
            n
            for n in range(1, 4096)
            if size.sweep_seconds(rate, cores(), 2 * n)
            > 0.75 * size.sweep_seconds(rate, cores(), n)
        )
        row(name, *times, useful)


if __name__ == "__main__":
    main(sys.argv[1:] or ["paper", "medium"])
