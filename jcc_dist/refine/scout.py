"""A first route, from a beam search over the whole bounds on the system without its noise.

Each step tries some inputs from every state of the beam. The ends are sorted into coarse cells, and
the best one in each cell is kept. A cell only thins the beam, and moves no state. So unlike a
uniform grid, the search finds gaps and targets that are far smaller than a cell.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.problem.monitor import LOST, WON
from jcc_dist.refine.mesh import shortest
from jcc_dist.refine.paths import Moves, Paths
from jcc_dist.refine.plant import Plant

CHILDREN = 8  # the inputs that are tried from each state
PASSES = 3  # each drops what is dearer than the last one's route, which makes its cells finer
CLOSE_CALL = 0.05  # the penalty for passing within the clearance, as a share of a route's cost
GUIDANCE = 0.5  # the share of a route's cost that the whole way to the target is guessed to take


class Beam(NamedTuple):
    """The states of one step. Each array has a row for each."""

    x: Array
    status: Array
    spent: Array  # the true cost so far
    penalty: Array  # for having passed close to failure
    parent: Array  # its row in the beam of the step before
    u: Array  # the input that led here

    def only(self, rows: Array) -> "Beam":
        return Beam._make(each.take(rows, axis=0) for each in self)


class Route(NamedTuple):
    """The moves of one episode without noise."""

    paths: Paths
    missed_by: float  # the distance to the target, as a share of the bounds; 0 if it succeeds
    cost: float  # with its penalties


class _Ending(NamedTuple):
    """The last state of a route."""

    rank: tuple[float, float]  # its `missed_by` and `cost`, by which lower is better
    k: int  # the step of the move that has led to it
    child: Beam  # of that one state


def scout(
    plant: Plant,
    width: int,
    clearance: float,
    rng: np.random.Generator,
    each_step: Callable[[], None] = lambda: None,
) -> Route | None:
    """The best route that a beam of about `width` states finds, or else its nearest miss.

    The route prefers to stay `clearance` standard deviations of one step's noise from failure.
    `each_step` is called often, and may raise an error to stop the search.
    """
    best = None
    can_earn = False
    for _ in range(PASSES):
        search = _Pass(plant, width, clearance, known=best, can_earn=can_earn, rng=rng)
        route = search.run(each_step)
        can_earn = search.can_earn
        if route and (best is None or (route.missed_by, route.cost) < (best.missed_by, best.cost)):
            best = route
    return best


class _Pass:
    """One search from the start to the horizon. `known` is the best route so far."""

    def __init__(
        self,
        plant: Plant,
        width: int,
        clearance: float,
        known: Route | None,
        can_earn: bool,
        rng: np.random.Generator,
    ) -> None:
        self.plant = plant
        self.width = width
        self.clearance = clearance
        self.rng = rng
        self.bound = known.cost if known and not known.missed_by else np.inf
        self.scale = abs(known.cost) if known else 0.0  # of costs: what failing is priced at
        self.cells = width ** (1 / plant.axes)  # on each axis
        self.can_earn = can_earn  # whether a negative cost was seen: a dear route may then recover
        self.beams: list[Beam] = []
        self.first_distance = 1.0  # of the start from the target, once the start is chosen
        self.margin = np.zeros(plant.axes)  # the clearance at the present step, on each axis

    def run(self, each_step: Callable[[], None]) -> Route | None:
        """The best route of this pass, or its nearest miss. It is None if there is neither."""
        plant = self.plant
        x, status = plant.running_start(self.rng)
        if not len(x):
            return None
        beam = Beam(
            x=x,
            status=status,
            spent=np.zeros(1),
            penalty=np.zeros(1),
            parent=np.zeros(1, np.int64),
            u=plant.random_inputs(1, self.rng),
        )
        self.first_distance = self._distance(x)[0] or 1.0
        best = _Ending(rank=(np.inf, np.inf), k=0, child=beam)
        for k in range(plant.horizon):
            each_step()
            self.beams.append(beam)
            children = self._children(k, beam)
            rank, child = self._best_ending(k, children)
            if rank < best.rank:
                best = _Ending(rank, k, child)
                missed_by, cost = rank
                if not missed_by:
                    self.bound = min(self.bound, cost)
            beam = self._thinned(k, children)
            if not len(beam.x):
                break
        missed_by, cost = best.rank
        if missed_by == np.inf:
            return None
        return Route(self._traced(best.k, best.child), missed_by, cost)

    def _children(self, k: int, beam: Beam) -> Beam:
        """The ends of some moves from each state. A quarter go on as before, or nearly so."""
        plant = self.plant
        each = max(CHILDREN, CHILDREN * self.width // (2 * len(beam.x)))
        parent = np.arange(len(beam.x)).repeat(each)
        x = beam.x.take(parent, axis=0)
        u = plant.random_inputs(len(x), self.rng)
        if plant.actions is None:
            u[1::CHILDREN] = 0.8 * beam.u[parent[1::CHILDREN]] + 0.2 * u[1::CHILDREN]
        u[::CHILDREN] = beam.u[parent[::CHILDREN]]
        end, status = plant.travel(k, beam.status[parent], x, plant.aim(k, x, u))
        if plant.problem.defines("allowed"):
            status[~plant.problem.allowed(x, u)] = LOST
        paid = plant.problem.cost(x, u, k)
        self.can_earn |= bool(paid.min() < 0)
        self.scale = self.scale or plant.horizon * float(abs(paid).mean()) or 1.0
        some = self.rng.integers(len(x), size=256)
        self.margin = self.clearance * plant.noise_of(k, x[some], u[some], self.rng)
        return Beam(
            x=end,
            status=status,
            spent=beam.spent[parent] + paid,
            penalty=beam.penalty[parent],
            parent=parent,
            u=u,
        )

    def _best_ending(self, k: int, children: Beam) -> tuple[tuple[float, float], Beam]:
        """The best child that wins, or else the nearest miss, with its (distance, cost)."""
        problem = self.plant.problem
        won = children.only(np.flatnonzero(children.status == WON))
        if len(won.x):
            terminal = problem.terminal_cost(won.x)
            self.can_earn |= bool(terminal.min() < 0)
            costs = won.spent + won.penalty + terminal
            won = won.only(np.argsort(costs, kind="stable")[: self.width])
            costs = np.sort(costs)[: self.width] + self._penalty(k, won)
            return (0.0, float(costs.min())), won.only(np.array([costs.argmin()]))
        alive = children.only(np.flatnonzero(children.status != LOST))
        ends_here = problem.world.ends_at_target or k + 1 == self.plant.horizon
        if not (len(alive.x) and problem.world.target and ends_here) or problem.task:
            return (np.inf, np.inf), alive
        distances = self._distance(alive.x) + 1e-9
        nearest = alive.only(np.array([distances.argmin()]))
        return (float(distances.min()), float(nearest.spent[0])), nearest

    def _thinned(self, k: int, children: Beam) -> Beam:
        """The best running child in each cell."""
        guess = GUIDANCE * self.scale * self._distance(children.x) / self.first_distance
        merit = children.spent + children.penalty + guess
        running = (children.status >= 0) & (children.status != self.plant.failed)
        if not self.can_earn:
            running &= merit - guess / 2 <= self.bound  # the guess may be too high, so halve it
        rows = np.flatnonzero(running)
        if not len(rows):
            return children.only(rows)
        rows = rows[np.argsort(merit[rows], kind="stable")]
        x = np.ascontiguousarray(children.x.take(rows, axis=0).T)
        spread = np.ptp(x, axis=1, keepdims=True)
        shares = (x - x.min(axis=1, keepdims=True)) / np.where(spread, spread, 1)
        for _ in range(3):
            # Cells are shifted at random, or a state with short moves would never leave its own.
            cells = (shares * self.cells + self.rng.random((len(x), 1))).astype(np.int64)
            keys = children.status[rows].astype(np.int64)
            for along in cells:
                keys = keys * 1_000_003 + along  # a hash: it may overflow
            _, first = np.unique(keys, return_index=True)
            crowding = len(first) / self.width
            self.cells = float(np.clip(self.cells / crowding ** (1 / len(x)), 1.0, self.width))
            if crowding < 1.5:
                break
        kept = children.only(rows[np.sort(first)[: 2 * self.width]])
        return kept._replace(penalty=kept.penalty + self._penalty(k, kept))

    def _penalty(self, k: int, beam: Beam) -> Array:
        """What each state is charged for the nearby ends of its move that have a worse outcome."""
        before = self.beams[k].only(beam.parent)
        axes = np.flatnonzero(self.margin)
        worse = np.zeros(len(beam.x))
        for shift in np.r_[np.diag(self.margin)[axes], -np.diag(self.margin)[axes]]:
            to = before.x + shortest(beam.x - before.x, self.plant.period) + shift
            _, status = self.plant.travel(k, before.status, before.x, to)
            failed = (status == LOST) | (status == self.plant.failed)
            missed = (beam.status == WON) & (status != WON)  # it matters if no step is left
            worse += failed | (missed & (k + 1 == self.plant.horizon))
        return CLOSE_CALL * self.scale * worse

    def _distance(self, x: Array) -> Array:
        """Each state's distance from the target, as a share of the bounds."""
        return self.plant.distance_to_target(x, np.ptp(self.plant.problem.world.bounds, axis=1))

    def _traced(self, last: int, ending: Beam) -> Paths:
        """The moves that lead to a child of step `last`."""
        paths = {}
        for k in range(last, -1, -1):
            before = self.beams[k].only(ending.parent)
            paths[k, int(before.status[0])] = Moves(
                x=before.x, u=ending.u, end=ending.x, spent=before.spent, safe=np.ones(1, bool)
            )
            ending = before
        return paths
