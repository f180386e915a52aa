"""Commands, with the time and memory that their processes took."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from benchmarks.common import HOME
from jcc_dist.runs.bundle import bundle

GIB = 2**30


class Usage(NamedTuple):
    cpu: float  # seconds
    peak: int  # bytes


class Measured(NamedTuple):
    result: dict  # what the command printed
    seconds: float
    own: Usage
    others: list[Usage]  # of the processes that were watched


def measure(*arguments, watch=list):
    """Run `python -m ARGUMENTS`. `watch` lists further processes to look at meanwhile."""
    seen, began = {}, time.perf_counter()
    with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as err:
        command = [sys.executable, "-m", *map(str, arguments)]
        child = subprocess.Popen(command, stdout=out, stderr=err)
        while not (ended := os.wait4(child.pid, os.WNOHANG))[0]:
            for process in watch():
                with suppress(psutil.Error, OSError, IndexError):
                    status = Path(f"/proc/{process.pid}/status").read_text()
                    peak = int(status.split("VmHWM:")[1].split()[0]) * 1024
                    seen[process.pid] = Usage(sum(process.cpu_times()[:2]), peak)
            time.sleep(0.02 if watch is list else 0.2)
        seconds, child.returncode, used = time.perf_counter() - began, ended[1], ended[2]
        out.seek(0), err.seek(0)
        if ended[1]:
            raise SystemExit(err.read().decode())
        own = Usage(used.ru_utime + used.ru_stime, used.ru_maxrss * 1024)
        return Measured(json.load(out), seconds, own, list(seen.values()))


def job_file(job):
    folder = Path(tempfile.mkdtemp(dir=HOME))
    for name, content in bundle(job).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return folder / "job.toml"


def solve(job, *options, watch=list):
    """`jcc solve` from its start to its end, with no kernel in the cache."""
    shutil.rmtree(HOME / "kernels", ignore_errors=True)
    return measure("jcc_dist", "solve", job_file(job), *options, "--json", watch=watch)


def gib(size):
    return f"{size / GIB:.2f} GiB"
