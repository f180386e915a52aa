"""Jobs from the command's start to its end, beside the first release.

python -m benchmarks.latency [readme] [others]
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.common import heading, machine, race, row
from tests.support import ROOT

FIRST_RELEASE = "bb9142e"
README = "slit", "problem.alpha=0.9"
OTHERS = {
    "slit, classic": ("slit", "problem.objective=classic"),
    "slit, safest": ("slit", "problem.objective=safest"),
    "slit, on the grid": ("slit", "problem.guarantee=grid"),
    "slit, medium": ("slit", "grid.cell=0.1", "grid.cost_step=0.1", "grid.samples=2000"),
} | {
    name: (name,)
    for name in ("maze", "warehouse", "heating", "reservoir", "tank", "courier", "maintenance")
}


def checkout(folder, commit=None):
    """A copy with bytecode, as pip leaves it, and no compiled loops. Default: the working tree."""
    folder.mkdir()
    source = ["git", "archive", commit] if commit else ["tar", "-c", "--exclude=__pycache__"]
    for command in ([*source, "jcc_dist"], ["git", "archive", FIRST_RELEASE, "jobs"]):
        files = subprocess.check_output(command, cwd=ROOT)
        subprocess.run(["tar", "-x"], input=files, cwd=folder, check=True)
    subprocess.run([sys.executable, "-m", "compileall", "-q", "jcc_dist"], cwd=folder, check=True)
    return folder


def solve(folder, name, *changes, **variables):
    settings = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA_")}
    # The uploader does not look in the working folder, and would be the installed version's.
    settings |= {"PYTHONPATH": str(folder), "JCC_HOME": str(folder / "runs"), **variables}
    command = [sys.executable, "-m", "jcc_dist", "solve", f"jobs/{name}.toml", "--json"]
    command += [word for change in changes for word in ("--set", change)]
    done = subprocess.run(command, cwd=folder, env=settings, check=True, capture_output=True)
    assert variables or json.loads(done.stdout)["mlflow_run_id"], "the run was not tracked"


def compare(name, repeats, work, before, now):
    then, best = race(repeats, before=partial(work, before), now=partial(work, now)).values()
    row(name, f"{then:.2f}", f"{best:.2f}", f"{best / then:.2f}")
    return then


def readme(before, now):
    heading("The README's job, in seconds", "", FIRST_RELEASE, "now", "ratio")
    for name, repeats in (("first use", 1), ("warm, best of 5", 5)):
        then = compare(name, repeats, lambda folder: solve(folder, *README), before, now)
    (best,) = race(5, now=partial(solve, now, *README, JCC_DEFER_TRACKING="1")).values()
    row("warm, with tracking deferred", "", f"{best:.2f}", f"{best / then:.2f}")


def others(before, now):
    """The first of the three turns may compile."""

    def uncached(job, folder):
        shutil.rmtree(folder / "runs" / "kernels", ignore_errors=True)
        solve(folder, *job)

    heading("Other jobs, with no kernel cached, best of 3", "", FIRST_RELEASE, "now", "ratio")
    for name, job in OTHERS.items():
        compare(name, 3, partial(uncached, job), before, now)


if __name__ == "__main__":
    print(machine())
    with tempfile.TemporaryDirectory(prefix="jcc-") as scratch:
        both = checkout(Path(scratch, "before"), FIRST_RELEASE), checkout(Path(scratch, "now"))
        for section in (readme, others):
            if section.__name__ in sys.argv or len(sys.argv) == 1:
                section(*both)
