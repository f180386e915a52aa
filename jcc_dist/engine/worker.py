"""A worker, which holds one tile of the model: on threads of this process, or in a Ray actor."""

import time
from typing import Any, NamedTuple

from jcc_dist.abstraction.model import Draft, Tile
from jcc_dist.dp.presolve import Presolve
from jcc_dist.engine.exchange import Group, GroupExchange
from jcc_dist.engine.team import Transport
from jcc_dist.runs.arrays import BranchArrays
from jcc_dist.threads import Threads


class Worker:
    """What a worker keeps from one piece of work to the next. It does one at a time."""

    transport: Transport  # the engine gives it a new one for each piece of work

    # These are set, in this order, while the model is loaded.
    draft: Draft
    tile: Tile
    presolved: Presolve
    simulated: Any  # the problem and the controller's state index, once the simulator has sent them

    def __init__(self, threads: Threads, node: str = "") -> None:
        self.threads = threads
        self.node = node  # its address, on a cluster
        self.policies: dict[str, BranchArrays] = {}  # the branches last simulated, by their URLs
        self.proof: Any = None  # this tile's ProofTile, once a proof has asked for it
        self.done = 0.0  # how much of the current work, in that work's own unit


class Report(NamedTuple):
    """How one worker spent one pass."""

    slab: int
    tile: int
    started: float  # as time.time() gives it
    ended: float
    waited: float  # seconds, for others' values
    halo_bytes: int  # received from the slab below
    tile_bytes: int  # received from the other tiles of its own slab
    node: str
    threads: int
    messages: int  # that it has sent


class Participant(GroupExchange):
    """A worker as it takes part in one pass. It is the `Exchange` that the passes of dp/ take."""

    def __init__(self, worker: Worker, group: Group, number: int) -> None:
        super().__init__(group, number, worker.transport)
        self.worker = worker
        self._started = time.time()

    def stepped(self, steps: int) -> None:
        self.finish_trade()
        self.worker.done += steps

    def report(self) -> Report:
        return Report(
            slab=self.place.slab,
            tile=self.place.tile,
            started=self._started,
            ended=time.time(),
            waited=self.team.waited,
            halo_bytes=self.halo_bytes,
            tile_bytes=self.tile_bytes,
            node=self.worker.node,
            threads=self.worker.threads.count,
            messages=self.team.sent,
        )
