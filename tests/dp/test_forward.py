"""The forward evaluation against the backward one, with which it shares no sum."""

import numpy as np
import pytest

from jcc_dist.dp import evaluate
from jcc_dist.dp.sweep import Sweep
from jcc_dist.objectives import SAFE_OPTIMAL
from tests.dp.test_separable import Buoy, Earning, PayingBuoy, buoy
from tests.support import changed, coarse, session_of


class Fined(Buoy):
    """Its costs are too large for exact sums, so it is evaluated backward after all."""

    def terminal_cost(self, x):
        return 1e4 * (x[:, 1] < 0)


class Rewarded(Earning):
    def terminal_cost(self, x):
        return -0.2 * np.abs(x[:, 1])


class Tolled(Buoy):
    """Its costs change with the step in the first tile alone."""

    def cost(self, x, u, k):
        return np.abs(u).sum(axis=1) + 0.5 * (x[:, 0] < 0.7) * (k == 2)


def evaluations(job, monkeypatch, ways, **plan):
    """For each way, the numbers of a policy with no budget left, of a tight one and a loose one."""
    with session_of(job, **plan) as session:
        solver, top = session.solver, 20.0 if job.name == "simple" else 6.0
        sweeps = [Sweep.safest(), Sweep.lattice(SAFE_OPTIMAL, session.model, top, 1e-6, np.float32)]
        branch = solver.solve(sweeps)[1]
        policies = [(branch, int(share * (branch.sweep.width - 1))) for share in (0, 0.4, 1)]
        for way in ways:
            monkeypatch.setattr(evaluate, "MAX_FORWARD_HORIZON", 256 if way == "forward" else 0)
            found = solver.evaluate(policies, costs=[0.3 * top, 1.2 * top])
            yield np.array([np.hstack([*each[:-1], *each.up_to]) for each in found])


@pytest.mark.parametrize(
    ("job", "matrix_free"),
    [
        (buoy([0.4, 0.3]), True),
        (buoy([0.4, 0.3], PayingBuoy, problem__on_failure="continue"), False),
        (buoy([0.4, 0.05], PayingBuoy, problem__on_failure="continue"), True),
        (buoy([0.05, 0.3], problem__goal="stay-safe"), True),
        (buoy([0.4, 0.3], Fined), True),
        (buoy([0.4, 0.3], Earning), True),
        (buoy([0.4, 0.3], Tolled), True),
        (buoy([0.4, 0.3], Rewarded), False),
        (coarse("simple"), None),
    ],
)
def test_forward_agrees_with_backward_and_no_cut_changes_a_bit(job, matrix_free, monkeypatch):
    forward, backward = evaluations(job, monkeypatch, ["forward", "back"], matrix_free=matrix_free)
    assert backward[-1, 0] > 0.01
    np.testing.assert_allclose(forward, backward, rtol=1e-9, atol=1e-9)
    (cut,) = evaluations(job, monkeypatch, ["forward"], matrix_free=matrix_free, tiles=5)
    np.testing.assert_array_equal(cut, forward)


def test_no_probability_is_lost_to_rounding(monkeypatch):
    """At α = 1, a policy that is short by 1e-12 would lose to the safest, whatever it costs."""
    world = {"bounds": [[0, 6], [-20, 20]], "unsafe": [], "target": []}
    job = changed(buoy([0.4, 0.3]), problem__goal="stay-safe", world=world)
    (forward,) = evaluations(job, monkeypatch, ["forward"], matrix_free=False)
    np.testing.assert_allclose(forward[:, 6], 1, rtol=0, atol=1e-14)
