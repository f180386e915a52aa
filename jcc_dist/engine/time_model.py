"""The time that a job takes under a plan, messages included.

It is a model to choose plans by, and for `jcc check`. Constants marked *rough* are allowances,
checked only through the totals that docs/performance.md sets beside measured runs.
"""

import math
import time

import numpy as np

from jcc_dist.dp.screen import MIN_BLOCKS
from jcc_dist.dp.vectors import lanes_for
from jcc_dist.engine.plan import BREADTH, Plan
from jcc_dist.engine.size import FLOAT32, FLOAT64, Size
from jcc_dist.policy.simulation import block_size

# The machines. Plans assume this rate of multiply-adds on a core, so that they are repeatable.
USUAL_RATE = 50e9
COPY_BYTES_PER_SECOND = 4e9  # on one core, into the operator's layout or into Ray's store
LINK_BYTES_PER_SECOND = 1.25e9  # the network is taken to carry 10 Gbit/s
MESSAGE_SECONDS = 2e-3  # to send one and receive one; benchmarks/schedule.py measures it

# Speeds as shares of a float32 matrix multiply's. benchmarks/speed.py and gaussian.py measure such.
STORED_EFFICIENCY = 0.42
SEPARABLE_EFFICIENCY = 0.1
SMOOTHING_SHARE = 0.5  # rough: of the separable operator's time, which follows the values read
SUMMED_SHARE = 0.13  # rough: of a sweep's columns, those that the floor and the screen leave

# Passes without slabs, which one copy of the model does alone, in columns of a sweep. All rough.
STORED_PRESOLVE_COLUMNS = 40  # with the safest policy's evaluation
SEPARABLE_PRESOLVE_COLUMNS = 8
PRESOLVE_TRADES = 3  # in a step of those passes together
EVALUATION_COLUMNS = 7
SPREAD_SHARE = 0.1  # of the budgets, which the separable operator adds to that as it smooths them
EVALUATIONS = 3
SECOND_ROUND_CHANCE = 0.25  # that the search solves further branches after its first sweep

FIXED_SECONDS = 3.0  # rough: imports, figures and tracking
ACTOR_SECONDS = 2.0  # rough: more on Ray, to connect and to start the actors
OVERHEAD_SECONDS = 1e-3  # rough: Python's share of all passes, for each step
PROOF_READ_SECONDS = 25e-9  # rough: for each axis of one read of the proof's lattice
SIMULATED_STEP_SECONDS = 0.25e-6  # rough: on one core
SIMULATIONS = 4  # rough: a certificate simulates the job's episodes about so many times
MAX_SIMULATED_STEPS = 1000  # rough: over a longer horizon, most episodes have ended by then


def seconds(size: Size, plan: Plan, rate: float = USUAL_RATE, actors: bool = True) -> float:
    """The whole job's time. `rate` is what `multiply_rate` gives on the workers' machines."""
    if not actors:  # the workers share the threads, and so do all that one worker would
        plan = Plan(slabs=1, branches=1, threads=plan.threads)
    copies = plan.slabs * plan.branches

    # All workers build a stored kernel together, but each tile finds its own means.
    building = size.build_seconds / (plan.tiles * plan.threads if size.nodes else plan.cores)

    column = _column_seconds(size, rate) * _busiest_share(size, plan.tiles) / plan.threads
    trade = _trade_seconds(size, plan.tiles, slabs=1, state_bytes=FLOAT64)
    presolve_columns = SEPARABLE_PRESOLVE_COLUMNS if size.nodes else STORED_PRESOLVE_COLUMNS
    presolving = presolve_columns * column + PRESOLVE_TRADES * trade
    evaluating = sweeping = 0.0
    if size.columns > 1:  # or the safest policy is all that the job asks for
        spread = SPREAD_SHARE * size.columns if size.nodes and size.budgeted else 0
        evaluation = (EVALUATION_COLUMNS + spread) * column + trade
        evaluating = (math.ceil(EVALUATIONS / copies) + 2 * size.more_sweeps) * evaluation
        sweeps = 1 + size.budgeted * SECOND_ROUND_CHANCE * math.ceil(BREADTH / plan.branches)
        sweeps += size.more_sweeps / min(plan.branches, BREADTH)
        sweeping = sweeps * _sweep_step_seconds(size, plan, column)
    proving = _proof_step_seconds(size, plan)
    solving = size.horizon * (presolving + evaluating + sweeping + proving + OVERHEAD_SECONDS)

    simulated_steps = SIMULATIONS * size.episodes * min(size.horizon, MAX_SIMULATED_STEPS)
    blocks = math.ceil(size.episodes / block_size(round(size.pairs)))
    simulators = min(plan.cores, max(1, blocks))
    simulating = simulated_steps * SIMULATED_STEP_SECONDS / simulators
    return FIXED_SECONDS + actors * ACTOR_SECONDS + building + solving + simulating


def messages(size: Size, tiles: int, slabs: int) -> int:
    """About how many messages the busiest worker sends in one step."""
    readers = min(tiles - 1, 2 * math.ceil(size.reach * tiles / 2))
    return readers + (slabs > 1 and size.budgeted)


def build_seconds(pairs: float, moves_of_pair: float, move_seconds: float) -> float:
    """The time to build transitions on one core, taken to be that of their moves."""
    return pairs * moves_of_pair * move_seconds


def multiply_rate() -> float:
    """Measure the multiply-adds of a float32 matrix multiply in a second of processor time."""
    matrix = np.ones((768, 768), np.float32)
    fastest = math.inf
    for _ in range(4):
        began = time.process_time()
        np.matmul(matrix, matrix)
        fastest = min(fastest, time.process_time() - began)
    return len(matrix) ** 3 / max(fastest, 1e-4)  # a coarse clock may show no time at all


def _busiest_share(size: Size, tiles: int) -> float:
    """The busiest tile's share of the work. Tiles are whole rows, so they are not all equal."""
    if tiles == 1:
        return 1.0
    if size.nodes:  # all rows take the same time
        return math.ceil(size.max_tiles / tiles) / size.max_tiles
    return 1 / tiles + 0.5 / size.max_tiles


def _column_seconds(size: Size, rate: float) -> float:
    """The time to sum one column for all states, on one core."""
    efficiency = SEPARABLE_EFFICIENCY if size.nodes else STORED_EFFICIENCY
    return size.entries * size.itemsize / FLOAT32 / (efficiency * rate)


def _sweep_step_seconds(size: Size, plan: Plan, column: float) -> float:
    """One step for the busiest worker, which takes `column` seconds for each column that it sums.

    Columns are summed in whole vectors. Each slab wastes some lanes, and draws its own chords.
    """
    lanes = lanes_for(f"f{size.itemsize}")
    own = size.columns / plan.slabs
    halo = min(size.halo, size.columns - own) * size.budgeted
    tile_share = 1 / plan.tiles
    read_share = size.share_read(plan.tiles)
    if size.nodes:
        smoothed = (own + halo + lanes / 2) * read_share / tile_share
        summed = SMOOTHING_SHARE * smoothed + (1 - SMOOTHING_SHARE) * (own + lanes / 2)
    elif size.budgeted and size.convex and own + halo >= MIN_BLOCKS * lanes:
        summed = SUMMED_SHARE * own + lanes
    else:
        summed = own + lanes / 2
    read_bytes = size.column_bytes * read_share * (own + halo)
    computing = summed * column + read_bytes / (COPY_BYTES_PER_SECOND * plan.threads)

    own_bytes = size.column_bytes * tile_share * own
    travelling = (read_bytes - own_bytes) / LINK_BYTES_PER_SECOND
    # Meanwhile the worker computes its interior: the states whose successors are all its own.
    interior = max(0.0, 1 - size.reach * plan.tiles)
    calling = messages(size, plan.tiles, plan.slabs) * MESSAGE_SECONDS
    return computing + calling + max(0.0, travelling - interior * computing)


def _trade_seconds(size: Size, tiles: int, slabs: int, state_bytes: float) -> float:
    """One trade among tiles, with nothing to compute while it lasts."""
    received = size.share_received(tiles) * size.space.states * state_bytes
    return messages(size, tiles, slabs) * MESSAGE_SECONDS + received / LINK_BYTES_PER_SECOND


def _proof_step_seconds(size: Size, plan: Plan) -> float:
    if not size.proof_points:
        return 0.0
    columns = 2 * size.columns / (plan.slabs * plan.branches)  # rough: two passes
    choosing = size.pairs / 3  # rough: the reads that find the safest action
    following = columns * (size.space.states + size.proof_points)
    reading = (choosing + following) * len(size.space.grid) * PROOF_READ_SECONDS
    trading = _trade_seconds(size, plan.tiles, plan.slabs, FLOAT64 * columns)
    return reading / (plan.tiles * plan.threads) + trading
