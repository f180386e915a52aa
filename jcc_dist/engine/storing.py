"""One worker's part of a sweep, stored in the branch's arrays while it is computed."""

from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from jcc_dist.dp.slab import SlabSweep, SolvedStep
from jcc_dist.dp.sweep import Sweep
from jcc_dist.engine.cuts import Cuts
from jcc_dist.engine.worker import Participant, Report
from jcc_dist.numeric import Array
from jcc_dist.runs.arrays import BranchArrays

SolvedSteps = tuple[range, SolvedStep]  # consecutive steps, and the result that they all have


@dataclass(frozen=True)
class PendingSweep:
    """A sweep for its workers to finish."""

    sweep: Sweep
    cuts: Cuts
    arrays: BranchArrays
    stored_from: int  # the first step that is already stored; the horizon if none is


def finish_slab(pending: PendingSweep, member: Participant) -> Report:
    """Solve and store the steps that are missing, for this worker's tile and slab."""
    worker = member.worker
    horizon = worker.presolved.model.horizon
    slab = member.place.slab
    low, high = pending.cuts.edges[slab : slab + 2]
    rows = worker.tile.rows

    solver = SlabSweep(worker.presolved, pending.sweep, pending.cuts, slab, member, worker.threads)
    k = pending.stored_from
    if k == horizon:
        results = solver.from_horizon()
    else:
        member.stepped(horizon - k)
        results = solver.from_step(k, pending.arrays.values(k, low, high, rows))
    store_steps(pending.arrays, rows, low, results)
    return member.report()


def store_steps(
    arrays: BranchArrays, rows: range, first_column: int, results: Iterable[SolvedSteps]
) -> None:
    """Store a backward pass. A thread writes each chunk while the next is computed."""
    writing: Future[None] | None = None
    with ThreadPoolExecutor(1) as writer:
        for chunk in _by_chunk(results, arrays.steps_per_chunk):
            if writing:
                writing.result()
            writing = writer.submit(_write, arrays, rows, first_column, chunk)
            del chunk  # so that it is freed once it is written
        if writing:
            writing.result()


def _by_chunk(results: Iterable[SolvedSteps], chunk_steps: int) -> Iterator[list[SolvedSteps]]:
    """Regroup results, which come last step first, into whole chunks of ascending steps."""
    chunk: list[SolvedSteps] = []
    for steps, solved in results:
        while steps:
            chunk_start = steps[-1] // chunk_steps * chunk_steps
            chunk.insert(0, (range(max(chunk_start, steps.start), steps.stop), solved))
            if chunk_start >= steps.start:
                yield chunk
                chunk = []
            steps = range(steps.start, chunk_start)


def _write(
    arrays: BranchArrays, rows: range, first_column: int, chunk: Sequence[SolvedSteps]
) -> None:
    first_steps, first = chunk[0]
    value = first.value[None]
    if arrays.value.shape[0] > 1:  # or only step 0's are stored
        value = _stacked([(len(steps), solved.value) for steps, solved in chunk])
    policy = _stacked([(len(steps), solved.policy) for steps, solved in chunk])
    arrays.write(first_steps.start, rows, first_column, value, policy)


def _stacked(repeated: Sequence[tuple[int, Array]]) -> Array:
    """Each array so many times, along a new first axis. A lone array is not copied."""
    parts = [np.broadcast_to(array, (count, *array.shape)) for count, array in repeated]
    return np.concatenate(parts) if len(parts) > 1 else parts[0]
