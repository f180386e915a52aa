"""Warnings that a grid is too coarse. Each names the key, and a value that helps."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from jcc_dist.messages import listed
from jcc_dist.numeric import Array

SHORT = 0.5  # cells: if even the long moves are shorter, the grid adds more noise than they move
# Grid and simulation are far apart by so much in safety, or by a third of it if one fails three
# times as often as the other; or by this share of the cost.
APART_SAFETY, APART_COST = 0.2, 0.1
APART_ROUNDED = 0.02
COSTLY = 0.06  # the share of the cost that coarse cells and actions may add unremarked


@dataclass(frozen=True)
class Resolution:
    """A grid beside its system. Each array has one entry for each axis."""

    cell: Array
    noise: Array  # its deviation in one step
    move: Array  # a long one: nine in ten are shorter
    misread: Array  # whether moves from the centre are rounded with a bias
    spread: Array  # whether moves start all over the cell
    exact: bool  # whether the system lives on the cells' centres
    state_names: Sequence[str] = ()
    input_names: Sequence[str] = ()

    def smaller(self, axes: Array, size: Array | float = np.inf) -> str:
        """The key, with cells of that size on those axes, and at least halved."""
        parts = 2 ** np.ceil(np.log2(self.cell / np.clip(size, self.cell / 16, self.cell / 2)))
        cells = [f"{h:.6g}" for h in np.where(axes, self.cell / parts, self.cell)]
        return "grid.cell = " + (cells[0] if len(set(cells)) == 1 else f"[{', '.join(cells)}]")

    @property
    def suspects(self) -> Array:
        """The axes whose cells are largest against the noise."""
        ratio = self.noise / self.cell
        return self.misread if self.misread.any() else ratio <= 1.5 * ratio.min()


def before_solving(grid: Resolution) -> Iterator[str]:
    if (axes := grid.misread & ~grid.spread).any():
        # Cells of a few σ would do too, if they are not too many.
        smaller = grid.smaller(axes, 2.5 * grid.noise)
        enough = (grid.cell <= 40 * grid.noise)[axes].all()
        yield (
            f"On {_named(axes, grid.state_names)} the noise ({_sizes(grid.noise, axes)}) is small "
            f"against the cell ({_sizes(grid.cell, axes)}), so moves from the centre are rounded "
            'to whole cells, and the policy may fail on the system. Set grid.origin = "cell"'
            + f", or {smaller}" * bool(enough)
            + "."
        )
    elif (axes := grid.misread & (grid.move > 0) & (grid.move < SHORT * grid.cell)).any():
        yield (
            f"On {_named(axes, grid.state_names)} the moves (up to {_sizes(grid.move, axes)}) are "
            f"much shorter than a cell ({_sizes(grid.cell, axes)}), so the grid is pessimistic, "
            "and the policy may be dearer than it need be. "
            f"Try {grid.smaller(axes, grid.move)}."
        )


def far_apart(
    grid: Resolution, safety: Sequence[float], cost: Sequence[float | None]
) -> Iterator[str]:
    """`safety` and `cost` are each the grid's, then the simulated."""
    found, (less, more) = [], sorted(1 - value for value in safety)
    if more - less > APART_SAFETY / (3 if more > 3 * less else 1):
        found.append(f"the safety is {safety[0]:.3f} on the grid and {safety[1]:.3f} in simulation")
    on_grid, simulated = cost
    if on_grid and simulated and not math.isclose(on_grid, simulated, rel_tol=APART_COST):
        found.append(
            f"a safe episode costs {on_grid:.4g} on the grid and {simulated:.4g} in simulation"
        )
    if found:
        yield (
            f"The grid and the system are far apart: {'; '.join(found)}. Trust the simulation. "
            f"A better policy may exist: {_mend(grid)}."
        )


def rounded_costs(step: float, rounded: float, true: float, stages: float) -> Iterator[str]:
    """The two are the mean cost of accepted episodes, which have so many stages."""
    if abs(rounded - true) > APART_ROUNDED * true > 0:
        finer = min(step / 4, true / (20 * max(stages, 1)))
        yield (
            f"Rounded to steps of {step:g}, accepted episodes cost {rounded:.4g}, but they truly "
            f"cost {true:.4g}, so a cheaper policy may exist. Try grid.cost_step = {finer:.2g}."
        )


def costly(
    grid: Resolution, by_axis: Array, by_input: Array, counts: Sequence[int]
) -> Iterator[str]:
    """From the share of the cost that each axis's cells, and each input's `counts` values, add."""
    shares = np.r_[by_axis, by_input].clip(0)
    if shares.sum() <= COSTLY:
        return
    # The loss goes with the square of the size: aim at a hundredth of the cost.
    blamed, finer = shares >= shares.max() / 4, np.sqrt(np.maximum(shares, 0.04) / 0.01)
    axes, inputs, causes, mends = blamed[: len(by_axis)], blamed[len(by_axis) :], [], []
    if axes.any():
        causes.append(f"the cells on {_named(axes, grid.state_names)}")
        mends.append(grid.smaller(axes, grid.cell / finer[: len(axes)]))
    if inputs.any():
        gaps = np.subtract(counts, 1) * np.where(inputs, finer[len(axes) :].clip(max=8).round(), 1)
        causes.append(f"the values of {_named(inputs, grid.input_names, 'input', 'inputs')}")
        mends.append(f"grid.actions = {{ count = {(gaps + 1).astype(int).tolist()} }}")
    yield (
        f"T{listed(causes, 'and')[1:]} are so coarse that they add very roughly "
        f"{min(shares.sum(), 1):.0%}{' or more' * bool(shares.sum() > 1)} to the cost. "
        f"Try {listed(mends, 'and')}."
    )


def likely_limit(grid: Resolution, on_grid: float, simulated: float) -> str:
    """Why the best policy is no safer than it is, on the grid and in simulation."""
    risks = sorted([1 - on_grid, 1 - simulated])
    apart = risks[1] - risks[0] > min(APART_SAFETY / 4, risks[1] / 2)
    # A grid that adds noise reaches whatever the system can, if seldom.
    blurred = (grid.misread & ~grid.spread).any() or (grid.misread.any() and on_grid > 1e-3)
    if (apart or blurred) and not grid.exact:
        return f"The grid is the likely limit, not the system: {_mend(grid)}."
    return (
        "The two agree, so the system is the likely limit: lower alpha or, to reach a target, "
        "lengthen the horizon. More grid.actions or smaller cells may add a little."
    )


def _mend(grid: Resolution) -> str:
    if (grid.misread & ~grid.spread).any():
        return 'set grid.origin = "cell"'
    if grid.exact:
        return "try more grid.samples"
    axes = _named(grid.suspects, grid.state_names)
    return f"try smaller cells on {axes}, as in {grid.smaller(grid.suspects)}"


def _named(chosen: Array, names: Sequence[str], one: str = "axis", several: str = "axes") -> str:
    numbers = [f"{i} ({names[i]})" if names else str(i) for i in np.flatnonzero(chosen).tolist()]
    return f"{one if len(numbers) == 1 else several} {listed(numbers, 'and')}"


def _sizes(values: Array, axes: Array) -> str:
    return ", ".join(f"{value:.2g}" for value in values[axes])
