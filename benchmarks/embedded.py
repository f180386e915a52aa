"""Measure the C export: its actions, its size, its time here and on an emulated Cortex-M4.

    python -m benchmarks.embedded
    taskset -c 0 python -m benchmarks.embedded time --runs kept

`actions` holds the C code against the Python controller. `sizes` shrinks it. `board` needs
arm-none-eabi-gcc and qemu-system-arm. `time` sets a call beside one step of MPC, and needs CasADi.
With --runs, each job is solved only if that folder does not have its run yet.
"""

import argparse
import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np

import jcc_dist as jcc
from benchmarks.common import HOME, heading, machine, row
from jcc_dist.policy.simulation import blocks_of
from jcc_dist.problem.build import build_problem
from tests.embedded import pilot as c
from tests.support import ROOT

EPISODES = 100_000
TIMED_EPISODES = 20_000
BOARD_EPISODES = 300
KINDS = {
    "slit": "uniform grid, budget, mixture",
    "delivery": "uniform grid, task",
    "courier": "table, budget, mixture",
    "drone4": "refined",
    "learned": "network, for the slit",
}
SIZES = {
    "slit": ("128KiB", "8KiB"),
    "drone4": ("128KiB", "16KiB"),
    "warehouse": ("128KiB",),
    "delivery": ("32KiB",),
    "learned": ("16KiB",),
}


class Bench:
    def __init__(self, runs):
        self.runs = runs
        self.run = cache(self._run)
        self.exported = cache(self._exported)

    def _run(self, name):
        out = self.runs / name
        if out.exists():
            return jcc.load_run(out)
        if name == "learned":
            return jcc.train(jcc.with_changes(job_of(name), {"rl.updates": 20_000}), out=out)
        return jcc.solve(job_of(name), out=out)

    def _exported(self, name, size):
        folder = Path(tempfile.mkdtemp(dir=HOME))
        run = self.run(name)
        began = time.process_time()
        result = run.export(folder / "pilot.c", size)
        return c.Pilot(folder), result | {"seconds": time.process_time() - began}

    def recording(self, name, episodes, seed=0):
        problem = build_problem(job_of(name))
        return c.record(problem, self.run(name)._policy, episodes, np.random.default_rng(seed))

    def actions(self):
        columns = "calls", "episodes that part at an edge", "elsewhere", "largest rounding"
        heading(f"C against Python, over {EPISODES:,} episodes", "job", "kind", *columns)
        for name, kind in KINDS.items():
            pilot, _ = self.exported(name, None)
            calls = 0
            found = []
            for block in blocks_of(EPISODES):
                recording = self.recording(name, len(block), block.start)
                answers = pilot.play(recording.calls(pilot))
                calls += len(answers)
                found.append(c.differences(self.run(name)._policy, recording, answers))
            at_edges, unexplained, rounding = zip(*found, strict=True)
            row(name, kind, f"{calls:,}", sum(at_edges), sum(unexplained), f"{max(rounding):.1g}")

    def sizes(self):
        columns = "limit", "bytes", "α", "safety", "at least", "cost of safe episodes", "CPU s"
        heading("Smaller controllers", "job", "bytes of the run's arrays", *columns)
        for name, sizes in SIZES.items():
            for size in sizes:
                _, result = self.exported(name, size)
                own = result["simulated"]
                original = result["original"]
                rise = own["cost_safe"] / original["simulated"]["cost_safe"] - 1
                row(
                    *(name, f"{original['bytes']:,}", size, f"{result['bytes']:,}"),
                    *(result["alpha"], f"{own['safety']:.4f}", f"{own['safety_low']:.4f}"),
                    *(f"{rise:+.2%}", f"{result['seconds']:.0f}"),
                )

    def board(self):
        columns = "flash", "stack", "instructions, mean", "most", "largest difference from here"
        heading("On a Cortex-M4 under QEMU", "job", "limit", *columns)
        exports = [(name, None) for name in KINDS] + [("slit", "128KiB"), ("drone4", "128KiB")]
        for name, size in exports:
            pilot, _ = self.exported(name, size)
            calls = self.recording(name, BOARD_EPISODES).calls(pilot)
            flash, _, _ = pilot.compile(c.CORTEX_M4)
            there = pilot.play(calls, c.BOARD)
            difference = abs(there["u"] - pilot.play(calls)["u"]).max()
            counts = there["instructions"]
            figures = flash, there["stack"].max(), round(counts.mean()), counts.max()
            row(name, size or "none", *(f"{each:,}" for each in figures), f"{difference:.1g}")

    def time(self):
        columns = "C, ns", "C in 128 KiB, ns", "Python, µs", "MPC, µs", "MPC over C"
        heading(f"CPU time of one action, on {machine()}", "job", *columns)
        for name in ("slit", "drone4"):
            recording = self.recording(name, TIMED_EPISODES)
            seconds = []
            for size in (None, "128KiB"):
                pilot, _ = self.exported(name, size)
                calls = recording.calls(pilot)
                calls["events"] &= ~c.RESTART
                seconds.append(min(pilot.seconds(calls, repeats=3) for _ in range(3)))
            python, mpc = python_and_mpc_seconds(name, self.run(name).controller(seed=0))
            times = [*(1e9 * each for each in seconds), 1e6 * python, 1e6 * mpc, mpc / max(seconds)]
            row(name, *(f"{each:,.0f}" for each in times))


def job_of(name):
    folder = ROOT / "benchmarks" / "machines" if name == "drone4" else ROOT / "jobs"
    return jcc.load_job(folder / ("slit.toml" if name == "learned" else f"{name}.toml"))


def python_and_mpc_seconds(name, controller):
    """The MPC is that of benchmarks.peers, untuned: its margins hardly change a step's time."""
    from benchmarks.peers.baselines import PENALTIES
    from benchmarks.peers.figures import action_seconds
    from benchmarks.peers.lqr import Designer, Settings
    from benchmarks.peers.model import Model
    from benchmarks.peers.mpc import Mpc, Replanner

    problem = build_problem(job_of(name))
    design = Designer(Model(problem), name).design(Settings())
    mpc = Mpc(Replanner(design), PENALTIES[1], factor=1.0)
    return (
        action_seconds(problem, controller.reset, lambda k, x: controller.act(x)),
        action_seconds(problem, lambda: None, lambda k, x: mpc.act(k, x[None], [0])),
    )


def main():
    tables = ["actions", "sizes", "board", "time"]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("tables", nargs="*", default=tables, help=", ".join(tables))
    parser.add_argument("--runs", type=Path, default=HOME, help="a folder that keeps the runs")
    arguments = parser.parse_args()
    bench = Bench(arguments.runs)
    for table in arguments.tables:
        getattr(bench, table)()


if __name__ == "__main__":
    main()
