"""What workers send each other: how much, and what happens if a call is repeated."""

import threading
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from jcc_dist.dp.exchange import Piece
from jcc_dist.dp.sweep import Sweep
from jcc_dist.engine.local_engine import LocalEngine, LocalTransport
from jcc_dist.engine.mailbox import Mailbox
from jcc_dist.engine.plan import Counts, Resources
from jcc_dist.engine.planner import best_plan
from jcc_dist.objectives import SAFE_OPTIMAL
from jcc_dist.pipeline.planning import JobPlanner
from jcc_dist.pipeline.prepare import prepare
from tests.support import changed, coarse, example, session_of

HORIZON = 4
QUICK = {"problem__horizon": HORIZON, "simulation__episodes": 100}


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


def plans_of(job):
    """The plans on 16, 32 and 64 nodes, for the job with as much work as keeps them all busy."""
    size = JobPlanner(prepare(job), Counts()).best_size()
    size = replace(size, entries=1e6 * size.entries, columns=500)
    for nodes in (16, 32, 64):
        cluster = Resources((1,) * nodes, (1e12,) * nodes, 1e12, actors=True)
        plan = best_plan(size, cluster, Counts(branches=1))
        assert plan.workers >= 0.9 * nodes
        yield {"tiles": plan.tiles, "slabs": plan.slabs, "branches": 1}


def passes_of(job, plan):
    from jcc_dist.engine import loading

    with session_of(job, **plan) as session:
        model, solver = session.model, session.solver
        sweep = Sweep.lattice(SAFE_OPTIMAL, model, 499 * model.cost_step, 1e-5, np.float32)
        presolve = lambda member: loading.presolve_tile(model, member)  # noqa: E731
        counts = {"presolve": busiest(lambda: session.workers.on_tiles(presolve))}
        policies = session.policy_set()
        counts["sweep"] = busiest(lambda: solver.solve([sweep]))
        safest, swept = solver.branches
        counts["backward"] = busiest(lambda: solver.evaluate([(safest, 0)]))
        counts["forward"] = busiest(lambda: solver.evaluate([(swept, 400)]))
        if job.problem.guarantee == "proved":
            counts["proof"] = busiest(lambda: session.guarantee.acceptance.prover.accepted(swept))
        del policies
    return counts


@pytest.mark.parametrize(
    "job",
    [
        lambda: coarse(grid__cell=[0.1, 1], grid__cost_step=0.1, problem__start=[3, 8], **QUICK),
        lambda: changed(
            example("vessel", grid__cell=[0.06, 0.5], grid__cost_step=0.25, **QUICK),
            grid__actions={"count": [3, 3]},
        ),
    ],
)
def test_beyond_16_workers_no_pass_takes_more_calls_and_the_bytes_fall(job, monkeypatch):
    monkeypatch.setattr(LocalEngine, "transport", Counting)
    job = job()
    on_16, on_32, on_64 = (passes_of(job, plan) for plan in plans_of(job))
    for name in on_16:
        calls, received = zip(on_16[name], on_32[name], on_64[name], strict=True)
        print(name, calls, received, list(plans_of(job)))
        assert max(calls) == calls[0], name
        if name in ("sweep", "proof"):
            assert received[0] > received[1] > received[2], name
        else:  # these have no slabs
            assert max(received) == received[0], name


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
