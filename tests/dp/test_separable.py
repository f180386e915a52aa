"""Transitions with no stored matrix, against the stored kernel and a plain dense recursion."""

import numpy as np
import pytest
from scipy.stats import norm

import jcc_dist as jcc
from jcc_dist.dp import parts
from jcc_dist.dp.sweep import Sweep
from jcc_dist.numeric import digest
from jcc_dist.objectives import CLASSIC, SAFE_OPTIMAL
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


def ring(axes, deviations, **changes):
    """Each state pulls on its neighbours, so the means lie in a thin part of their box."""
    pulls = 0.5 * np.eye(axes) + 0.22 * (np.eye(axes, k=1) + np.eye(axes, k=-1))
    system = {"A": pulls.tolist(), "B": [[0.5]] + [[0]] * (axes - 1), "inputs": [[-1, 1]]}
    system |= {"covariance": np.square(deviations).tolist(), "cost": "norm"}
    job = jcc.Job(
        problem={"goal": "stay-safe", "alpha": 0.1, "horizon": 3, "start": [0.6] * axes},
        system={"model": "linear", "parameters": system},
        world={"bounds": [[-1, 1]] * axes},
        grid={"cell": 0.25, "cost_step": 0.25, "actions": {"count": [5]}},
    )
    return changed(job, **changes)


def all_passes(job, **plan):
    """The values and actions of a sweep of each kind, and the evaluations of their policies."""
    with session_of(job, matrix_free=True, **plan) as session:
        budgets = Sweep.lattice(SAFE_OPTIMAL, session.model, 2.5, 1e-6, np.float32)
        lambdas = Sweep(CLASSIC, np.array([1.0, 9.0]), 0.0)
        branches = session.solver.solve([Sweep.safest(), budgets, lambdas])
        evaluations = session.solver.evaluate([(each, each.sweep.width - 1) for each in branches])
        arrays = [each[:] for b in branches for each in (b.arrays.value, b.arrays.policy)]
    return digest(arrays), np.array([np.hstack(each[:-1]) for each in evaluations])


@pytest.mark.parametrize(
    "job",
    [
        ring(1, [0.3]),
        ring(4, [0.2, 0.3, 0.2, 0.25]),
        ring(3, [0.03, 0.2, 0.05], problem__on_failure="continue"),
        buoy([0.4, 0.3], Earning),
    ],
)
def test_a_lattice_in_the_smallest_pieces_gives_the_same(job, monkeypatch):
    """Going forward, only the rounding of the mean cost follows the pieces."""
    whole_arrays, whole = all_passes(job)
    for name in ("MIN_BYTES", "BACKWARD_SHARE", "FORWARD_SHARE"):
        monkeypatch.setattr(parts, name, 0)
    arrays, in_pieces = all_passes(job)
    assert arrays == whole_arrays
    np.testing.assert_array_equal(in_pieces[:, :-1], whole[:, :-1])
    np.testing.assert_allclose(in_pieces, whole, rtol=1e-10)

    cut_arrays, cut = all_passes(job, tiles=2)
    assert cut_arrays == whole_arrays
    np.testing.assert_array_equal(cut, in_pieces)


def test_the_footprint_is_the_span_in_each_line_of_the_nodes_that_are_read():
    with session_of(ring(4, [0.2] * 4), matrix_free=True) as session:
        means = session.workers.engine.workers[0].tile.transitions[0].means
    footprint = means.footprint
    lowest = (means.position.reshape(-1, 4) >> means.lattice.bits) - footprint.first
    read = np.zeros(footprint.shape, bool)
    for corner in np.ndindex(2, 2, 2, 2):
        read[*(lowest + corner).T] = True
    lines = read.reshape(-1, read.shape[-1])
    spanned = (lines.cumsum(axis=1) > 0) & (lines[:, ::-1].cumsum(axis=1)[:, ::-1] > 0)

    along = np.arange(read.shape[-1]) - footprint.low[:, None]
    np.testing.assert_array_equal(
        (along >= 0) & (along < np.diff(footprint.start)[:, None]), spanned
    )
    assert footprint.nodes < read.size / 3
