"""Default cells and actions: as fine as is of use, within a fixed amount of work.

Each axis has a *natural length*, from its noise and its moves, and the cells are one multiple of
those lengths, the *scale*. An input gets enough values that neighbouring ones lead a cell or two
apart. The smallest scale is taken whose work fits the limits in `work.py`.
"""

import math
from dataclasses import replace
from itertools import chain

import numpy as np

from jcc_dist.abstraction.actions import make_actions
from jcc_dist.abstraction.choices import common_step
from jcc_dist.abstraction.defaults.moves import SampledMoves, sample_moves
from jcc_dist.abstraction.defaults.work import Workload
from jcc_dist.abstraction.grid import TooCoarseError, make_grid
from jcc_dist.abstraction.settings import GridSettings
from jcc_dist.job.schema import ActionRule
from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.continuous.system import input_ranges

SCALES = 0.15 * 1.1 ** np.arange(170)  # those that are tried, each 10 % above the last
FINE_SCALE = 0.6  # smaller cells than this gain little, and get only a share of the work
MIN_CELLS_PER_AXIS = 8
MAX_CELLS_PER_AXIS = 4000
# The values of each input on a fine grid, by the number of inputs. With more inputs there are 3.
MIN_INPUT_VALUES = {1: 21, 2: 9, 3: 5}
MAX_ACTIONS = 600
CELLS_BETWEEN_INPUT_VALUES = 1.5  # how far apart neighbouring values of an input should lead
CANDIDATE_POINTS = 4096  # from which moves are sampled: enough that some are free and allowed


class NoDefaultGridError(TooCoarseError):
    """The system has too many axes, or too slow moves, for a grid that is quick to solve."""


def with_sizes(problem: ContinuousProblem, settings: GridSettings) -> GridSettings:
    """Fill in `cell` and `action_rule`, where the job gives none."""
    needs_cell = settings.cell is None
    needs_actions = settings.action_rule is None and problem.listed_actions is None
    if not (needs_cell or needs_actions):
        return settings
    if needs_cell and needs_actions:
        exact = _in_whole_units(problem, settings)
        if exact is not None:
            return exact

    trial_rule = settings.action_rule or ActionRule(random=MAX_ACTIONS)
    trial_actions = make_actions(problem, replace(settings, action_rule=trial_rule))
    moves = _moves_from_anywhere(problem, trial_actions)
    workload = Workload.of(problem, settings, trial_actions, moves.noise())
    natural_length = _natural_lengths(problem, moves)
    input_effect = _input_effects(problem, moves, trial_actions)
    unit = _units(problem, trial_actions)
    stated_size = None if needs_cell else make_grid(problem.world, settings.cell).size
    width = np.ptp(problem.world.bounds, axis=1)

    rule = settings.action_rule
    action_count = len(trial_actions)
    for scale in SCALES:
        wanted = np.clip(
            scale * natural_length, width / MAX_CELLS_PER_AXIS, width / MIN_CELLS_PER_AXIS
        )
        if stated_size is None:
            aligned = [_aligned_size(problem, axis, length) for axis, length in enumerate(wanted)]
            size = np.where(unit > wanted / 8, unit, aligned)  # an exact axis is worth more cells
        else:
            size = stated_size
        if needs_actions:
            resolved = np.maximum(wanted, unit if stated_size is None else stated_size)
            rule = _action_rule(problem, input_effect / resolved, scale)
            action_count = rule.random or math.prod(rule.count or [])
        load = workload.load(size, action_count)
        if load <= min(1, scale / FINE_SCALE) ** 3:
            break

    if not needs_cell:
        return replace(settings, action_rule=rule)
    if load > 1 and len(width) > 3:
        raise NoDefaultGridError(
            f"grid.cell is missing, and with {len(width)} axes no useful grid is quick to solve. "
            "Use `jcc train`, which needs no grid, or set grid.cell and see what `jcc check` says."
        )
    if load > 1 and problem.pace.substeps:
        raise NoDefaultGridError(
            "grid.cell is missing, and integrating the derivative is too slow for any useful grid "
            "to be quick to solve. Set grid.cell and a small grid.samples, and see what "
            "`jcc check` says."
        )
    return replace(settings, cell=size.tolist(), action_rule=rule)


def _in_whole_units(problem: ContinuousProblem, settings: GridSettings) -> GridSettings | None:
    """The exact grid of a system such as a stock, or None if it has no small one.

    It has one if whole inputs and its noise only ever move it by multiples of some unit.
    """
    low, high = input_ranges(problem.system)
    counts = high - low + 1
    if (np.r_[low, high] % 1).any() or counts.prod() > MAX_ACTIONS:
        return None
    whole_inputs = replace(settings, action_rule=ActionRule(count=counts.astype(int).tolist()))
    actions = make_actions(problem, whole_inputs)
    noise = _moves_from_anywhere(problem, actions).noise()
    workload = Workload.of(problem, settings, actions, noise)
    unit = _units(problem, actions)
    # Without noise, whole moves may be due only to our choice of whole inputs.
    exact = unit.all() and noise.max() > 1e-9 * unit.min()
    if exact and workload.load(unit, len(actions)) <= 1:
        return replace(whole_inputs, cell=unit.tolist())
    return None


def _moves_from_anywhere(problem: ContinuousProblem, actions: Array) -> SampledMoves:
    """Moves from the start, and from points that are uniform in the bounds."""
    low, high = problem.world.bounds.T
    anywhere = np.random.default_rng(0).uniform(low, high, (CANDIDATE_POINTS, len(low)))
    return sample_moves(problem, np.r_[[problem.start], anywhere], actions)


def _natural_lengths(problem: ContinuousProblem, moves: SampledMoves) -> Array:
    """For each axis, √(σ² + (median move / 8)²), but at most a 24th of the bounds.

    On an axis along which nothing moves, it is the width of the bounds.
    """
    low, high = problem.world.bounds.T
    length = np.hypot(moves.noise(), moves.length(0.5, problem.world) / 8)
    return np.where(length > 0, np.minimum(length, (high - low) / 24), high - low)


def _input_effects(problem: ContinuousProblem, moves: SampledMoves, actions: Array) -> Array:
    """How far the next state travels as each input crosses its range, as (inputs, axes)."""
    rng = np.random.default_rng(0)
    low, high = input_ranges(problem.system)
    points, axes = moves.x.shape
    effect = np.zeros((len(low), axes))
    if not points:
        return effect
    values = 17  # of the input, along which the path is measured
    x = moves.x.repeat(values, axis=0)
    for i in range(len(low)):
        u = actions[rng.integers(len(actions), size=points)].repeat(values, axis=0)
        u[:, i] = np.tile(np.linspace(low[i], high[i], values), points)
        w = problem.noise(rng, points).repeat(values, axis=0)
        paths = problem.step(x, u, w).reshape(points, values, axes)
        effect[i] = np.abs(np.diff(paths, axis=1)).sum(axis=1).mean(axis=0)
    return effect


def _units(problem: ContinuousProblem, actions: Array) -> Array:
    """For each axis, the unit of which all moves from the start are multiples, or 0 if none is.

    A unit counts only if cells of that size would have the start as a centre.
    """
    low = problem.world.bounds[:, 0]
    ends = sample_moves(problem, np.tile(problem.start, (CANDIDATE_POINTS, 1)), actions).ends
    moves = np.abs(ends - problem.start).reshape(-1, len(low))
    unit = np.zeros(len(low))
    for axis, lengths in enumerate(moves.T):
        if lengths.any():
            unit[axis] = common_step(lengths.round(9)) or 0.0
    place_in_cell = (problem.start - low) / np.where(unit > 0, unit, np.inf) % 1
    return np.where(np.isclose(place_in_cell, 0.5), unit, 0.0)


def _action_rule(problem: ContinuousProblem, effect: Array, scale: float) -> ActionRule:
    """How many values each input gets. `effect` is that of `_input_effects`, in cells."""
    low, high = input_ranges(problem.system)
    varies = low < high
    inputs = max(1, int(varies.sum()))
    if 3**inputs > 2 * MAX_ACTIONS:  # even three values of each are far too many
        return ActionRule(random=MAX_ACTIONS)
    fewest = max(3.0, MIN_INPUT_VALUES.get(inputs, 3) / math.sqrt(max(1.0, scale)))
    wanted = np.maximum(effect.max(axis=1) / CELLS_BETWEEN_INPUT_VALUES, fewest)
    wanted = np.where(varies, wanted, 1)
    wanted /= max(1.0, wanted.prod() / MAX_ACTIONS) ** (1 / inputs)
    counts = [
        _value_count(wanted[i], low[i], high[i], periodic=i in problem.system.periodic_inputs)
        for i in range(len(low))
    ]
    return ActionRule(count=counts)


def _value_count(about: float, low: float, high: float, periodic: bool) -> int:
    """A number of equally spaced values near `about`, which includes the most useful ones.

    Those are 0 if possible, and otherwise the middle. For an angle they are the quarter turns.
    """
    if low == high:
        return 1
    if periodic:
        return 4 * max(2, round(about / 4))
    even_gaps = 2 * max(1, round((about - 1) / 2))
    place_of_zero = -low / (high - low) if low < 0 < high else 0.5
    for gaps in range(even_gaps, 3 * even_gaps // 2 + 3):
        if _is_whole(gaps * place_of_zero):
            return gaps + 1
    return even_gaps + 1


def _aligned_size(problem: ContinuousProblem, axis: int, size: float) -> float:
    """A cell size up to a third above `size`, which divides the bounds on this axis.

    It puts as many edges of boxes as it can on edges of cells. Next, it prefers a round number.
    """
    world = problem.world
    low, high = world.bounds[axis]
    width = high - low
    shapes = chain(world.target, world.unsafe, world.safe, *world.regions.values())
    boxes = [shape.box for shape in shapes if shape.box]
    edges = [edge for box in boxes if axis < len(box) for edge in box[axis] if low < edge < high]

    def merit(cells: int) -> tuple[int, bool]:
        edges_met = sum(_is_whole((edge - low) / width * cells) for edge in edges)
        has_two_digits = math.isclose(width / cells, float(f"{width / cells:.2g}"))
        return edges_met, has_two_digits

    most = max(1, round(width / size))
    cells = max(range(most, most * 3 // 4, -1), key=merit)
    return float(f"{width / cells:.15g}")  # 0.1, and not 0.09999999999999999


def _is_whole(number: float) -> bool:
    return abs(number - round(number)) < 1e-6
