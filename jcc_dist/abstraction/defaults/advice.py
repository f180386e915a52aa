"""Warnings that a grid is too coarse. Each names the key to change, and a value that helps."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from jcc_dist.messages import listed
from jcc_dist.numeric import Array

# The thresholds of the warnings. docs/choosing-a-grid.md lists them for users.
# If even the long moves are shorter than so many cells, the grid adds more noise than they move.
SHORT_MOVE = 0.5
# The most that the safeties of grid and simulation may differ. If one of the two fails three times
# as often as the other, the limit is a third of this.
MAX_SAFETY_DIFFERENCE = 0.2
MAX_COST_DIFFERENCE = 0.1  # the most that their costs may differ, as a share
MAX_ROUNDING_ERROR = 0.02  # between the rounded cost and the true one, as a share
MAX_ADDED_COST = 0.06  # the share of the cost that coarse cells and actions may add


@dataclass(frozen=True)
class Resolution:
    """How a grid compares with its system. Each array has one entry for each axis."""

    cell: Array  # the size of a cell
    noise: Array  # the standard deviation of the next state
    move: Array  # the length of a long move: nine in ten are shorter
    biased: Array  # whether moves from the centre are rounded with a bias
    spread: Array  # whether moves start all over the cell
    exact: bool  # whether the system lives on the cells' centres
    state_names: Sequence[str] = ()
    input_names: Sequence[str] = ()

    def smaller(self, axes: Array, size: Array | float = np.inf) -> str:
        """The text "grid.cell = ..." for smaller cells on the marked axes.

        Those are divided by 2, 4, 8 or 16: by the first that reaches `size`, if any does.
        """
        wanted = np.clip(size, self.cell / 16, self.cell / 2)
        divisor = 2 ** np.ceil(np.log2(self.cell / wanted))
        sizes = [f"{each:.6g}" for each in np.where(axes, self.cell / divisor, self.cell)]
        if len(set(sizes)) == 1:
            return f"grid.cell = {sizes[0]}"
        return f"grid.cell = [{', '.join(sizes)}]"

    @property
    def needs_spread(self) -> Array:
        """The axes on which moves start at a point, although that biases them."""
        return self.biased & ~self.spread

    @property
    def suspects(self) -> Array:
        """The biased axes, or if there are none, those with the largest cells for their noise."""
        if self.biased.any():
            return self.biased
        ratio = self.noise / self.cell
        return ratio <= 1.5 * ratio.min()


def before_solving(grid: Resolution) -> Iterator[str]:
    """A warning if the cells are too large for the noise, or else for the moves."""
    axes = grid.needs_spread
    if axes.any():
        remedy = 'Set grid.origin = "cell"'
        cell_in_sigmas = 2.5  # such cells would do too, if dividing by 16 reaches them
        if (grid.cell <= 16 * cell_in_sigmas * grid.noise)[axes].all():
            remedy += f", or {grid.smaller(axes, cell_in_sigmas * grid.noise)}"
        yield (
            f"On {_named(axes, grid.state_names)} the noise ({_sizes(grid.noise, axes)}) is small "
            f"against the cell ({_sizes(grid.cell, axes)}), so moves from the centre are rounded "
            f"to whole cells, and the policy may fail on the system. {remedy}."
        )
        return
    axes = grid.biased & (grid.move > 0) & (grid.move < SHORT_MOVE * grid.cell)
    if axes.any():
        yield (
            f"On {_named(axes, grid.state_names)} the moves (up to {_sizes(grid.move, axes)}) are "
            f"much shorter than a cell ({_sizes(grid.cell, axes)}), so the grid is pessimistic, "
            "and the policy may be dearer than it need be. "
            f"Try {grid.smaller(axes, grid.move)}."
        )


def far_apart(
    grid: Resolution, safety: Sequence[float], cost: Sequence[float | None]
) -> Iterator[str]:
    """A warning if the grid and the simulation disagree.

    `safety` and `cost` each hold two numbers: the grid's, and then the simulated.
    """
    differences = []
    lower_risk, higher_risk = sorted(1 - value for value in safety)
    limit = MAX_SAFETY_DIFFERENCE / 3 if higher_risk > 3 * lower_risk else MAX_SAFETY_DIFFERENCE
    if higher_risk - lower_risk > limit:
        differences.append(
            f"the safety is {safety[0]:.3f} on the grid and {safety[1]:.3f} in simulation"
        )
    on_grid, simulated = cost
    if on_grid and simulated and not math.isclose(on_grid, simulated, rel_tol=MAX_COST_DIFFERENCE):
        differences.append(
            f"a safe episode costs {on_grid:.4g} on the grid and {simulated:.4g} in simulation"
        )
    if differences:
        yield (
            f"The grid and the system are far apart: {'; '.join(differences)}. "
            f"Trust the simulation. A better policy may exist: {_remedy(grid)}."
        )


def rounded_costs(step: float, rounded: float, true: float, stages: float) -> Iterator[str]:
    """A warning if the cost step is too coarse.

    `rounded` and `true` are the mean cost of the accepted episodes, which have so many `stages`.
    """
    if true and abs(rounded - true) > MAX_ROUNDING_ERROR * abs(true):
        finer = min(step / 4, abs(true) / (20 * max(stages, 1)))
        yield (
            f"Rounded to steps of {step:g}, accepted episodes cost {rounded:.4g}, but they truly "
            f"cost {true:.4g}, so a cheaper policy may exist. Try grid.cost_step = {finer:.2g}."
        )


def costly(
    grid: Resolution, by_axis: Array, by_input: Array, counts: Sequence[int]
) -> Iterator[str]:
    """A warning if coarse cells or actions add much to the cost.

    `by_axis` is the share of the cost that each axis's cells add, and `by_input` the share that the
    spacing of each input adds. `counts` is the number of values of each input.
    """
    shares = np.r_[by_axis, by_input].clip(0)
    total = shares.sum()
    if total <= MAX_ADDED_COST:
        return
    axes, inputs = np.split(shares >= shares.max() / 4, [len(by_axis)])
    # The loss goes with the square of the size. Aim at a hundredth of the cost, and at least halve.
    axis_factor, input_factor = np.split(np.sqrt(np.maximum(shares, 0.04) / 0.01), [len(by_axis)])
    causes = []
    remedies = []
    if axes.any():
        causes.append(f"the cells on {_named(axes, grid.state_names)}")
        remedies.append(grid.smaller(axes, grid.cell / axis_factor))
    if inputs.any():
        gaps = np.subtract(counts, 1) * np.where(inputs, input_factor.clip(max=8).round(), 1)
        causes.append(f"the values of {_named(inputs, grid.input_names, 'input', 'inputs')}")
        remedies.append(f"grid.actions = {{ count = {(gaps + 1).astype(int).tolist()} }}")
    subject = listed(causes, "and")
    amount = "100% or more" if total > 1 else f"{total:.0%}"
    yield (
        f"{subject[0].upper()}{subject[1:]} are so coarse that they add very roughly {amount} "
        f"to the cost. Try {listed(remedies, 'and')}."
    )


def likely_limit(grid: Resolution, on_grid: float, simulated: float) -> str:
    """Whether the grid or the system limits the safest policy, from its two safeties."""
    lower_risk, higher_risk = sorted([1 - on_grid, 1 - simulated])
    apart = higher_risk - lower_risk > min(MAX_SAFETY_DIFFERENCE / 4, higher_risk / 2)
    # A grid that adds noise reaches whatever the system can, if seldom.
    blurred = grid.needs_spread.any() or (grid.biased.any() and on_grid > 1e-3)
    if (apart or blurred) and not grid.exact:
        return f"The grid is the likely limit, not the system: {_remedy(grid)}."
    return (
        "The two agree, so the system is the likely limit: lower alpha or, to reach a target, "
        "lengthen the horizon. More grid.actions or smaller cells may add a little."
    )


def _remedy(grid: Resolution) -> str:
    """The change that is most likely to bring the grid closer to the system."""
    if grid.needs_spread.any():
        return 'set grid.origin = "cell"'
    if grid.exact:
        return "try more grid.samples"
    axes = _named(grid.suspects, grid.state_names)
    return f"try smaller cells on {axes}, as in {grid.smaller(grid.suspects)}"


def _named(chosen: Array, names: Sequence[str], one: str = "axis", several: str = "axes") -> str:
    """The marked axes in words, such as "axes 0 (x) and 2 (heading)"."""
    numbers = [f"{i} ({names[i]})" if names else str(i) for i in np.flatnonzero(chosen).tolist()]
    return f"{one if len(numbers) == 1 else several} {listed(numbers, 'and')}"


def _sizes(values: Array, axes: Array) -> str:
    return ", ".join(f"{value:.2g}" for value in values[axes])
