"""How many slabs, branches and threads a job gets, and where its slabs are cut."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jcc_dist import machine
from jcc_dist.dp.presolve import Presolve
from jcc_dist.dp.sweep import Sweep
from jcc_dist.engine.slab import Cuts
from jcc_dist.errors import InputError
from jcc_dist.messages import shown, whole_argument
from jcc_dist.numeric import Array

MOST_WORKERS = 4096
NARROWEST = 48  # columns of an automatic slab: narrower ones waste too much of their edge blocks
COPIES = 3.25  # of a slab's values: the following step's, this one's, one being stored, its policy


class Resources(NamedTuple):
    cores: Sequence[int]  # of each node that can run slabs
    memory: Sequence[float]
    driver_memory: float
    actors: bool = False  # whether slabs are processes, or threads that share all cores


@dataclass(frozen=True)
class Plan:
    slabs: int  # of each branch
    branches: int  # solved at the same time
    threads: int  # of each slab


def this_machine(threads: int | None = None) -> Resources:
    memory = machine.memory()
    return Resources([threads or machine.cores()], [memory], memory)


def checked_counts(slabs: int | None, branches: int | None) -> tuple[int | None, int | None]:
    slabs = None if slabs is None else whole_argument("slabs", slabs, least=1)
    branches = None if branches is None else whole_argument("branches", branches, least=1)
    if (workers := (slabs or 1) * (branches or 1)) > MOST_WORKERS:
        raise InputError(
            f"slabs × branches is {shown(workers)}. Lower them, to at most {MOST_WORKERS} in all."
        )
    return slabs, branches


def make_plan(
    resources: Resources,
    columns: int,
    column_bytes: float,
    slabs: int | None = None,
    branches: int | None = None,
) -> Plan:
    """For a first sweep of about that many columns, each of that many bytes."""
    slabs, branches = checked_counts(slabs, branches)
    total, nodes = sum(resources.cores), len(resources.cores)
    # Threads share a node better than slabs do, so one slab for each node, if there are columns.
    slabs = slabs or (max(1, min(nodes, columns // NARROWEST)) if resources.actors else 1)
    if branches is None:
        # Actors of other branches idle during the first sweep, so they get only spare nodes.
        wanted = max(1, nodes // slabs) if resources.actors else max(2, total // 4)
        room = int(sum(resources.memory) / 2 // (COPIES * columns * column_bytes))
        branches = max(1, min(wanted, room, 8))
    if not resources.actors:
        return Plan(slabs, branches, total)
    return Plan(slabs, branches, max(1, min(max(resources.cores), total // (slabs * branches))))


def cut(presolved: Presolve, sweep: Sweep, slabs: int) -> Cuts:
    """Into slabs of nearly equal work, between chunks as wide as that allows."""
    lowest, halos = sweep.lowest(presolved.model), sweep.halos(presolved.model)
    if (slabs := min(slabs, sweep.width)) == 1:
        return Cuts((0, sweep.width), sweep.width, lowest, halos)
    # The screen spares the least where the budget is tight: within a few moves of too small.
    work = 2.2 * presolved.work(sweep) - 1.2 * presolved.work(sweep, beyond=3 * int(halos.max()))
    done = np.r_[0, np.cumsum(work + presolved.model.states)]
    widest = sweep.width // slabs
    chunks = np.unique(np.geomspace(max(1, widest // 8), widest, 40).astype(int))
    options = {int(chunk): _edges(done, chunk, slabs) for chunk in chunks}
    slowest = {chunk: np.diff(done[edges]).max() for chunk, edges in options.items()}
    chunk = max(chunk for chunk in options if slowest[chunk] <= 1.02 * min(slowest.values()))
    return Cuts(tuple(options[chunk]), chunk, lowest, halos)


def _edges(done: Array, chunk: int, slabs: int) -> list[int]:
    """`done` is the work below each column. Every slab gets at least one chunk."""
    marks, chosen = np.r_[0 : len(done) - 1 : chunk, len(done) - 1], [0]
    for i in range(1, slabs):
        even = np.abs(done[marks] - done[-1] * i / slabs).argmin()
        chosen.append(int(np.clip(even, chosen[-1] + 1, len(marks) - 1 - slabs + i)))
    return marks[[*chosen, -1]].tolist()


def check_columns_fit(columns: float, column_bytes: float, resources: Resources) -> None:
    needed = (COPIES * column_bytes + 64) * columns
    if needed > sum(resources.memory):
        raise InputError(
            f"The budget axis has {columns:,.0f} cost steps, whose values need {gibibytes(needed)} "
            f"of memory; there is {gibibytes(sum(resources.memory))}. Set a larger grid.cost_step, "
            "use fewer states or --branches, or solve on more nodes with --ray."
        )


def gibibytes(size: float) -> str:
    return f"{size / 2**30:,.1f} GiB"
