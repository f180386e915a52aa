"""Tries the service from a laptop that shares no disk with the cluster.

    python -m benchmarks.service [restarts] [history] [fetch] [--count N] [--seed N]

Laptop, head and worker are network namespaces of this machine, so it needs root and iproute2.
"""

import argparse
import json
import os
import random
import shutil
import sys
import time
from collections import Counter
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.common import HOME, machine
from benchmarks.processes import GIB
from jcc_dist.launch.loopback import environment
from jcc_dist.runs.folder import checksum
from jcc_dist.service.remote import Remote
from tests.service.lab import Lab
from tests.service.support import JOB, TABLE, Shell, assert_same_result, finish, until

ACTIVITIES = ("Starting", "Connecting", "Building", "Sweeping", "Simulating", "Storing")
PAST_JOBS = 1000
PEAK_OF_COMMAND = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024)
"""


def statuses(lab):
    """What `jcc status` prints, without the time that a command takes to start."""
    with lab.laptops_machine.entered(), environment({"RAY_AUTH_TOKEN": lab.token}):
        return [vars(job) for job in Remote(lab.address).statuses() if job.command != "study"]


def is_any_at(activities, lab):
    return any((job["activity"] or "").startswith(activities) for job in statuses(lab))


def restarts(lab, arguments):
    """Kill every process of the head at random moments, with jobs finished, running and queued."""
    rng = random.Random(arguments.seed)
    reference = Shell(HOME / "alone" / "home").json("solve", JOB)
    first, *_, last = lab.json("submit", JOB, JOB, JOB, JOB, JOB)["jobs"]
    cancelled = last["id"]
    lab.json("cancel", cancelled)
    logs = {}
    caught = Counter()
    until(lambda: all(job["summary"] for job in statuses(lab) if job["id"] == first["id"]), 600, 1)
    for number in range(arguments.count):
        if sum(job["exit_status"] is None for job in statuses(lab)) < 4:
            lab.json("submit", JOB, JOB)
        # A moment is a delay after some job has reached an activity, whatever the machine's speed.
        wanted = ACTIVITIES[rng.randrange(len(ACTIVITIES)) :]
        until(partial(is_any_at, wanted, lab), seconds=600, every=0.1)
        time.sleep(rng.uniform(0, 1))
        jobs = statuses(lab)
        lab.kill_head()
        logs |= {job["id"]: Path(job["run"], "log.txt").read_text() for job in jobs}
        doing = [job["activity"] for job in jobs if job["status"] == "RUNNING"]
        caught.update(doing)
        print(number, dict(Counter(job["status"] for job in jobs)), doing, file=sys.stderr)
        lab.start_head_again()

    def all_ended():
        jobs = statuses(lab)
        return all(job["exit_status"] is not None for job in jobs) and jobs

    jobs = until(all_ended, seconds=900, every=2)
    records = lab.records()
    for job in jobs:
        assert lab.jcc("logs", job["id"]).stdout.startswith(logs[job["id"]].rstrip("\n"))
        if job["id"] == cancelled:
            assert (job["status"], records[job["run"]]) == ("STOPPED", ["KILLED"])
        else:
            assert job["status"] == "SUCCEEDED", job
            assert_same_result(job["summary"], reference)
            assert records[job["run"]] == ["FINISHED"], (job["id"], records[job["run"]])
    print(
        f"\nThe head was killed {arguments.count} times. {len(jobs) - 1} jobs finished with the "
        f"same bits, one record and their whole log, and one stayed cancelled. Running jobs were "
        f"caught at: {dict(caught)}"
    )


def history(lab, arguments):
    """The past jobs are copies of one, made while the head is down."""
    run = Path(lab.json("submit", TABLE, "--wait")["run"])
    lab.kill_head()
    for number in range(PAST_JOBS):
        shutil.copytree(run, run.with_name(f"past-{number}"), copy_function=os.link)
    lab.start_head_again()
    for flags in ((), ("--json",)):
        seconds = []
        for _ in range(5):
            began = time.monotonic()
            printed = lab.jcc("status", *flags).stdout
            seconds.append(time.monotonic() - began)
        assert all(f"past-{number}" in printed for number in range(PAST_JOBS))
        command = " ".join(["jcc status", *flags])
        print(f"\n{command}: {median(seconds):.2f} s, and {max(seconds):.2f} s at most.")


def fetch(lab, arguments):
    """A job's data make up the size: half in files as large as chunks, and half in one."""
    run = Path(lab.json("submit", TABLE, "--wait")["run"])
    manifest = json.loads((run / "manifest.json").read_text())
    rng = np.random.default_rng(arguments.seed)
    for number, size in enumerate([GIB // 2, *[GIB // 1024] * 512]):
        content = rng.bytes(size)
        (run / "inputs" / f"{number}.bin").write_bytes(content)
        manifest[f"inputs/{number}.bin"] = checksum(content)
    (run / "manifest.json").write_text(json.dumps(manifest))
    command = sys.executable, "-m", "jcc_dist", "fetch", run.name, "--all", "--address", lab.address
    began = time.monotonic()
    peak = int(finish(lab.laptop.spawn(sys.executable, "-c", PEAK_OF_COMMAND, *command)).stdout)
    seconds = time.monotonic() - began
    (row,) = lab.laptop.json("runs")["runs"]
    print(
        f"\n{row['bytes'] / GIB:.2f} GiB in {seconds:.0f} s, and {peak / 2**20:.0f} MiB of memory."
    )


def main():
    sections = {section.__name__: section for section in (restarts, fetch, history)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(sections))
    parser.add_argument("--count", type=int, default=20, help="of restarts")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    print(machine())
    with ExitStack() as stack:
        lab = Lab(HOME, stack)
        for name in arguments.sections:
            sections[name](lab, arguments)


if __name__ == "__main__":
    main()
