"""A budgeted policy's evaluation on a grid, by carrying its episodes forward.

That takes two numbers for each state and bin of spent cost, where going backward takes ten, and
only for those that episodes reach. Sums are exact, as dp/flow.py explains, so none depends on the
tiles. The price is an absolute error of about 1e-16 for each state, bin and step.
"""

import math
from collections.abc import Callable

import numpy as np

from jcc_dist.dp.exchange import Exchange
from jcc_dist.dp.flow import Flow, quantised
from jcc_dist.dp.following import Following
from jcc_dist.dp.presolve import Presolve
from jcc_dist.dp.vectors import zeros
from jcc_dist.jit import compiled
from jcc_dist.numeric import Array, frozen
from jcc_dist.objectives.evaluation import MASS
from jcc_dist.threads import Threads

HEADROOM = 16  # times λ, up to which the mean cost can be summed exactly
MIN_PROBABILITY = 1e-11  # a smaller one counts as 0, as its mean cost would be mostly error


def forward(
    presolved: Presolve,
    limits: Array,
    bins: Array,
    actions: Callable[[int], Array],
    exchange: Exchange,
    threads: Threads,
) -> Array | None:
    """The numbers of an Evaluation, the same on every tile. None if the costs are too large.

    `limits` is the highest cost in each set, and the last is infinite. Each set has three of the
    numbers, and the mean cost comes last. At step k an episode is in one of `bins[k]` bins, and
    `actions(k)` is (the tile's states, bins).
    """
    model = presolved.model
    tile = presolved.tile
    space = model.space
    bin_cost = model.stride * model.cost_step
    # Costs are divided by this, to lie where sums are exact. A power of two rounds nothing.
    largest = limits[:-1].max() + model.horizon * bin_cost - model.baseline.cost
    scale = 2.0 ** math.ceil(math.log2(HEADROOM * largest))

    def columns_at(k: int) -> int:
        return 2 * (int(bins[k]) + 1)  # as Flow lays them out

    width = columns_at(model.horizon)
    mass = zeros((space.states, width), float)
    spare = zeros((space.states, width), float)
    in_tile = space.places(model.start.states, tile.rows) >= 0
    mass[model.start.states[in_tile], 0] = model.start.weights[in_tile]
    scratch = Following(space, range(width), float)

    # The episodes that have ended, in one array so that the tiles can add them up at once.
    end_charges = model.baseline.end_charges
    distinct_charges, won_row = np.unique(end_charges, return_inverse=True)
    numbers = 3 * len(limits) + 1
    ended = np.zeros(len(distinct_charges) * width + numbers)
    # Those that met the goal during a move, as if in one more state for each end charge.
    won = ended[:-numbers].reshape(-1, width)
    totals = ended[-numbers:]  # the others

    def end_episodes(
        held: Array, k: int, states: Array, goal: Array, terminal: Array, end_charge: Array | float
    ) -> None:
        _end_episodes(
            mass=held,
            bins=int(bins[k]),
            states=frozen(states),
            goal=frozen(goal),
            terminal=frozen(terminal),
            charge=frozen(terminal + end_charge),
            limits=frozen(limits),
            step=bin_cost,
            scale=scale,
            totals=totals,
        )

    states = space.states_of(tile.rows)
    idle = np.flatnonzero(tile.idle)
    # The tiles prepare together, and a step may differ from the last in only some of them.
    is_new = exchange.reduce(np.diff(tile.schedule, prepend=-1) != 0, np.logical_or)
    for k in range(model.horizon):
        if is_new[k]:
            scratch.kept = None
        end_episodes(mass, k, states[idle], tile.goal[idle], tile.terminal[idle], end_charges[k])
        flow = Flow(
            actions=actions(k),
            stride=model.stride,
            step=bin_cost / scale,
            scaling=1 / scale,
            active_columns=columns_at(k + 1),
            mass=mass,
            spare=spare,
            won=won[won_row[k + 1]],
            paid=totals[-1:],
        )
        if presolved.operator(k).advance(flow, scratch, exchange, threads) is spare:
            mass, spare = spare, mass
        exchange.stepped(1)
    end_episodes(mass, model.horizon, states, tile.goal, tile.terminal, end_charges[-1])

    ended[:] = exchange.reduce(ended.copy(), np.add)
    won[won_row[0], 0] += model.start.won
    rows = np.arange(len(won))
    end_episodes(won, model.horizon, rows, np.ones(len(won)), np.zeros(len(won)), distinct_charges)
    if not totals[-1] < 1:  # the scaled mean cost has left the range in which sums are exact
        return None
    sets = totals[:-1].reshape(-1, 3)
    sets[sets[:, MASS] < MIN_PROBABILITY] = 0
    return totals * np.array([1, scale, scale] * len(limits) + [scale])


@compiled
def _end_episodes(
    mass: Array,
    bins: int,
    states: Array,
    goal: Array,
    terminal: Array,
    charge: Array,
    limits: Array,
    step: float,
    scale: float,
    totals: Array,
) -> None:
    """Take the episodes out of these states, and add them to the `totals` of their sets.

    `goal` and `terminal` give each state's probability of safety and its terminal cost, and
    `charge` what ending there takes from the budget.
    """
    sums = np.empty(len(totals))
    mean_cost = len(totals) - 1  # its place among them, after the rounded cost of all safe episodes
    excess = mass.shape[1] - 2
    for n in range(len(states)):
        row = mass[states[n]]
        paid = terminal[n] / scale
        for i in range(len(sums)):
            sums[i] = 0
        for j in range(bins):
            if row[2 * j] != 0 or row[2 * j + 1] != 0:
                share = row[2 * j]
                spent = j * step + charge[n]
                for i in range(len(limits)):
                    if spent <= limits[i]:
                        sums[3 * i] += share
                        sums[3 * i + 1] += row[2 * j + 1] + share * paid
                        sums[3 * i + 2] += share * spent / scale
                sums[mean_cost] += share * paid
                row[2 * j] = row[2 * j + 1] = 0
        if row[excess] != 0:
            sums[mean_cost - 1] = sums[mean_cost - 1] + row[excess]
            row[excess] = 0
        for i in range(len(sums)):
            totals[i] += quantised(sums[i] * (goal[n] if i < mean_cost else 1.0))
