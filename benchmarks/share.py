"""Plans a job of 10¹⁰ pairs of state and budget for 64 nodes, and runs one worker's share here.

    python -m benchmarks.share

The worker builds and presolves its tile, and computes and stores its slab of every step. Its
neighbours are not there, so it reads its own values in place of theirs. The result means nothing,
but the time and the memory are those of the real job: this operator skips no work.
"""

import resource
import time
from functools import partial

import numpy as np

from benchmarks.common import HOME, heading, machine, row
from benchmarks.processes import gib
from jcc_dist.abstraction.model import Extent, Model
from jcc_dist.dp.exchange import Piece, Traded
from jcc_dist.dp.sweep import Sweep
from jcc_dist.engine import loading
from jcc_dist.engine.cuts import Cuts, Tiling
from jcc_dist.engine.exchange import Group
from jcc_dist.engine.local_engine import LocalTransport
from jcc_dist.engine.storing import PendingSweep, finish_slab
from jcc_dist.engine.worker import Participant, Worker
from jcc_dist.objectives import SAFE_OPTIMAL
from jcc_dist.pipeline.check import Cluster, check_job
from jcc_dist.pipeline.prepare import prepare
from jcc_dist.runs.arrays import BranchArrays
from jcc_dist.runs.folder import Folder
from jcc_dist.threads import Threads
from tests.support import example

CLUSTER = Cluster(nodes=64, cores=2, memory=16)
JOB = {
    "problem__objective": "safe-optimal",
    "problem__alpha": 0.8,
    "problem__horizon": 18,
    "system__parameters__covariance": 0.001,
    "system__parameters__A": [[1, 0], [0, 1]],
    "system__parameters__B": [[0.5, 0], [0, 0.5]],
    "grid__cell": 20 / 3200,
    "grid__cost_step": 0.035,
    "grid__actions": {"count": [5, 5]},
    "storage__values": "first",
}


class WithoutNeighbours(Participant):
    def trade(self, values, has=(), wants=()):
        slab, tile = self.place if has else (0, self.place.tile)
        has = has or [range(values.shape[1])]
        wanted = (wants or has)[slab]
        row_cells = self.group.space.row_cells
        own = Piece(self.group.tiling.rows[tile], has[slab], values[None])

        def stand_in(rows, columns):
            some = values[:row_cells, np.arange(len(columns)) % values.shape[1]]
            return Piece(rows, columns, np.tile(some, (1, len(rows), 1)))

        reads = [rows for rows in self.group.tiling.reads[tile] if rows]
        halo = range(wanted.start, own.columns.start)
        pieces = [stand_in(rows, own.columns) for rows in reads if rows != own.rows]
        return Traded([own, *pieces, *(stand_in(rows, halo) for rows in reads if halo)])


def main():
    print(machine())
    job = example("carpark", **JOB)
    told = check_job(job, cluster=CLUSTER)
    plan = told["plan"]
    print(
        f"\n{told['states'] * told['budgets']:.2e} pairs on {CLUSTER}: {plan}, "
        f"{gib(told['worker_bytes'])} a worker, {gib(told['driver_bytes'])} for the driver, "
        f"{told['seconds']:.0f} s"
    )
    source = prepare(job).abstraction
    space = source.space
    worker = Worker(Threads(plan["threads"]))
    worker.transport = LocalTransport([], 0)
    heading("The top slab of a middle tile", "phase", "seconds", "CPU seconds", "peak so far")

    def timed(name, work):
        began = time.perf_counter(), time.process_time()
        result = work()
        seconds = np.subtract((time.perf_counter(), time.process_time()), began)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
        row(name, *(f"{each:.1f}" for each in seconds), gib(peak))
        return result

    row_work = source.draft(0, 1, worker.threads, lambda _: None).row_work
    tiling = Tiling.cut(row_work, space.alignment, plan["tiles"])
    number = len(tiling.rows) // 2
    build = partial(source.tile, tiling.rows[number], worker.threads, lambda _: None)
    worker.tile = timed("building", build)
    model = Model.of(source, [Extent.of(worker.tile)])
    tiling = tiling.with_reads([worker.tile.transitions[0].reads(space)] * len(tiling.rows))
    member = WithoutNeighbours(worker, Group(tiling, space), number)
    timed("presolve", partial(loading.presolve_tile, model, member))

    top = (told["budgets"] - 1) * model.cost_step
    sweep = Sweep.lattice(SAFE_OPTIMAL, model, top, 1e-5, np.float32)
    cuts = Cuts.of(model, sweep, plan["slabs"])
    arrays = BranchArrays(Folder.at(HOME / "branch.zarr"))
    sizes = {"step": model.horizon, "x": space.grid[0], "y": space.grid[1], "budget": sweep.width}
    edges = tiling.chunk, cuts.chunk
    arrays.create(sizes, sweep.dtype, model.policy_dtype, edges, {}, all_values=False)
    group = Group(tiling, space, slabs=cuts.count)
    member = WithoutNeighbours(worker, group, group.workers[number - group.tiles])
    timed("sweep", partial(finish_slab, PendingSweep(sweep, cuts, arrays, model.horizon), member))


if __name__ == "__main__":
    main()
