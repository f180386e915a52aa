"""The README's job from the command's start to its end, beside an earlier commit.

python -m benchmarks.latency [COMMIT]
"""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.common import heading, machine, race, row
from tests.support import ROOT

FIRST_RELEASE = "bb9142e"
COMMAND = "-m", "jcc_dist", "solve", "jobs/slit.toml", "--set", "problem.alpha=0.9", "--json"


def checkout(folder, commit=None):
    """A copy with bytecode, as pip leaves it, and no compiled loops. Default: the working tree."""
    folder.mkdir()
    source = ["git", "archive", commit] if commit else ["tar", "-c", "--exclude=__pycache__"]
    files = subprocess.check_output([*source, "jcc_dist", "jobs"], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=files, cwd=folder, check=True)
    subprocess.run([sys.executable, "-m", "compileall", "-q", "jcc_dist"], cwd=folder, check=True)
    return folder


def solve(folder, **variables):
    settings = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA_")}
    # The uploader does not look in the working folder, and would be the installed version's.
    settings |= {"PYTHONPATH": str(folder), "JCC_HOME": str(folder / "runs"), **variables}
    command = sys.executable, *COMMAND
    done = subprocess.run(command, cwd=folder, env=settings, check=True, capture_output=True)
    assert variables or json.loads(done.stdout)["mlflow_run_id"], "the run was not tracked"


def main(commit=FIRST_RELEASE):
    with tempfile.TemporaryDirectory(prefix="jcc-") as scratch:
        before, now = checkout(Path(scratch, "before"), commit), checkout(Path(scratch, "now"))
        both = {"before": partial(solve, before), "now": partial(solve, now)}
        heading(f"Seconds on {machine()}", "", commit, "now", "ratio")
        for name, repeats in (("first use", 1), ("warm, best of 5", 5)):
            then, best = race(repeats, **both).values()
            row(name, f"{then:.2f}", f"{best:.2f}", f"{best / then:.2f}")
        (best,) = race(5, now=partial(solve, now, JCC_DEFER_TRACKING="1")).values()
        row("warm, with tracking deferred", "", f"{best:.2f}", f"{best / then:.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
