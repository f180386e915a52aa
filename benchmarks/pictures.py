"""Remakes the pictures of the gallery and the tutorial, and the outputs of the notebook.

python -m benchmarks.pictures [--runs FOLDER] [NAME...]

A name is an example's, `tram` for the tutorial's job, or `notebook`. The default is all of them.
With --runs, the runs are kept in that folder, and one that is already there is not solved again.
"""

import argparse
import json
import re
from contextlib import chdir
from pathlib import Path
from typing import BinaryIO

from PIL import Image

import jcc_dist as jcc
from benchmarks.common import HOME
from jcc_dist.pipeline.examples import examples
from tests.notebooks import execute
from tests.support import ROOT

DOCS = ROOT / "docs"
SAVED_FILE = re.compile(r"Save this as `(\S+)`:\n\n```\w+\n(.*?)```", re.DOTALL)
COLOURS = 64  # enough for these plots, and a quarter of the size of a PNG in full colour
# For each job, its run's figures with the names under which the manual shows them. Any other job
# has its trajectories shown under its own name.
PICTURES = {
    "insulin": {"tube": "insulin"},
    "quadrotor": {"trajectories": "quadrotor", "tube": "tube"},
    "slit": {"trajectories": "slit-episodes"},  # slit.png and maze.png are from benchmarks.paper
    "maze": {"trajectories": "maze-episodes"},
    "tram": {"trajectories": "tram-trajectories", "tube": "tram-tube"},
    "vehicle": {"maps": "vehicle"},
    "vessel": {"proof": "proof"},
}


def job_file(name: str) -> Path:
    """The file of an example, or the tutorial's job as a reader saves it."""
    if name != "tram":
        return ROOT / "jobs" / f"{name}.toml"
    for file, text in SAVED_FILE.findall((DOCS / "tutorial.md").read_text("utf-8")):
        (HOME / file).write_text(text, "utf-8")
    return HOME / "tram.toml"


def remake_pictures(name: str, runs: Path) -> None:
    """Solve a job at its own settings, and copy its figures into the manual."""
    run = runs / name
    if not run.exists():
        jcc.solve(job_file(name), out=run)
    for figure, picture in PICTURES.get(name, {"trajectories": name}).items():
        shrink(run / "figures" / f"{figure}.png", DOCS / "figures" / f"{picture}.png")


def shrink(source: Path | BinaryIO, target: Path) -> None:
    """Write a PNG again with a small palette."""
    with Image.open(source) as image:
        reduced = image.convert("RGB").quantize(COLOURS, Image.Quantize.MAXCOVERAGE, kmeans=1)
    reduced.save(target, optimize=True)


def remake_notebook() -> None:
    """Run the notebook, and store it with its new outputs."""
    file = DOCS / "notebook.ipynb"
    notebook = json.loads(file.read_text("utf-8"))
    with chdir(HOME):
        execute(notebook)
    text = json.dumps(notebook, indent=1, ensure_ascii=False, sort_keys=True)
    file.write_text(text + "\n", "utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", default=[*examples(), "tram", "notebook"])
    parser.add_argument("--runs", type=Path, default=HOME / "runs")
    arguments = parser.parse_args()
    for name in arguments.names:
        print(name, flush=True)
        if name == "notebook":
            remake_notebook()
        else:
            remake_pictures(name, arguments.runs)
