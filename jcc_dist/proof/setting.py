"""All that a proof needs of a job, and the refusal of jobs that the theorem does not cover."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from jcc_dist.abstraction.grid import Grid
from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.builtin import Unicycle
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.continuous.system import format_vector, is_continuous_in_time
from jcc_dist.proof import boxes
from jcc_dist.proof.enclosure import Enclosure, Image
from jcc_dist.proof.events import highest_terminal_cost, possible_events, where_allowed
from jcc_dist.proof.images import TileCells
from jcc_dist.proof.intervals import Interval, NoIntervalForm
from jcc_dist.proof.lattice import ProofLattice, make_lattice
from jcc_dist.proof.refusals import name_of, needing_intervals, not_additive, refusal

COARSE_BOXES = 4096  # that together cover the grid, to find where its images lie
EARLY_CELLS = 512  # checked before solving, so that most faults show at once. Tiles check all.
EARLY_ACTIONS = 16  # for which a batch of two rows is traced as well
CELLS_AT_ONCE = 2**18  # where the driver checks every cell, which keeps it to some tens of MB


@dataclass(frozen=True)
class Setting:
    """What a proof needs of a job. It is small, and the same for every tile."""

    problem: ContinuousProblem
    actions: Array
    enclosure: Enclosure
    lattice: ProofLattice

    @property
    def points(self) -> float:
        """The number of points in the lattice."""
        return float(self.lattice.shape.prod(dtype=float))

    @property
    def image_bytes(self) -> float:
        """An estimate of the memory that the images of all cells take.

        The coarse boxes show on which axes, and on which actions, each side depends.
        """
        box = _coarse(self.lattice.grid)
        shape = self.lattice.grid.shape.astype(float)
        entries = self.problem.defines("allowed") * len(self.actions) * shape.prod()
        images = (image.sides for _, image in _images(self.enclosure, box, self.actions))
        for sides in zip(*images, strict=True):
            depends = np.array(np.broadcast_shapes((1,) * len(shape), boxes.shape_of(sides))) > 1
            entries += len({side.low.tobytes() for side in sides}) * shape[depends].prod()
        return 8.0 * entries  # each has two ends in float32


def check_covered(problem: ContinuousProblem) -> None:
    """Refuse all that can be refused before there is a grid."""
    if fault := next(_faults(problem), None):
        raise refusal(fault)


def make_setting(problem: ContinuousProblem, grid: Grid, actions: Array) -> Setting:
    """Choose how to enclose `step`, and the lattice. Raises InputError if there is no proof."""
    check_covered(problem)
    _check_other_functions(problem, _coarse(grid), actions)
    enclosure = Enclosure(problem)
    mend = "Rewrite that, state a Lipschitz constant of step in x as the system's lipschitz"
    with needing_intervals(f"{name_of(problem)}.step", mend):
        try:
            low, high = _survey(enclosure, grid, actions)
        except NoIntervalForm:
            if problem.system.lipschitz is None:
                raise
            enclosure = _by_lipschitz(problem, float(problem.system.lipschitz), actions)
            low, high = _survey(enclosure, grid, actions)
    _check_some_cells(enclosure, grid, actions)
    deviation = np.sqrt(np.diag(problem.covariance))
    lattice = make_lattice(grid, deviation, low, high, problem.spec)
    return Setting(problem, actions, enclosure, lattice)


def _faults(problem: ContinuousProblem) -> Iterator[str]:
    """Why the theorem does not cover the problem. Each test assumes that earlier ones passed."""
    system = problem.system
    if isinstance(system, Unicycle):
        yield (
            "The unicycle's noise turns its heading, and the proof needs Gaussian noise that is "
            "added to the next state. Write a system with a covariance"
        )
    if is_continuous_in_time(system):
        yield (
            "The proof needs Gaussian noise that is added to the next state, and the noise of a "
            "derivative is not. Define step(x, u, w) and a covariance"
        )
    if system.covariance is None:
        yield (
            "The proof needs Gaussian noise that is added to the next state, and "
            f"{name_of(problem)} has no covariance to say so. Set one if that is true"
        )
    if problem.world.segments:
        yield (
            "The proof tests the states, and not the segments between them. Set "
            'world.collisions = "point" and thicken the obstacles'
        )
    covariance = problem.covariance
    if len(silent := np.flatnonzero(np.diag(covariance) <= 0)):
        yield (
            f"The covariance is singular: axis {silent[0]} has no noise, and the proof needs some "
            "on every axis. Model the noise that the axis has"
        )
    if len(pairs := np.argwhere(covariance != np.diag(np.diag(covariance)))):
        yield (
            f"The noise on axes {pairs[0, 0]} and {pairs[0, 1]} is correlated, and the proof "
            "needs a diagonal covariance. Change to axes along which the noise is independent"
        )


def _check_other_functions(problem: ContinuousProblem, box: list[Interval], actions: Array) -> None:
    """Refuse if a function other than `step` has no interval form."""
    if problem.world.is_safe is not None:
        possible_events(problem.world, box, final=False)
    if problem.defines("allowed"):
        for u in actions:
            where_allowed(problem, box, u, blocks=())
    if problem.spec.objective.budgeted and problem.defines("terminal_cost"):
        highest_terminal_cost(problem, box)


def _by_lipschitz(problem: ContinuousProblem, lipschitz: float, actions: Array) -> Enclosure:
    """The enclosure for a `step` with no interval form in x, which may still have one in w."""
    enclosure = Enclosure(problem, lipschitz)
    world = [Interval(low[None], high[None]) for low, high in problem.world.bounds]
    for k in _steps(problem):
        for u in actions:
            if _is_never_allowed(problem, world, u):
                continue
            additive = enclosure.at(k).is_additive_everywhere(u)
            if additive is None:
                enclosure = replace(enclosure, noise_on_trust=True)
            elif not additive:
                action = format_vector(u, problem.system.input_names)
                raise not_additive(problem, f"action {action}" + f" at step {k}" * problem.timed)
    return enclosure


def _is_never_allowed(problem: ContinuousProblem, box: list[Interval], u: Array) -> bool:
    return problem.defines("allowed") and not where_allowed(problem, box, u, blocks=())[1].any()


def _images(
    enclosure: Enclosure, box: list[Interval], actions: Array
) -> Iterator[tuple[Array, Image]]:
    """Each action with its images. `step` need not be defined for one that is never allowed."""
    for u in actions:
        try:
            yield u, enclosure.image(box, u)
        except NoIntervalForm:
            if not _is_never_allowed(enclosure.problem, box, u):
                raise


def _survey(enclosure: Enclosure, grid: Grid, actions: Array) -> tuple[Array, Array]:
    """The corners of a box that holds all images, from coarse boxes.

    Where these leave a doubt that the noise is additive, the cells settle it now.
    """
    box = _coarse(grid)
    ends = []
    for k in _steps(enclosure.problem):
        present = enclosure.at(k)
        doubtful = []
        for u, image in _images(present, box, actions):
            ends.append([(side.low.min(), side.high.max()) for side in image.sides])
            if not np.all(image.additive | ~image.known):
                doubtful.append(u)
        if doubtful:
            _check_all_cells(present, grid, doubtful)
    extremes = np.array(ends) if ends else np.full((1, len(box), 2), np.nan)
    low = extremes[..., 0].min(axis=0)
    high = extremes[..., 1].max(axis=0)
    return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)


def _check_all_cells(enclosure: Enclosure, grid: Grid, actions: list[Array]) -> None:
    """Check the images of the whole grid, a few rows at a time."""
    height = math.ceil(CELLS_AT_ONCE / grid.shape[1:].prod())
    for first in range(0, grid.shape[0], height):
        rows = range(first, first + height)
        covers = boxes.of_rows(boxes.covers(grid), rows)
        cells = TileCells(enclosure.problem, covers, boxes.of_rows(boxes.interiors(grid), rows))
        for u in actions:
            cells.images(enclosure, u)


def _check_some_cells(enclosure: Enclosure, grid: Grid, actions: Array) -> None:
    """Check the images of cells from all over the grid, for each action and each step once."""
    most = max(2, int(EARLY_CELLS ** (1 / len(grid.shape))))
    chosen = [np.linspace(0, n - 1, min(most, n)).round().astype(int) for n in grid.shape]

    def part(ranges: boxes.Ranges) -> boxes.Ranges:
        return [Interval(r.low[i], r.high[i]) for r, i in zip(ranges, chosen, strict=True)]

    cells = TileCells(enclosure.problem, part(boxes.covers(grid)), part(boxes.interiors(grid)))
    steps = len(_steps(enclosure.problem))
    for turn in range(max(steps, len(actions))):
        cells.images(enclosure.at(turn % steps), actions[turn % len(actions)])
    for samples in cells.blocks:
        for u in actions[:: math.ceil(len(actions) / EARLY_ACTIONS)]:
            enclosure.check_rows_apart(samples.x, u)


def _coarse(grid: Grid) -> list[Interval]:
    """A few boxes that together cover the grid."""
    most = max(1, int(COARSE_BOXES ** (1 / len(grid.shape))))
    merged = []
    for side in boxes.covers(grid):
        cuts = np.linspace(0, len(side.low), min(most, len(side.low)) + 1).round().astype(int)
        merged.append(Interval(side.low[cuts[:-1]], side.high[cuts[1:] - 1]))
    return boxes.product(merged)


def _steps(problem: ContinuousProblem) -> range:
    """The steps whose images may differ."""
    return range(problem.spec.horizon if problem.timed else 1)
