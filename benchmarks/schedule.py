"""Simulates a plan's schedule on separate nodes, from measured work, bytes and cost of messages.

    python -m benchmarks.schedule [compare] [project] [--runs N]

A job is solved in this process under the real plan, with its workers taking turns. That records
what each computes, sends and waits for. The record is then played back on nodes with links.
`compare` sets the result beside runs on Ray, and `project` goes on to 64 nodes.
"""

import argparse
import heapq
import shutil
import threading
import time
from collections import defaultdict, deque
from concurrent.futures import Future
from contextlib import closing, nullcontext
from functools import partial
from statistics import mean, median
from typing import NamedTuple
from unittest.mock import patch

import cloudpickle
import numpy as np

from benchmarks import tiles
from benchmarks.common import HOME, heading, machine, row, slit
from jcc_dist.dp.exchange import Piece
from jcc_dist.engine.base import silent
from jcc_dist.engine.local_engine import LocalEngine, LocalTransport
from jcc_dist.engine.plan import Counts, FixedPlanner, Plan, this_machine
from jcc_dist.engine.time_model import LINK_BYTES_PER_SECOND
from jcc_dist.launch.connection import connect
from jcc_dist.pipeline.solve import solve_job
from jcc_dist.runs.folder import Folder
from jcc_dist.threads import Threads

LATENCY = 2e-4  # seconds, from one node to another
WORLDS = 64  # copies of the slit, side by side, that make the corridor
TINY = slit(
    "paper", grid__cell=1.0, grid__cost_step=0.04, problem__alpha=0.01, simulation__episodes=100
)


class Event(NamedTuple):
    kind: str  # arithmetic, other, share, send or receive
    amount: float  # seconds for the first two, and else bytes
    peer: int = -1


class Phase(NamedTuple):
    """One call of the engine."""

    driver: float  # CPU seconds since the one before
    events: dict  # of each worker


class Costs(NamedTuple):
    """What Ray adds, in CPU seconds."""

    message: float  # half for the sender, and half for the receiver
    shared_byte: float
    received_byte: float
    driver_start: float = 0.0
    actor_start: float = 0.0


class Recorder(LocalEngine):
    """An engine whose workers take turns, so that this process's CPU time is one worker's."""

    actors = True

    def __init__(self, nodes):
        super().__init__(_TimedThreads(self))
        self.transport = partial(_RecordedTransport, self)
        self.nodes = nodes
        self.phases = []
        self._turn = threading.Lock()
        self._events = []  # of the worker whose turn it is
        self._clock = time.process_time()

    def resources(self, planner=None):
        return this_machine(1)._replace(memory=(1e12,)).like_the_largest(self.nodes)

    def run(self, calls, progress):
        self.phases.append(Phase(self.lap(), defaultdict(list)))
        recorded = [(partial(self._do, cloudpickle.dumps(work)), who) for work, who in calls]
        results = super().run(recorded, progress)
        self.lap()
        return results

    def lap(self):
        began, self._clock = self._clock, time.process_time()
        return self._clock - began

    def note(self, kind, amount=None, peer=-1):
        """Record an event. Without an amount, it is the CPU time since the last one."""
        self._events.append(Event(kind, self.lap() if amount is None else amount, peer))

    def in_turn(self, number):
        self._turn.acquire()
        self._events = self.phases[-1].events[number]
        self.lap()

    def waiting(self, number, wait, *arguments):
        self.note("other")
        self._turn.release()
        try:
            return wait(*arguments)
        finally:
            self.in_turn(number)

    def _do(self, pickled, worker, number):
        self.in_turn(number)
        try:
            return cloudpickle.loads(pickled)(worker, number)  # its own copy, as an actor has
        finally:
            self.note("other")
            self._turn.release()


class _TimedThreads(Threads):
    """All heavy arithmetic passes through these two methods."""

    def __init__(self, recorder):
        super().__init__(1)
        self._recorder = recorder

    def share(self, work, size, grain):
        self._timed(work, 0, size)

    def map(self, work, *items):
        return (self._timed(work, *each) for each in zip(*items, strict=True))

    def _timed(self, work, *arguments):
        self._recorder.note("other")
        result = work(*arguments)
        self._recorder.note("arithmetic")
        return result


class _RecordedTransport(LocalTransport):
    def __init__(self, recorder, mailboxes, own):
        super().__init__(mailboxes, own)
        self._recorder = recorder
        self._waiting = partial(recorder.waiting, own)

    def send(self, receiver, message):
        self._waiting(super().send, receiver, message)
        self._recorder.note("send", bytes_of(message), receiver)

    def receive(self, sender):
        message = self._waiting(super().receive, sender)
        self._recorder.note("receive", bytes_of(message), sender)
        return message

    def share(self, message, is_constant=False):
        self._recorder.note("other")
        shared = super().share(message, is_constant)
        self._recorder.lap()  # Ray's cost stands in for this copy's
        self._recorder.note("share", bytes_of(message))
        return shared


class _AtOnce:
    """Stands in for the thread that passes a halo on, which would work out of turn."""

    def __init__(self, _):
        pass

    def submit(self, work):
        done = Future()
        done.set_result(work())
        return done

    def shutdown(self, wait):
        pass


def bytes_of(message):
    if isinstance(message, Piece):
        return message.values.nbytes
    if hasattr(message, "nbytes"):
        return message.nbytes
    if isinstance(message, dict):
        return bytes_of(list(message.values()))
    if hasattr(message, "__dataclass_fields__"):
        return bytes_of(vars(message))
    return sum(map(bytes_of, message)) if isinstance(message, list | tuple) else 0


def record(job, nodes, stated):
    """The phases of a job, of which the last is the driver's alone, and the plan."""
    shutil.rmtree(HOME / "kernels", ignore_errors=True)
    engine = Recorder(nodes)
    with (
        patch("jcc_dist.pipeline.solvers.grid.open_engine", lambda *_: nullcontext(engine)),
        patch("jcc_dist.engine.exchange.ThreadPoolExecutor", _AtOnce),
    ):
        run = solve_job(job, stated=stated)
    phases = [*engine.phases, Phase(engine.lap(), {})]
    shutil.rmtree(run.summary["run"])
    return phases, engine.plan()


def median_record(records):
    """One record from several of the same plan, with each event's median amount.

    A phase lasts as long as its slowest worker, so one disturbed measurement would count in full.
    """

    def median_events(*runs):
        same_events = zip(*runs, strict=True)
        return [same[0]._replace(amount=median(e.amount for e in same)) for same in same_events]

    return [
        Phase(
            median(phase.driver for phase in same),
            {n: median_events(*(phase.events[n] for phase in same)) for n in same[0].events},
        )
        for same in zip(*records, strict=True)
    ]


def cpu_seconds(event, costs, scale):
    """`scale` multiplies the arithmetic and the bytes, as a larger job would."""
    amount = event.amount * (1 if event.kind == "other" else scale)
    match event.kind:
        case "share":
            return amount * costs.shared_byte
        case "send":
            return costs.message / 2
        case "receive":
            return costs.message / 2 + amount * costs.received_byte
    return amount


def critical_path(phases, costs):
    """The CPU seconds of the driver and of the busiest worker."""
    of_worker = defaultdict(float)
    for phase in phases:
        for number, events in phase.events.items():
            of_worker[number] += sum(cpu_seconds(event, costs, 1) for event in events)
    driver = costs.driver_start + sum(phase.driver for phase in phases)
    return driver + costs.actor_start + max(of_worker.values())


def elapsed(phases, costs, scale=1):
    """The seconds on separate nodes, with all waiting. Each link carries one message at a time."""
    total = costs.driver_start + costs.actor_start
    for phase in phases:
        waiting = {number: deque(events) for number, events in phase.events.items()}
        ready = [(0.0, number) for number in waiting]
        arrivals = defaultdict(deque)  # by sender and receiver
        blocked = {}
        link_free = defaultdict(float)
        now = 0.0
        while ready:
            now, number = heapq.heappop(ready)
            if not waiting[number]:
                continue
            event = waiting[number][0]
            if event.kind == "receive":
                if not arrivals[event.peer, number]:
                    blocked[event.peer, number] = now
                    continue
                now = max(now, arrivals[event.peer, number].popleft())
            now += cpu_seconds(waiting[number].popleft(), costs, scale)
            if event.kind == "send":
                links = ("out", number), ("in", event.peer)
                sent = max(now, *(link_free[link] for link in links))
                sent += scale * event.amount / LINK_BYTES_PER_SECOND
                link_free.update(dict.fromkeys(links, sent))
                arrivals[number, event.peer].append(sent + LATENCY)
                if (number, event.peer) in blocked:
                    heapq.heappush(ready, (blocked.pop((number, event.peer)), event.peer))
            heapq.heappush(ready, (now, number))
        assert not any(waiting.values())
        total += phase.driver + now
    return total


def measure_costs():
    """Messages between two real actors, and what a tiny job takes beyond its record."""
    from jcc_dist.engine.ray_engine import RayEngine

    def swap(size, count, worker, number):
        """The CPU seconds of one swap: to share the message, to read it, and the rest."""
        transport, message = worker.transport, np.ones(size, np.uint8)
        sharing = reading = 0.0
        began = time.process_time()
        for _ in range(count):
            sharing -= time.thread_time()
            shared = transport.share(message)
            sharing += time.thread_time()
            transport.send(1 - number, shared)
            received = transport.receive(1 - number)
            reading -= time.thread_time()
            received[::4096].sum()
            reading += time.thread_time()
        return np.array([sharing, reading, time.process_time() - began - sharing - reading]) / count

    large = 2**24
    with connect("local"), closing(RayEngine()) as engine:
        engine.start(FixedPlanner(Plan(1, 1, 1, tiles=2)), Folder.at(HOME), silent)
        (of_small,) = engine.run([(partial(swap, 2**18, 200), range(2))], lambda _: None)
        (of_large,) = engine.run([(partial(swap, large, 15), range(2))], lambda _: None)
    sharing, reading, _ = np.mean(of_large, axis=0) / large
    costs = Costs(np.mean(of_small, axis=0).sum(), sharing, reading)

    stated = Counts(slabs=1, branches=1, tiles=2)
    record(TINY, 2, stated)  # loads the compiled code
    phases, _ = record(TINY, 2, stated)
    real = tiles.on_actors(TINY, 2)
    driver = sum(phase.driver for phase in phases)
    costs = costs._replace(
        driver_start=real.own.cpu - driver,
        actor_start=mean(actor.cpu for actor in real.others)
        - critical_path(phases, costs)
        + driver,
    )
    print(
        f"\nA message costs {1e3 * costs.message:.2f} ms, and a GB {1e9 * sharing:.2f} s to share "
        f"and {1e9 * reading:.2f} s to map. The driver starts in {costs.driver_start:.1f} s, and "
        f"an actor in {costs.actor_start:.1f} s."
    )
    return costs


def compare(costs, runs):
    measured = tiles.fine(runs)
    columns = "critical path, simulated", "measured", "difference", "with waiting and links"
    heading("The fine slit's schedule", "actors", *columns)
    for (count, _), seconds in measured.items():
        phases, _ = record(slit("fine", **tiles.FINE), count, Counts(1, 1, count))
        simulated = critical_path(phases, costs)
        figures = f"{simulated:.1f}", f"{seconds:.1f}", f"{simulated / seconds - 1:+.0%}"
        row(count, *figures, f"{elapsed(phases, costs):.1f}")


def corridor():
    """A long world, in which a move spans few of the rows."""
    one = slit("paper").world

    def repeated(shapes):
        shifts = [[[10 * n, 10 * n], [0, 0]] for n in range(WORLDS)]
        return [{"box": np.add(each.box, shift).tolist()} for each in shapes for shift in shifts]

    return slit(
        "paper",
        grid__actions={"count": [6, 24]},
        problem__alpha=0.5,
        world__bounds=[[0, 10 * WORLDS], [0, 10]],
        world__target=repeated(one.target),
        world__unsafe=repeated(one.unsafe),
    )


def project(costs, runs):
    counts = 16, 64
    taken = defaultdict(list)
    for _ in range(runs):
        for count in (1, *counts):
            taken[count].append(record(corridor(), count, Counts(1, 1, count))[0])
    alone, *records = map(median_record, taken.values())
    no_ray = Costs(0, 0, 0, costs.driver_start)
    columns = (f"{count} nodes: seconds, efficiency" for count in counts)
    heading("A projection for the corridor, on one-core nodes", "times", "one core, s", *columns)
    for scale in (1, 3, 10, 30, 100, 300, 1000):
        one = elapsed(alone, no_ray, scale)
        many = [elapsed(phases, costs, scale) for phases in records]
        cells = (f"{t:,.0f}, {one / (n * t):.0%}" for n, t in zip(counts, many, strict=True))
        row(scale, f"{one:,.0f}", *cells)


def main():
    sections = {section.__name__: section for section in (compare, project)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(sections))
    parser.add_argument("--runs", type=int, default=3)
    arguments = parser.parse_args()
    print(machine())
    costs = measure_costs()
    for name in arguments.sections:
        sections[name](costs, arguments.runs)


if __name__ == "__main__":
    main()
