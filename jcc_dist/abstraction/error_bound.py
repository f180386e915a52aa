"""The paper's theorem: the grid overstates safety by at most N · h_x · volume · diameter."""

import math

import numpy as np

from jcc_dist.abstraction.kernels.gaussian import GaussianBuilder
from jcc_dist.abstraction.kernels.stencils import UNIT
from jcc_dist.abstraction.layout import Layout
from jcc_dist.errors import InputError, UnreachableError
from jcc_dist.messages import rounded_down
from jcc_dist.problem.continuous.matrices import semidefinite
from jcc_dist.problem.continuous.system import System

OTHERWISE = 'or use guarantee = "simulated"'


def density_lipschitz(system: System, axes: int) -> float | None:
    """h_x as the system states it, or from a Gaussian density's steepest slope."""
    if system.density_lipschitz is not None or system.covariance is None:
        return system.density_lipschitz
    lipschitz = 1.0 if system.lipschitz is None and system.shift_invariant else system.lipschitz
    variances = np.linalg.eigvalsh(semidefinite("covariance", system.covariance, axes))
    if lipschitz is None or variances[0] <= 1e-14 * variances[-1]:
        return None
    peak = 1 / math.sqrt(np.prod(2 * math.pi * variances))
    return float(lipschitz * peak * math.exp(-0.5) / math.sqrt(variances[0]))


def error_bound(layout: Layout) -> float:
    """Refuses a job that breaks the theorem's assumptions, saying which."""
    problem, cells, grid = layout.problem, layout.cells, layout.grid
    h_x = density_lipschitz(problem.system, len(grid.shape))
    exact, whole = GaussianBuilder.applies(layout), cells.whole.all()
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
    if broken := [fault for fault, found in faults.items() if found]:
        raise InputError(
            f'guarantee = "bound" does not apply. The theorem {"; and ".join(broken)}; {OTHERWISE}.'
        )
    assert h_x is not None
    low, high = grid.boxes(np.flatnonzero(cells.unsafe < 1))
    volume, diameter = (high - low).prod(axis=1).sum(), np.linalg.norm(grid.size)
    rounding = min(3 * GaussianBuilder(layout).terms, layout.states) / UNIT  # of the stored weights
    return float(problem.spec.horizon * (h_x * volume * diameter + rounding))


def check_room(layout: Layout, alpha: float, error: float, highest: float) -> None:
    """`highest` is the most that the grid can reach."""
    if alpha + error <= highest:
        return
    cell, promised = layout.grid.size.max(), max(0.0, highest - error)
    mend = (
        f"Cells of {0.9 * cell * (highest - alpha) / error:.2g} would do"
        if highest > alpha
        else "Lower alpha"
    )
    raise UnreachableError(
        f"The theorem's error bound is {error:.3g}, so with cells of {cell:g} it promises at most "
        f"{rounded_down(promised)}, not α = {alpha:g}. {mend}, {OTHERWISE}.",
        promised,
    )
