"""Check rows of transitions, wherever they were read, and assemble them into a Table."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from jcc_dist.errors import InputError
from jcc_dist.messages import shown
from jcc_dist.numeric import Array
from jcc_dist.problem.tables.problem import Table
from jcc_dist.result_warnings import warn

# How far from 1 a pair's probabilities may sum. An error below the first of these is always taken
# for rounding, and one above the second never. Between them, the written digits decide.
_ALWAYS_ROUNDING = 1e-6  # what float32 can lose
_NEVER_ROUNDING = 0.02 + 1e-9  # as in six times 0.17

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TransitionRows:
    """A table's rows, in any order. `state`, `action` and `next_state` index the names."""

    states: list[str]
    actions: list[str]
    state: Array
    action: Array
    next_state: Array
    probability: Array
    cost: Array
    rows: Array | None = None  # row numbers, if they come from a file
    decimals: Array | None = None  # places written of each probability, if they come from text

    def sorted(self) -> "TransitionRows":
        order = np.lexsort((self.probability, self.cost, self.next_state, self.action, self.state))
        arrays = {k: v[order] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **arrays)  # type: ignore[arg-type]

    def where(self, *entries: int) -> str:
        """For a message: the pair that some entries belong to, and their rows in the file."""
        state = self.states[self.state[entries[0]]]
        action = self.actions[self.action[entries[0]]]
        pair = f"state {shown(state)}, action {shown(action)}"
        if self.rows is None:
            return pair
        rows = ", ".join(map(str, np.sort(self.rows[list(entries)])[:6]))
        if len(entries) > 6:
            rows += ", ..."
        return f"{'rows' if len(entries) > 1 else 'row'} {rows} ({pair})"


def assemble(transitions: TransitionRows) -> Table:
    """Check the rows, group them by pair, and take the rounding out of their probabilities."""
    if not len(transitions.state):
        raise InputError("the table has no transitions. Give at least one state an action.")
    _check_values(transitions)
    # What is left of 1 − 0.9 − 0.1 is a little below 0.
    t = replace(transitions, probability=transitions.probability.clip(0))
    t = _with_equalised_costs(t.sorted())
    opens_pair = _changes(t.state) | _changes(t.action)
    first = np.flatnonzero(opens_pair)
    pair = np.cumsum(opens_pair) - 1
    opens_outcome = opens_pair | _changes(t.next_state) | _changes(t.cost)
    total = np.add.reduceat(t.probability, first)
    sums_to_one = _sums_to_one(t, first, pair, total)
    _check_repeats(t, ~opens_outcome, pair, total, sums_to_one)
    if not sums_to_one.all():
        bad = sums_to_one.argmin()
        raise InputError(
            f"{t.where(*np.flatnonzero(pair == bad))}: the probabilities sum to {total[bad]:.9g}. "
            "They must sum to 1: look for an outcome that is missing or mistyped, or write "
            "more digits."
        )

    outcomes = np.flatnonzero(opens_outcome)
    # A sum that is 1 but for floating-point error is not scaled, so that writing a table and
    # reading it again changes nothing.
    scale = np.where(abs(total - 1) > 1e-13, total, 1.0)
    probability = np.add.reduceat(t.probability, outcomes) / scale[pair[outcomes]]
    outcomes = outcomes[probability > 0]
    probability = probability[probability > 0]
    first_outcome = np.searchsorted(pair[outcomes], np.arange(len(first) + 1))
    cost = t.cost[outcomes] + 0.0  # no −0 from a negated reward
    return Table(
        states=t.states,
        actions=t.actions,
        state=t.state[first].astype(np.int64),
        action=t.action[first].astype(np.int64),
        cost=np.minimum.reduceat(cost, first_outcome[:-1]),
        first=first_outcome,
        next_state=t.next_state[outcomes].astype(np.int64),
        probability=probability,
        outcome_cost=cost,
    )


def _changes(values: Array) -> Array:
    """Whether each entry differs from the one before it. The first always does."""
    return np.r_[True, values[1:] != values[:-1]]


def _check_values(t: TransitionRows) -> None:
    valid = (t.probability >= -_ALWAYS_ROUNDING) & (t.probability <= 1 + _ALWAYS_ROUNDING)
    if not valid.all():
        i = int(valid.argmin())
        raise InputError(
            f"{t.where(i)}: the probability is {t.probability[i]:g}. It must be from 0 to 1."
        )
    if not np.isfinite(t.cost).all():
        i = int(np.isfinite(t.cost).argmin())
        raise InputError(
            f"{t.where(i)}: the cost is {t.cost[i]:g}. It must be a finite number; to forbid an "
            "action, leave it out."
        )


def _with_equalised_costs(t: TransitionRows) -> TransitionRows:
    """Make those costs of a pair equal that differ only by floating-point error."""
    opens_pair = _changes(t.state) | _changes(t.action)
    least = np.minimum.reduceat(t.cost, np.flatnonzero(opens_pair))[np.cumsum(opens_pair) - 1]
    cost = np.where(np.isclose(t.cost, least, rtol=1e-12, atol=0), least, t.cost)
    return t if np.array_equal(cost, t.cost) else replace(t, cost=cost).sorted()


def _check_repeats(
    t: TransitionRows, repeated: Array, pair: Array, total: Array, sums_to_one: Array
) -> None:
    """Refuse two rows for one outcome, unless the pair's sum shows that both are meant."""
    copies = repeated & ~_changes(t.probability) & (t.probability > 0)
    sum_without_copies = total - np.bincount(pair, t.probability * copies)
    copies_unneeded = abs(sum_without_copies - 1) <= abs(total - 1)
    wrong = (repeated & ~sums_to_one[pair]) | (copies & copies_unneeded[pair])
    if wrong.any():
        i = int(wrong.argmax())
        raise InputError(
            f"{t.where(i - 1, i)}: the next state {shown(t.states[t.next_state[i]])} is repeated, "
            f"and the probabilities sum to {total[pair[i]]:.9g}. "
            "Remove the repeat, or correct its probability."
        )
    if copies.any():
        i = int(copies.argmax())
        warn(
            log,
            "The table repeats itself, first in %s. The repeats were added up, since the "
            "probabilities sum to 1 only with them.",
            t.where(i - 1, i),
        )


def _sums_to_one(t: TransitionRows, first: Array, pair: Array, total: Array) -> Array:
    """For each pair, whether rounding to the digits that were written explains its sum."""
    error = abs(total - 1)
    if (error <= _ALWAYS_ROUNDING).all():
        return np.ones(len(total), bool)
    p = t.probability
    places = np.full(len(p), 12)
    for count in range(11, -1, -1):
        places[abs(p.round(count) - p) <= 1e-7 * p] = count
    if t.decimals is not None:
        places = np.maximum(places, np.minimum(t.decimals, 12))
    # Writers keep a number of places or of significant digits, and may drop trailing zeros, so
    # a pair's longest number tells how many. The floors keep 0.5 + 0.4 from passing.
    leading_zeros = -np.floor(np.log10(np.where(p > 0, p, 1))) - 1
    most_places = np.maximum(np.maximum.reduceat(places, first), 2)[pair]
    most_digits = np.maximum(np.maximum.reduceat(places - leading_zeros, first), 3)[pair]
    unit = 10.0 ** -np.minimum(most_places, most_digits + leading_zeros) * (p > 0)
    explained = np.add.reduceat(unit / 2, first) * (1 - 1e-6)
    return error <= np.clip(explained, _ALWAYS_ROUNDING, _NEVER_ROUNDING)
