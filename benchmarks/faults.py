"""Kills drivers and actors at seeded random moments, and sends ten jobs at once to two CPUs.

    python -m benchmarks.faults [kills] [queue] [--count N] [--seed N]

Every result is compared with that of an undisturbed solve in one process.
"""

import argparse
import json
import os
import random
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import psutil
import xarray

from jcc_dist.launch.discovery import find_cluster

JOBS = 10
JOB = str(Path(__file__).parents[1] / "jobs" / "slit.toml")
SMALL = ["--set", "grid.cell=0.4", "--set", "simulation.episodes=20000", "--branches", "1"]


def start(*arguments: str) -> subprocess.Popen:
    command = [sys.executable, "-m", "jcc_dist", *arguments]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def result(process: subprocess.Popen) -> dict:
    out, err = process.communicate()
    if process.returncode:
        raise SystemExit(f"A result was lost:\n{err}")
    return json.loads(out)


def check(summary: dict, reference: dict) -> None:
    found, expected = (xarray.open_zarr(f"{s['run']}/solution.zarr") for s in (summary, reference))
    same = [np.array_equal(found[name], expected[name], True) for name in ("value", "policy")]
    same += [summary[key] == reference[key] for key in ("value", "grid", "simulated")]
    query = "select status from runs join tags using (run_uuid) where key = 'jcc.run' and value = ?"
    with closing(sqlite3.connect(Path(os.environ["JCC_HOME"], "mlflow.db"))) as database:
        same.append(database.execute(query, [summary["run"]]).fetchall() == [("FINISHED",)])
    if not all(same):
        raise SystemExit(f"A result is wrong: {summary['run']} {same}")


def actors() -> list[psutil.Process]:
    """Only those of the cluster that this benchmark started."""
    found = []
    for process in psutil.Process(find_cluster("auto").supervisors["ray"].pid).children(
        recursive=True
    ):
        with suppress(psutil.NoSuchProcess):
            if " ".join(process.cmdline()).startswith("ray::WorkerActor"):
                found.append(process)
    return found


def drive(run: Path) -> subprocess.Popen:
    """Solve or resume, and return when the driver has started up."""
    task = ["solve", JOB, *SMALL, "--tiles", "2", "--out"]
    task = ["resume"] if (run / "run.json").exists() else task
    driver = start(*task, str(run), "--ray", "auto", "--json")
    driver.stderr.readline()
    return driver


def kills(reference: dict, count: int, seed: int) -> None:
    rng, folder = random.Random(seed), Path(os.environ["JCC_HOME"])
    driver, began = drive(folder / "undisturbed"), time.monotonic()
    check(result(driver), reference)
    span, landed, runs = time.monotonic() - began, Counter(), 0

    while landed.total() < count:
        driver = drive(run := folder / f"run-{runs}")
        for _ in range(5):  # a sixth loss in a row would rightly end the job
            victim, moment = rng.choice(["driver", "actor"]), rng.uniform(0, span / 2)
            with suppress(subprocess.TimeoutExpired):
                driver.wait(moment)
            while victim == "actor" and driver.poll() is None and not actors():
                time.sleep(0.05)
            if driver.poll() is not None or landed.total() == count:
                break
            with suppress(psutil.NoSuchProcess, IndexError):
                (driver if victim == "driver" else rng.choice(actors())).kill()
                landed[victim] += 1
                print(f"run {runs}: {victim} killed {stage(run)}", file=sys.stderr)
            if victim == "driver":
                driver.communicate()
                driver = drive(run)
        check(result(driver), reference)
        runs += 1
    print(
        f"{landed['driver']} drivers and {landed['actor']} actors killed in {runs} runs, in "
        f"{time.monotonic() - began:.0f} s: none wrong, none lost. Undisturbed: {span:.1f} s each."
    )


def stage(run: Path) -> str:
    marks = {
        "summary.json": "after the end",
        "solution.zarr": "while storing",
        "work/branch-0.zarr": "while solving",
        "run.json": "before solving",
    }
    return next((said for name, said in marks.items() if (run / name).exists()), "at the start")


def queue(reference: dict) -> None:
    began = time.monotonic()
    sent = result(start("submit", *[JOB] * JOBS, *SMALL, "--slabs", "2", "--wait", "--json"))
    seconds = time.monotonic() - began
    for job in sent["jobs"]:
        check(job["summary"], reference)
    print(f"{len(sent['jobs'])} jobs, each wanting both CPUs, all finished in {seconds:.0f} s.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["kills", "queue"])
    parser.add_argument("--count", type=int, default=30, help="of kills")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for name in ("MLFLOW_TRACKING_URI", "RAY_ADDRESS", "RAY_API_SERVER_ADDRESS"):
            os.environ.pop(name, None)
        os.environ["JCC_HOME"] = folder
        reference = result(start("solve", JOB, *SMALL, "--json"))
        try:
            result(start("cluster", "up", "--cpus", "2", "--json"))
            if "kills" in arguments.parts:
                kills(reference, arguments.count, arguments.seed)
            if "queue" in arguments.parts:
                queue(reference)
        finally:
            start("cluster", "down").communicate()


if __name__ == "__main__":
    main()
