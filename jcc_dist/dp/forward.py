"""A budgeted policy's evaluation on a grid, by carrying its episodes forward.

That takes two numbers for each state and bin of spent cost, where going backward takes ten, and
only for those that episodes reach. Sums are exact, as dp/flow.py explains, so none depends on the
tiles. The price is an absolute error of about 1e-16 for each state, bin and step.
"""

import math
from collections.abc import Callable

import numpy as np

from jcc_dist.dp.flow import Flow, quantised
from jcc_dist.dp.following import Exchange, Following
from jcc_dist.dp.presolve import Presolve
from jcc_dist.dp.vectors import zeros
from jcc_dist.jit import compiled
from jcc_dist.numeric import Array, frozen
from jcc_dist.threads import Threads

HEADROOM = 16  # times λ, up to which the mean cost can be summed exactly
UNRESOLVED = 1e-11  # a smaller probability counts as 0, as its mean cost would be mostly error


def forward(
    presolved: Presolve,
    limits: Array,
    bins: Array,
    actions: Callable[[int], Array],
    exchange: Exchange,
    threads: Threads,
) -> Array | None:
    """The numbers of an Evaluation, the same on every tile. None if the costs are too large."""
    model, tile, space = presolved.model, presolved.tile, presolved.model.space
    step, width = model.stride * model.cost_step, 2 * (int(bins[-1]) + 1)
    scale = 2.0 ** math.ceil(math.log2(HEADROOM * (limits[1] + model.horizon * step)))
    mass, spare = (zeros((space.states, width), float) for _ in range(2))
    own = space.places(model.start.states, tile.rows) >= 0
    mass[model.start.states[own], 0] = model.start.weights[own]
    counted, scratch = np.zeros((1, width + 10)), Following(space, range(width), float)
    won, totals = counted[:, :width], counted[0, width:]

    def end(held: Array, k: int, states: Array, goal: Array, terminal: Array) -> None:
        ending = frozen(states), frozen(goal), frozen(terminal)
        _end(held, int(bins[k]), *ending, frozen(limits), step, scale, totals)

    states, idle = space.states_of(tile.rows), np.flatnonzero(tile.idle)
    for k in range(model.horizon):
        end(mass, k, states[idle], tile.goal[idle], tile.terminal[idle])
        layout = model.stride, step / scale, 1 / scale, 2 * (int(bins[k + 1]) + 1)
        flow = Flow(actions(k), *layout, mass, spare, won[0], totals[9:])
        if presolved.operator(k).advance(flow, scratch, exchange, threads) is spare:
            mass, spare = spare, mass
        exchange.stepped(1)
    end(mass, -1, states, tile.goal, tile.terminal)

    counted[:] = sum(exchange.gather(counted.copy()))
    won[0, 0] += model.start.won
    end(won, -1, np.zeros(1, np.int64), np.ones(1), np.zeros(1))
    if not totals[9] < 1:
        return None
    totals[:9].reshape(3, 3)[totals[:9:3] < UNRESOLVED] = 0
    return totals * np.array([1, scale, scale] * 3 + [scale])


@compiled
def _end(
    mass: Array,
    bins: int,
    states: Array,
    goal: Array,
    terminal: Array,
    limits: Array,
    step: float,
    scale: float,
    totals: Array,
) -> None:
    """Take the episodes out of these states, and count them in the sets that they belong to."""
    sums, excess = np.empty(10), mass.shape[1] - 2
    for n in range(len(states)):
        row, paid = mass[states[n]], terminal[n] / scale
        for i in range(10):
            sums[i] = 0
        for j in range(bins):
            if row[2 * j] != 0 or row[2 * j + 1] != 0:
                share, spent = row[2 * j], j * step + terminal[n]
                for i in range(3):
                    if spent <= limits[i]:
                        sums[3 * i] += share
                        sums[3 * i + 1] += row[2 * j + 1] + share * paid
                        sums[3 * i + 2] += share * spent / scale
                sums[9] += share * paid
                row[2 * j] = row[2 * j + 1] = 0
        if row[excess] != 0:
            sums[8], row[excess] = sums[8] + row[excess], 0
        for i in range(10):
            totals[i] += quantised(sums[i] * (goal[n] if i < 9 else 1.0))
