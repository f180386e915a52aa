"""A policy's exact probabilities and costs on the finite model, in float64.

An `Evaluation` is ten numbers: the probability, cost and rounded cost of three sets of safe
episodes, and the mean cost of all. A policy with a budget acts on the cost spent so far, so they
are carried for each state and each *bin* of that cost. Budgets that are spent share one last bin.

Here they are carried backward. Like the sweep this gathers, so no sum depends on the tiles, and
even the smallest keeps its digits. With a budget on a grid, forward.py is several times as fast.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from jcc_dist.abstraction.model import Model
from jcc_dist.dp.backward import at_step_zero, backward, first_alike
from jcc_dist.dp.exchange import Exchange
from jcc_dist.dp.following import Following
from jcc_dist.dp.forward import forward
from jcc_dist.dp.operator import TINY, Moments
from jcc_dist.dp.presolve import Presolve
from jcc_dist.dp.sweep import SLACK, Sweep
from jcc_dist.dp.vectors import zeros
from jcc_dist.numeric import Array
from jcc_dist.objectives.evaluation import COST, MASS, ROUNDED, Evaluation
from jcc_dist.threads import Threads

NUMBERS = 10  # of an Evaluation: three moments for each of three sets, and then the mean cost
# Beyond this horizon it pays more to skip steps that are alike, going backward, than to skip the
# states that no episode reaches, going forward.
MAX_FORWARD_HORIZON = 256
MAX_ONE_PASS_BYTES = 2**28  # if all three sets' values take more, each set has a pass of its own
FLUSH_EVERY = 64  # steps, after which the smallest values become 0 before they are slow denormals


class TilePolicy(Protocol):
    """A policy's actions on one tile."""

    def at(self, k: int, columns: Array) -> Array:
        """The actions at step k, (states, columns)."""

    def unchanged_from(self, k: int, columns: Array, earliest: int) -> int:
        """The first step, not before `earliest`, from which on the actions are those of step k."""


class SafestActions(NamedTuple):
    """The presolve's policy as a `TilePolicy`. All its columns are the same."""

    presolved: Presolve

    def at(self, k: int, columns: Array) -> Array:
        return np.repeat(self.presolved.safest_at(k).action[:, None], len(columns), axis=1)

    def unchanged_from(self, k: int, columns: Array, earliest: int) -> int:
        schedule = self.presolved.schedule
        return max(earliest, int(np.argmax(schedule == schedule[k])))


class BinnedPolicy(NamedTuple):
    """The policy for one λ, with its actions arranged by the bins of spent cost."""

    actions: TilePolicy
    bins: Array  # (horizon + 1,) how many bins an episode can be in at each step
    columns: Array  # for each bin, the column of `actions` that has the budget which is left

    def at(self, k: int) -> Array:
        """The actions at step k, (states, bins)."""
        return self.actions.at(k, self.columns[: self.bins[k]])

    def unchanged_from(self, k: int, earliest: int) -> int:
        return self.actions.unchanged_from(k, self.columns[: self.bins[k]], earliest)


def tolerance(model: Model, lam: float) -> float:
    """A cost this near λ counts as equal to it."""
    return SLACK * model.cost_step + 1e-14 * lam


def fits_one_pass(states: float, bins: float) -> bool:
    """Whether a backward evaluation carries all three sets at once."""
    return bool(8 * NUMBERS * states * bins <= MAX_ONE_PASS_BYTES)


def goes_forward(exact: bool, horizon: int) -> bool:
    """Whether a policy with a budget is evaluated forward. A table is not, to keep all digits."""
    return not exact and horizon <= MAX_FORWARD_HORIZON


def evaluate(
    presolved: Presolve,
    sweep: Sweep | None,
    column: int,
    actions: TilePolicy,
    exchange: Exchange,
    threads: Threads,
    costs: Sequence[float] = (),
) -> tuple[Array, Array]:
    """This tile's share of the evaluation of one column's policy, for `combine_tiles` to add up.

    Returns the places of some terms in that sum, and the terms, (terms, numbers). Adding them by
    place gives the same bits for any tiles. `sweep` is None for a policy that has no budget: it
    then accepts every safe episode. Each of the `costs` adds a set to the evaluation's `up_to`.
    """
    model = presolved.model
    policy = _binned(model, sweep, column, actions, costs)
    if sweep is None:
        places, terms = _moments(presolved, policy, np.array([*costs, np.inf]), exchange, threads)
        safe = terms[:, -4:-1]
        return places, np.c_[terms[:, :-1], safe, safe, terms[:, -1]]

    lam = sweep.axis[column]
    near = tolerance(model, lam)
    # The highest cost in each of Evaluation's own sets: below λ, within λ, and safe.
    limits = np.array([*costs, np.nextafter(lam - near, -np.inf), lam + near, np.inf])
    return _moments(presolved, policy, limits, exchange, threads)


def _moments(
    presolved: Presolve, policy: BinnedPolicy, limits: Array, exchange: Exchange, threads: Threads
) -> tuple[Array, Array]:
    """The terms for the safe episodes within each limit, and then for the mean cost of all."""
    model = presolved.model
    if len(limits) > 1 and goes_forward(model.exact, model.horizon):
        totals = forward(presolved, limits, policy.bins, policy.at, exchange, threads)
        if totals is not None:
            terms = int(presolved.tile.rows.start == 0)  # all tiles have the totals; one gives them
            return np.arange(terms), totals[None][:terms]

    one_pass = fits_one_pass(max(model.states, model.nodes), policy.bins[-1] * len(limits) / 3)
    passes = [limits] if one_pass else np.split(limits, len(limits))
    moments = [_BackwardEvaluation(presolved, policy, p, exchange, threads).run() for p in passes]
    return _weighted_by_start(presolved, np.hstack(moments))


def evaluate_safest(
    presolved: Presolve, exchange: Exchange, threads: Threads
) -> tuple[Array, Array]:
    """`evaluate` for the presolve's own policy, which need not be stored first."""
    actions = SafestActions(presolved)
    return evaluate(
        presolved, sweep=None, column=0, actions=actions, exchange=exchange, threads=threads
    )


def combine_tiles(model: Model, tiles: Sequence[tuple[Array, Array]]) -> Evaluation:
    """The evaluation of a policy, from what `evaluate` gives on each tile."""
    numbers = tiles[0][1].shape[1]
    terms = np.zeros((len(model.start.states) + 1, numbers))
    for places, own in tiles:
        terms[places] += own
    total = terms.sum(axis=0)
    sets = total[:-1].reshape(-1, 3)
    below, within, safe = sets[-3:]
    return Evaluation(below, within, safe, cost=float(total[-1]), up_to=sets[:-3])


def _binned(
    model: Model, sweep: Sweep | None, column: int, actions: TilePolicy, costs: Sequence[float]
) -> BinnedPolicy:
    """Bin j holds the episodes that have spent j times the model's stride, in cost steps.

    The last bin is the first beyond the budget and all `costs`.
    """
    limits = costs if sweep is None else [*costs, sweep.axis[column]]
    bin_cost = model.stride * model.cost_step
    last = max((int(cost / bin_cost + SLACK + 1) for cost in limits), default=0)
    max_spent = np.r_[0, np.cumsum(model.largest_shift // model.stride)]
    bins = 1 + np.minimum(max_spent, last)
    columns_per_bin = 0 if sweep is None else model.stride // sweep.stride
    columns = np.maximum(column - np.arange(bins[-1]) * columns_per_bin, 0)
    return BinnedPolicy(actions, bins, columns)


def _weighted_by_start(presolved: Presolve, moments: Array) -> tuple[Array, Array]:
    """Turn the rows of `_BackwardEvaluation.run` into places in the sum, and their terms.

    The sum has a term for each of the model's starts, and a last one for meeting the goal at once.
    """
    start = presolved.model.start
    rows = presolved.tile.rows
    in_tile = presolved.model.space.places(start.states, rows) >= 0
    places = np.r_[np.flatnonzero(in_tile), len(in_tile)]
    won = start.won if rows.start == 0 else 0.0  # only one tile may count it
    return places, moments * np.r_[start.weights, won][places, None]


class _BackwardEvaluation:
    """One pass, for the sets of safe episodes that cost at most each of the `limits`.

    Its values are (the tile's states, bins × channels), laid out as `Moments` describes. The set
    without a limit brings the cost of all episodes with it.
    """

    def __init__(
        self,
        presolved: Presolve,
        policy: BinnedPolicy,
        limits: Array,
        exchange: Exchange,
        threads: Threads,
    ) -> None:
        self._presolved = presolved
        self._policy = policy
        self._limits = limits
        self._exchange = exchange
        self._threads = threads

        model = presolved.model
        self._bin_cost = model.stride * model.cost_step
        self._has_mean_cost = bool(limits[-1] == np.inf)
        self._channels = 3 * len(limits) + self._has_mean_cost
        self._end_charges = model.baseline.end_charges
        self._idle = np.flatnonzero(presolved.tile.idle)
        self._following = Following(model.space, range(0), float)
        self._turn = 0

    def run(self) -> Array:
        """The channels at step 0: a row for each start in the tile, and one for the goal itself."""
        model = self._presolved.model
        tile = self._presolved.tile
        bins = self._policy.bins
        ends = self._end_charges
        results = backward(
            self._step,
            self._ending(model.horizon, tile.goal, tile.terminal, out=self._next_buffer(bins[-1])),
            model.horizon,
            self._exchange,
            alike=first_alike(tile.schedule, bins[:-1], bins[1:], ends[:-1], ends[1:]),
            first_repeat=self._policy.unchanged_from,
        )
        starts = model.space.places(model.start.states, tile.rows)
        return np.r_[at_step_zero(results)[starts[starts >= 0]], self._winning(0)]

    def _step(self, k: int, ahead: Array) -> Array:
        tile = self._presolved.tile
        bins = self._policy.bins
        self._following.pieces = self._exchange.trade(ahead)
        self._following.columns = range(ahead.shape[1])

        values = self._next_buffer(bins[k])
        values[self._idle] = self._ending(k, tile.goal[self._idle], tile.terminal[self._idle])
        moments = Moments(
            actions=self._policy.at(k),
            stride=self._presolved.model.stride,
            step=self._bin_cost,
            channels=self._channels,
            last=int(bins[k + 1]) - 1,
            reward=self._winning(k + 1)[0],
            out=values,
        )
        self._presolved.operator(k).expect(self._following, moments, self._threads)
        if (k + 1) % FLUSH_EVERY == 0:
            values[np.abs(values) < TINY**8] = 0
        return values

    def _next_buffer(self, bins: int) -> Array:
        """Two arrays take turns to hold this step's values and the following step's."""
        self._turn = 1 - self._turn
        states = len(self._presolved.tile.goal)
        return self._following.buffer(f"values {self._turn}", states, bins * self._channels)

    def _winning(self, k: int) -> Array:
        """The values of meeting the goal at step k at no terminal cost, (1, bins × channels)."""
        return self._ending(k, np.ones(1), np.zeros(1))

    def _ending(self, k: int, goal: Array, terminal: Array, out: Array | None = None) -> Array:
        """The values of ending at step k, with these probabilities of safety and terminal costs.

        They are written to `out` if it is given, which must be all zero.
        """
        bins = self._policy.bins[k]
        shape = (len(goal), bins, self._channels)
        values = zeros(shape, float) if out is None else out.reshape(shape)
        charge = terminal + self._end_charges[k]
        pays = terminal.any() or charge.any()
        spent = np.arange(bins)[None] * self._bin_cost
        if pays:
            spent = spent + charge[:, None]
        for i, limit in enumerate(self._limits):
            mass = values[:, :, 3 * i + MASS]
            np.multiply(goal[:, None], spent <= limit, out=mass)
            if pays:
                values[:, :, 3 * i + COST] = mass * terminal[:, None]
                values[:, :, 3 * i + ROUNDED] = mass * charge[:, None]
        if self._has_mean_cost:
            values[:, :, -1] = terminal[:, None]
        return values.reshape(len(goal), bins * self._channels)
