"""Transitions with no stored matrix, against the stored kernel and a plain dense recursion."""

import numpy as np
import pytest
from scipy.stats import norm

import jcc_dist as jcc
from jcc_dist.dp.sweep import Sweep
from jcc_dist.numeric import digest
from jcc_dist.objectives import SAFE_OPTIMAL
from jcc_dist.pipeline.check import check_job
from tests.support import changed, session_of, solved


class Buoy(jcc.System):
    """Drifts round a ring and up a slope. It may not push uphill near the top."""

    inputs = ((-1.0, 1.0), (-1.0, 1.0))
    periodic_states = (0,)

    def __init__(self, deviations):
        self.covariance = np.square(deviations)

    def step(self, x, u, w):
        return x + 0.7 * u + np.c_[0.3 * np.cos(x[:, 1]), -0.11 * x[:, 1]] + w

    def cost(self, x, u, k):
        return np.abs(u).sum(axis=1) + 0.5 * (x[:, 1] > 1) * (k == 1)

    def allowed(self, x, u):
        return (x[:, 1] < 1.5) | (u[:, 1] <= 0)


class PayingBuoy(Buoy):
    def terminal_cost(self, x):
        return 0.3 * np.abs(x[:, 1])


class Earning(Buoy):
    """Its costs are negative, by an amount that changes with the step."""

    def cost(self, x, u, k):
        return super().cost(x, u, k) - 0.1 * (1 + k % 3)


def buoy(deviations, kind=Buoy, **changes):
    job = jcc.Job(
        problem={"goal": "reach-avoid", "alpha": 0.3, "horizon": 5, "start": [5.1, -1.1]},
        system={"model": kind(deviations)},
        world={
            "bounds": [[0, 6], [-2, 2.1]],  # the last cell is cut short
            "target": [{"ball": {"center": [1, 0.7], "radius": 0.9}}],
            "unsafe": [{"box": [[5.6, 6.3], [-0.5, 0.4]]}],
        },
        grid={"cell": 0.25, "cost_step": 0.1, "actions": {"count": [3, 3]}},
        simulation={"episodes": 500},
    )
    return changed(job, problem__guarantee="grid", **changes)


@pytest.mark.parametrize(
    ("job", "close"),
    [
        (buoy([0.4, 0.3]), 2e-3),
        (buoy([0.4, 0.3], Earning), 2e-3),
        (buoy([0.4, 0.05], PayingBuoy, problem__on_failure="continue"), 2e-3),
        (buoy([0.1, 0.0], problem__objective="classic", problem__on_failure="continue"), 1e-5),
        (buoy([0.0, 0.06], PayingBuoy, grid__origin="cell"), 1e-5),
        (buoy([0.3, 0.5], problem__goal="stay-safe", problem__objective="safest"), 2e-3),
    ],
)
def test_it_agrees_with_the_stored_kernel_and_no_cut_changes_a_bit(job, close):
    """Axes with little noise are exact."""
    stored, free = (solved(job, matrix_free=way) for way in (False, True))
    assert 0.3 < stored.highest < 1
    assert free.highest == pytest.approx(stored.highest, abs=close)
    assert free.value == pytest.approx(stored.value, rel=3 * close)
    assert free.gap <= 2e-4 * abs(free.value)

    cut = solved(job, matrix_free=True, tiles=4, slabs=3)
    assert (cut.value, cut.grid, cut.simulated) == (free.value, free.grid, free.simulated)
    assert digest(cut.policy.arrays.values()) == digest(free.policy.arrays.values())


def test_the_vectorised_passes_match_a_dense_recursion():
    """The same finite model, written out as a matrix from its definition."""
    system = {"A": [[0.9, 0.2, 0], [0, 0.8, 0], [0.1, 0, 0.7]], "B": [[1], [0.5], [0]]}
    system |= {"covariance": [0.3, 0.2, 0.1], "inputs": [[-1, 1]], "cost": "norm"}
    job = jcc.Job(
        problem={"goal": "stay-safe", "alpha": 0.1, "horizon": 3, "start": [0.25, 0.25, 0.25]},
        system={"model": "linear", "parameters": system},
        world={"bounds": [[-2, 2], [-1.5, 1.5], [-1, 1.5]]},
        grid={"cell": 0.5, "cost_step": 0.02, "actions": {"count": [5]}, "origin": "point"},
    )
    with session_of(job, matrix_free=True, tiles=2) as session:
        layout, lattice = session.prepared.source, session.prepared.abstraction.lattice
        sweep = Sweep.lattice(SAFE_OPTIMAL, session.model, 2.5, 0.0, np.float64)
        (branch,) = session.solver.solve([sweep])
        found = branch.arrays.values(0)

    grid, x = layout.grid, layout.points(np.arange(layout.grid.cells))
    value = np.tile(sweep.axis, (grid.cells, 1))
    matrices = []
    for u in layout.actions:
        means, matrix = (x @ np.array(system["A"]).T + u * [1, 0.5, 0] - grid.low) / 0.5, 1.0
        for axis, cells in enumerate(grid.shape):
            spacing = lattice.spacing[axis]
            sigma = np.sqrt(system["covariance"][axis] / 0.5**2 - spacing**2 / 6)
            node, above = np.divmod(means[:, axis, None] / spacing, 1)
            masses = sum(
                share * np.diff(norm.cdf(np.arange(cells + 1), at * spacing, sigma))
                for at, share in ((node, 1 - above), (node + 1, above))
            )
            matrix = (np.atleast_2d(matrix)[:, :, None] * masses[:, None]).reshape(len(x), -1)
        matrices.append(matrix)
    for _ in range(3):
        following, value = value, np.zeros_like(value)
        for matrix, shift in zip(matrices, [50, 25, 0, 25, 50], strict=True):
            expected = (matrix @ following)[:, : sweep.width - shift]
            value[:, shift:] = np.maximum(value[:, shift:], expected)
    assert value.max() > 1
    # Means are held to a 512th of the lattice's spacing.
    np.testing.assert_allclose(found, value, atol=3e-4)


def test_the_way_follows_from_the_job():
    def way(job):
        return check_job(changed(job, problem__objective="safest"))["kernel"]

    large = buoy([0.4, 0.3], grid__cell=0.05)
    assert "no stored matrix" in way(large)
    assert "exact Gaussian" in way(buoy([0.4, 0.3]))
    assert "samples" in way(changed(large, grid__samples=20))
