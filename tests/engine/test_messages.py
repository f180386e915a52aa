"""What workers send each other: how much, and what happens if a call is repeated."""

import threading
from collections import Counter
from functools import partial

import numpy as np
import pytest

from jcc_dist.dp.exchange import Piece
from jcc_dist.dp.sweep import Sweep
from jcc_dist.engine import loading, time_model
from jcc_dist.engine.local_engine import LocalEngine, LocalTransport
from jcc_dist.engine.mailbox import Mailbox
from jcc_dist.engine.plan import Counts, Resources
from jcc_dist.engine.planner import best_plan
from jcc_dist.objectives import SAFE_OPTIMAL
from jcc_dist.pipeline.planning import JobPlanner
from jcc_dist.pipeline.prepare import prepare
from tests.support import example, session_of

HORIZON = 4
QUICK = {"problem__horizon": HORIZON, "simulation__episodes": 100}
PLANE = {
    "system__parameters__covariance": 0.01,
    "grid__cell": 0.02,
    "grid__cost_step": 0.02,
    "grid__actions": {"count": [9, 9]},
}


def size_in_bytes(message):
    if isinstance(message, list):
        return sum(map(size_in_bytes, message))
    return getattr(message.values if isinstance(message, Piece) else message, "nbytes", 0)


class Counting(LocalTransport):
    sent = Counter()  # noqa: RUF012
    received = Counter()  # noqa: RUF012

    def send(self, receiver, message):
        self.sent[self] += 1
        super().send(receiver, message)

    def receive(self, sender):
        message = super().receive(sender)
        self.received[self] += size_in_bytes(message)
        return message


def busiest(work):
    """The most messages that any worker sends in a step of some pass, and the bytes it receives."""
    Counting.sent.clear()
    Counting.received.clear()
    work()
    return max(Counting.sent.values()) / HORIZON, max(Counting.received.values()) / HORIZON


def passes_of(job, matrix_free, **plan):
    with session_of(job, matrix_free=matrix_free, branches=1, **plan) as session:
        model, solver = session.model, session.solver
        sweep = Sweep.lattice(SAFE_OPTIMAL, model, 63 * model.cost_step, 1e-5, np.float32)
        presolve = partial(loading.presolve_tile, model)
        counts = {"presolve": busiest(lambda: session.workers.on_tiles(presolve))}
        session.policy_set()
        counts["sweep"] = busiest(lambda: solver.solve([sweep]))
        safest, swept = solver.branches
        counts["backward"] = busiest(lambda: solver.evaluate([(safest, 0)]))
        counts["forward"] = busiest(lambda: solver.evaluate([(swept, 60)]))
        counts["proof"] = busiest(lambda: session.guarantee.acceptance.prover.accepted(swept))
    return counts


@pytest.mark.parametrize("matrix_free", [False, True])
def test_beyond_16_workers_no_pass_takes_more_calls_and_the_bytes_fall(matrix_free, monkeypatch):
    """With 16 slabs, a halo of 8 budgets spans two of them."""
    monkeypatch.setattr(LocalEngine, "transport", Counting)
    job = example("vessel", grid__cell=[0.125, 0.5], grid__cost_step=0.125, **QUICK)
    counts = [passes_of(job, matrix_free, tiles=4, slabs=slabs) for slabs in (4, 8, 16)]
    for name in counts[0]:
        calls, received = zip(*(each[name] for each in counts), strict=True)
        assert 0 < max(calls) == calls[0] <= 7, name
        if name in ("sweep", "proof"):
            assert received[0] > received[1] > received[2], name
        else:  # these have no slabs
            assert max(received) == received[0], name


def test_beyond_16_nodes_the_plan_adds_slabs_where_they_divide_the_work():
    job = example("carpark", problem__objective="safe-optimal", problem__alpha=0.8, **PLANE)
    size = JobPlanner(prepare(job), Counts()).best_size()
    clusters = [Resources((1,) * n, (1e12,) * n, 1e12, actors=True) for n in (16, 32, 64)]
    plans = [best_plan(size, cluster, Counts(branches=1)) for cluster in clusters]
    calls = [time_model.messages(size, plan.tiles, plan.slabs) for plan in plans]
    assert max(calls) == calls[0]
    assert plans[0].slabs < plans[2].slabs and plans[2].workers > 56


def test_a_repeated_delivery_is_taken_once_and_in_order():
    mailbox = Mailbox()
    mailbox.deliver(7, 0, "first")
    mailbox.deliver(7, 0, "first")
    ahead = threading.Thread(target=mailbox.deliver, args=(7, 1, "second"))
    ahead.start()
    ahead.join(0.05)
    assert ahead.is_alive()  # the sender is held back
    assert mailbox.take(7) == "first"
    ahead.join()
    mailbox.deliver(7, 0, "first")
    assert mailbox.take(7) == "second"
    mailbox.deliver(7, 2, "third")
    assert mailbox.take(7) == "third"
