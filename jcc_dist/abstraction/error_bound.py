"""The paper's theorem: the grid overstates safety by at most N · h_x · volume · diameter.

N is the horizon, and h_x is a Lipschitz constant of the transition density in the current state.
The volume is that of the cells which are not unsafe, and the diameter is that of one cell.
"""

import math

import numpy as np

from jcc_dist.abstraction.kernels.gaussian import GaussianBuilder
from jcc_dist.abstraction.kernels.stencils import UNIT
from jcc_dist.abstraction.layout import Layout
from jcc_dist.errors import InputError, UnreachableError
from jcc_dist.messages import rounded_down
from jcc_dist.problem.continuous.system import System, covariance_of, is_continuous_in_time

OTHERWISE = 'or use guarantee = "simulated"'


def density_lipschitz(system: System, axes: int) -> float | None:
    """h_x as the system states it, or as follows from Gaussian noise, or else None.

    A Gaussian density's steepest slope is its peak times exp(−1/2) / σ, for its smallest σ. h_x is
    that slope times the Lipschitz constant of the dynamics.
    """
    if system.density_lipschitz is not None or system.covariance is None:
        return system.density_lipschitz
    lipschitz = system.lipschitz
    if lipschitz is None and system.shift_invariant:
        lipschitz = 1.0
    variances = np.linalg.eigvalsh(covariance_of(system, axes))
    if lipschitz is None or variances[0] <= 1e-14 * variances[-1]:
        return None
    peak = 1 / math.sqrt(np.prod(2 * math.pi * variances))
    return float(lipschitz * peak * math.exp(-0.5) / math.sqrt(variances[0]))


def error_bound(layout: Layout) -> float:
    """The theorem's bound. A job that breaks its assumptions is refused, and told which."""
    problem = layout.problem
    cells = layout.cells
    grid = layout.grid
    if is_continuous_in_time(problem.system):
        raise InputError(
            'guarantee = "bound" does not apply. The theorem needs noise that is added to the next '
            f"state, and not to a derivative: define step, {OTHERWISE}."
        )
    h_x = density_lipschitz(problem.system, len(grid.shape))
    exact = GaussianBuilder.applies(layout)
    whole = cells.whole.all()
    faults = {
        'tests points, not segments: set collisions = "point"': problem.world.segments,
        "needs exact cell probabilities: give a covariance, and no grid.samples": not exact,
        "needs h_x: give a lipschitz or density_lipschitz, and noise on every axis": h_x is None,
        "needs every cell wholly safe, unsafe or target: use boxes on the cells' edges": not whole,
        "does not cover angles that wrap round: remove periodic_states": grid.periodic.any(),
        "does not cover a task": problem.task is not None,
        "needs one start": problem.start_box is not None,
        "needs dynamics and shapes that never change": problem.timed or problem.world.changing,
    }
    broken = [fault for fault, found in faults.items() if found]
    if broken:
        raise InputError(
            f'guarantee = "bound" does not apply. The theorem {"; and ".join(broken)}; {OTHERWISE}.'
        )
    assert h_x is not None
    low, high = grid.boxes(np.flatnonzero(cells.unsafe < 1))
    volume = (high - low).prod(axis=1).sum()
    diameter = np.linalg.norm(grid.size)
    # Each stored weight is off by up to 1 / UNIT. A cell has up to three: free, target and unsafe.
    rounding = min(3 * GaussianBuilder(layout).terms, layout.states) / UNIT
    return float(problem.spec.horizon * (h_x * volume * diameter + rounding))


def check_room(layout: Layout, alpha: float, error: float, highest: float) -> None:
    """Refuse a job if α + error exceeds `highest`, the highest safety that the grid can reach."""
    if alpha + error <= highest:
        return
    cell = layout.grid.size.max()
    promised = max(0.0, highest - error)
    if highest > alpha:  # the bound is proportional to the size of a cell
        remedy = f"Cells of {0.9 * cell * (highest - alpha) / error:.2g} would do"
    else:
        remedy = "Lower alpha"
    raise UnreachableError(
        f"The theorem's error bound is {error:.3g}, so with cells of {cell:g} it promises at most "
        f"{rounded_down(promised)}, not α = {alpha:g}. {remedy}, {OTHERWISE}.",
        promised,
    )
