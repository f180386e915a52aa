"""How a job shares out among one-core actors. Name sections to run only those.

    python -m benchmarks.tiles [fine] [slabs] [tenfold] [kernel] [--runs N]

The actors share this machine's few cores, so scaling is judged by CPU seconds. The critical path
is the driver's plus the busiest actor's: an estimate of the time on that many machines, which
leaves out the network and all waiting.
"""

import argparse
import shutil
import subprocess
import sys
from collections import defaultdict
from contextlib import contextmanager
from statistics import mean, median

from benchmarks.common import heading, machine, row, slit
from benchmarks.faults import actors
from benchmarks.processes import gib, solve
from jcc_dist.pipeline.check import check_job
from tests.support import example

FINE = {"problem__horizon": 18}
# Many steps rather than budgets, and few episodes, so that 16 actors fit one machine of 24 GiB.
TENFOLD = {
    "grid__actions": {"count": [11, 48]},
    "problem__horizon": 44,
    "simulation__episodes": 20_000,
    "storage__values": "first",
}
COLUMNS = (
    "CPU s, all actors",
    "busiest over mean",
    "driver's CPU s",
    "critical path",
    "times shorter (range)",
    "driver",
    "largest actor",
    "`jcc check`: driver, actor",
)
IN_PROCESS = (0, 1)


@contextmanager
def cluster(cpus):
    command = [sys.executable, "-m", "jcc_dist", "cluster"]
    subprocess.run([*command, "up", "--cpus", str(cpus)], check=True, capture_output=True)
    try:
        yield
    finally:
        subprocess.run([*command, "down"], check=True, capture_output=True)


def on_actors(job, tiles, slabs=1):
    plan = "--tiles", tiles, "--slabs", slabs, "--branches", 1
    with cluster(tiles * slabs):
        return solve(job, "--ray", "auto", *plan, watch=actors)


def path(found):
    return found.own.cpu + max((actor.cpu for actor in found.others), default=0)


def compare(title, job, cuts, runs):
    """Print each (tiles, slabs) beside the job in process. Returns their critical paths."""
    found = defaultdict(list)
    for _ in range(runs):
        for cut in (IN_PROCESS, *cuts):
            each = solve(job, "--branches", 1) if cut == IN_PROCESS else on_actors(job, *cut)
            shutil.rmtree(each.result["run"])
            found[cut].append(each)
            for key in ("value", "simulated"):
                assert each.result[key] == found[IN_PROCESS][0].result[key]
            actors_cpu = [round(actor.cpu, 1) for actor in each.others]
            print(cut, f"{each.own.cpu:.1f}", actors_cpu, file=sys.stderr, flush=True)

    heading(f"{title}, median of {runs}", "tiles × slabs", *COLUMNS)
    alone = found.pop(IN_PROCESS)
    driver = median(each.own.peak for each in alone)
    seconds = f"{median(map(path, alone)):.1f}"
    guess = check_job(job)["driver_bytes"] / driver
    row("in process", "", "", seconds, seconds, "", gib(driver), "", f"{guess:.2f}")
    for (tiles, slabs), measured in found.items():
        cpu = [[actor.cpu for actor in each.others] for each in measured]
        gains = [path(one) / path(many) for one, many in zip(alone, measured, strict=True)]
        driver = median(each.own.peak for each in measured)
        actor = median(max(other.peak for other in each.others) for each in measured)
        told = check_job(job, tiles)
        guesses = f"{told['driver_bytes'] / driver:.2f}, {told['worker_bytes'] / actor:.2f}"
        row(
            f"{tiles} × {slabs}",
            f"{median(map(sum, cpu)):.1f}",
            f"{median(max(each) / mean(each) for each in cpu):.2f}",
            f"{median(each.own.cpu for each in measured):.1f}",
            f"{median(map(path, measured)):.1f}",
            f"{median(gains):.1f} ({min(gains):.1f} to {max(gains):.1f})",
            gib(driver),
            gib(actor),
            guesses if slabs == 1 else "",
        )
    return {cut: median(map(path, measured)) for cut, measured in found.items()}


def fine(runs):
    return compare("The fine slit", slit("fine", **FINE), [(4, 1), (8, 1), (16, 1)], runs)


def slabs(runs):
    compare("Tiles or slabs", slit("fine", **FINE), [(8, 1), (4, 2), (2, 4)], runs)


def tenfold(runs):
    compare("Ten times the work", slit("fine", **TENFOLD), [(8, 1), (16, 1)], runs)


def kernel(runs):
    """Carpark's noise, sampled, lands elsewhere from each cell: no stencil is shared."""
    grid = {"grid__cell": 0.1, "grid__actions": {"count": [5, 5]}, "grid__samples": 400}
    compare("A large sampled kernel", example("carpark", **grid), [(8, 1)], runs)


def main():
    sections = {section.__name__: section for section in (fine, slabs, tenfold, kernel)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(sections))
    parser.add_argument("--runs", type=int, default=3)
    arguments = parser.parse_args()
    print(machine())
    solve(slit("paper"), "--tiles", 2)  # compiles
    for name in arguments.sections:
        sections[name](arguments.runs)


if __name__ == "__main__":
    main()
