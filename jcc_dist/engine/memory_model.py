"""The memory and disk that a job needs, as sums of named terms. time_model.py has its time.

Every count of bytes in engine/ comes from here. sizing.py measures a job's `Size`, and estimate.py
sets the results against a machine.

Some constants follow from the arrays that the code allocates, and say which. Those marked *rough*
are allowances, checked only through the totals that docs/performance.md sets beside measured runs.
"""

import math
from typing import NamedTuple

from jcc_dist.dp.evaluate import NUMBERS, fits_one_pass, goes_forward
from jcc_dist.dp.parts import columns_at_once, part_bytes, sheets_at_once
from jcc_dist.engine.cuts import MAX_CHUNK_STEPS, MAX_HELD_BYTES
from jcc_dist.engine.mailbox import MAX_WAITING
from jcc_dist.engine.plan import Plan
from jcc_dist.engine.size import FLOAT32, FLOAT64, Size
from jcc_dist.runs.chunks import MAX_CACHED_BYTES

# The memory of the transitions

PAIR_BYTES = 90  # rough: a stored pair's choice and its place in a quad, while they are built
ENTRY_BYTES = 14  # rough: a stencil's offset and weight, both plain and in quads
DRAFT_ENTRY_BYTES = 6  # the plain one alone
TABLE_ENTRY_FACTOR = 2.5  # rough: a table's entries are float64, and neighbours share fewer


def table_pair_bytes(kernels: int) -> float:
    """The bytes of a table's pair, if its steps have so many distinct kernels."""
    return PAIR_BYTES * kernels


def stored_pair_bytes(cost_tables: float, kernels: int) -> float:
    """The bytes of a grid's pair, if its steps have so many distinct costs and kernels."""
    further_costs = 24 * (cost_tables - 1)  # rough: a cost, a shift and a rank
    further_kernels = 16 * (kernels - 1)  # rough: a stencil's number, and a place in a quad
    return PAIR_BYTES + further_costs + further_kernels


def separable_pair_bytes(
    position_bytes: int, cost_tables: float, has_forbidden: bool, traced: int, actions: int
) -> float:
    """The bytes of a pair with no stored kernel.

    `position_bytes` holds its means at all steps. `cost_tables` is 0 if all cells cost the same.
    """
    allowed = 1 + 2 * has_forbidden  # masks of the pairs that are allowed
    costs = (FLOAT64 + 4) * cost_tables  # a cost, and the action's place among the cheapest
    cell_kinds = 4 * (traced - 1) / actions  # one uint32 for each cell and further step
    return position_bytes + allowed + costs + cell_kinds


def builder_bytes(terms: int, actions: int, axes: int, cells: int) -> float:
    """What it takes to build a stored kernel with so many `terms`, or samples, for each pair."""
    samples = terms * (1000 + 80 * actions)  # rough: each sample, and its move under each action
    centres = FLOAT64 * axes * cells
    return samples + centres


# The memory of a whole job

DRIVER_BYTES = 330e6  # rough: Python and the libraries
ACTOR_BYTES = 260e6  # rough: the same in a Ray actor
RAY_CLIENT_BYTES = 130e6  # rough: more for a driver on Ray
EPISODE_BYTES = 50  # rough: the outcome of a simulated episode
INDEX_STATE_BYTES = 20  # rough: a cell's kind, and its place in the controller's index
SCHEDULE_STEP_BYTES = 60  # rough: the arrays that have an entry for each step
TILE_STATE_BYTES = 60  # rough: a state's goal and terminal cost, and the presolve's working arrays
SWEEP_COPIES = 2.5  # of a tile's values: this step's, the following one's, and their policies
REACHED_SHARE = 0.75  # rough: of a sweep's budgets, those below the λ that are evaluated
PROOF_VALUE_COPIES = 7  # the arrays over the states that a step of the proof holds at once
PROOF_LATTICE_COPIES = 3  # and those over its lattice


class PeakMemory(NamedTuple):
    """The peak bytes of the driver and of one worker. Without Ray, the driver's covers all."""

    driver: float
    worker: float


def memory(size: Size, plan: Plan, actors: bool) -> PeakMemory:
    """The peaks under a plan, whose workers are Ray `actors` or else threads of the driver."""
    tiles = plan.tiles if actors else 1
    columns: float = size.columns
    if actors and plan.slabs > 1:
        columns = size.columns / plan.slabs + min(size.halo, size.columns)

    sweep = _sweep_bytes(size, tiles, columns, plan.threads)
    evaluation = _evaluation_bytes(size, tiles, plan.threads)
    largest_pass = max(sweep, evaluation, _proof_bytes(size, tiles, columns))
    # The chunks of actions that were read last: a byte each, of about half of the columns.
    cached_policy = min(size.horizon * size.space.states * size.columns / 2, MAX_CACHED_BYTES)
    worker = _model_bytes(size, tiles) + largest_pass + cached_policy

    every_process = INDEX_STATE_BYTES * size.space.states + SCHEDULE_STEP_BYTES * size.horizon
    driver = DRIVER_BYTES + every_process + EPISODE_BYTES * size.episodes
    if actors:
        # The drafts of a stored kernel pass through Ray's store, whose pages stay in memory.
        drafts = DRAFT_ENTRY_BYTES * size.distinct / tiles * (plan.workers > 1 and not size.exact)
        return PeakMemory(driver + RAY_CLIENT_BYTES, ACTOR_BYTES + every_process + worker + drafts)
    branches = plan.branches if size.columns > 1 else 1  # a single column means no search on λ
    other_branches = (branches - 1) * sweep / size.stride  # they skip the budgets in between
    return PeakMemory(driver + worker + other_branches, 0.0)


def _model_bytes(size: Size, tiles: int) -> float:
    """What a worker holds throughout: its tile's transitions, presolve and images."""
    states = size.space.states
    transitions = size.pair_bytes * size.pairs + ENTRY_BYTES * size.distinct
    presolved_steps = min(size.horizon, 2**26 // states + 1000)  # rough: later ones repeat
    least_cost = 0 if size.nodes else 4  # an int32, which only a stored kernel has
    presolve = presolved_steps * states * (FLOAT32 + 1 + least_cost)  # with a safety and an action
    images = size.image_bytes if size.proof_points else 0.0
    whole = transitions + presolve + TILE_STATE_BYTES * states + images
    return whole / tiles + size.builder_bytes


def sweep_copies(has_lattice: bool, tiles: int = 1, following: float = 1.0) -> float:
    """A worker's memory in a sweep, as a multiple of one step's values of all states.

    `following` is its copy of the following step's values, in the same unit. A lone tile that has
    a lattice needs none, as it smooths those values where they are.
    """
    if has_lattice and tiles == 1:
        return SWEEP_COPIES
    return SWEEP_COPIES / tiles + following


def _sweep_bytes(size: Size, tiles: int, columns: float, threads: int) -> float:
    """A worker's arrays in a sweep, of which it has so many `columns`."""
    copies = sweep_copies(bool(size.nodes), tiles, _following_copies(size, tiles))
    values = size.column_bytes * columns * copies
    if tiles > 1:  # the steps of one chunk wait to be written, while the next ones are gathered
        values += 2 * min(MAX_CHUNK_STEPS * size.column_bytes * columns / tiles, MAX_HELD_BYTES)
    return values + _lattice_bytes(size, tiles, size.itemsize * columns, threads)


def _evaluation_bytes(size: Size, tiles: int, threads: int) -> float:
    """A worker's arrays in an evaluation, whichever way dp/evaluate.py would take."""
    states = size.space.states
    bins = min(size.columns // size.stride + 1, size.columns) if size.budgeted else 1
    if size.budgeted and goes_forward(size.exact, size.horizon):
        state_bytes = 2 * FLOAT64 * bins * REACHED_SHARE  # a mass and a cost
        # Without a stored kernel the episodes move in place, by way of the lattice.
        copies = 1 / tiles if size.nodes else 2 * size.share_read(tiles)
        lattice = _forward_lattice_bytes(size, tiles, math.ceil(2 * bins * REACHED_SHARE))
    else:
        one_pass = size.budgeted and fits_one_pass(max(states, size.nodes), bins)
        channels = NUMBERS if one_pass else 4  # or one set's three moments, and the mean cost
        state_bytes = channels * FLOAT64 * bins
        copies = 2 / tiles + (_following_copies(size, tiles) if tiles > 1 else 0)
        lattice = _lattice_bytes(size, tiles, state_bytes, threads)
    return states * state_bytes * copies + lattice


def _proof_bytes(size: Size, tiles: int, columns: float) -> float:
    """A worker's arrays in a proof, of which it has so many `columns`."""
    if not size.proof_points:
        return 0.0
    points = size.proof_points * size.share_read(tiles)
    return columns * proof_column_bytes(size.space.states / tiles, points)


def _following_copies(size: Size, tiles: int) -> float:
    """What a tile holds of the following step's values, as a share of all of them."""
    # What it receives lies in Ray's store, at another place for each step that is under way.
    in_store = (MAX_WAITING + 1) * size.share_received(tiles)
    return size.share_read(tiles) + in_store


def _lattice_bytes(size: Size, tiles: int, node_bytes: float, threads: int) -> float:
    """Going backward: one part of the lattice of means, and the sheets that are smoothed into it.

    How many nodes pairs read is not known before they are placed, so they are taken to read all.
    """
    if not size.nodes:
        return 0.0
    room = part_bytes((size.space.states * node_bytes + size.pairs * size.pair_bytes) / tiles)
    part = min(size.nodes * size.share_read(tiles) * node_bytes, room)
    row_bytes = size.space.row_cells * node_bytes
    sheets = min(sheets_at_once(room, row_bytes, threads), size.space.rows) + threads
    return part + sheets * row_bytes


def _forward_lattice_bytes(size: Size, tiles: int, columns: int) -> float:
    """Going forward: some columns of the whole lattice, and of its sheets by cell."""
    if not size.nodes:
        return 0.0
    values = size.nodes + size.space.cells
    at_once = columns_at_once(size.space.states, columns, values)
    return FLOAT64 * at_once * values * size.share_read(tiles)


# The memory of a budget axis, once the search knows how long it is

COLUMN_BYTES = 64  # rough: the arrays that have one entry for each column


def proof_column_bytes(states: float, points: float) -> float:
    """What each column adds to a proof of so many states, with a lattice of so many points."""
    return FLOAT64 * (PROOF_VALUE_COPIES * states + PROOF_LATTICE_COPIES * points)


def budget_axis_bytes(columns: float, column_bytes: float) -> float:
    """The bytes of a pass over so many columns, each of whose values take `column_bytes`."""
    return columns * (column_bytes + COLUMN_BYTES)


# Disk


def disk(size: Size) -> float:
    """The bytes of the sweeps that are sure, before compression, which usually halves them."""
    values = size.itemsize * (size.horizon if size.all_values else 1)
    actions = size.horizon  # a byte each
    return (1 + size.more_sweeps) * size.columns * size.space.states * (values + actions)
