"""Rounds stage costs to cost steps, and lists the actions that each state needs to choose from."""

import logging
import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from jcc_dist.abstraction.stored import Choices
from jcc_dist.errors import InputError
from jcc_dist.jit import compiled
from jcc_dist.numeric import Array, frozen
from jcc_dist.result_warnings import warn

MAX_SHIFT = 2**30  # above every budget that fits, so a dearer stage is simply out of budget
SURELY_FITS = 2**25  # values over states and budgets: 256 MiB in float64

log = logging.getLogger(__name__)


def rounded(costs: Array, step: float) -> Array:
    """The costs in whole cost steps: round(cost / step), at most `MAX_SHIFT` in size."""
    return np.rint(costs / step).clip(1 - MAX_SHIFT, MAX_SHIFT).astype(np.int32)


def make_choices(
    states: int, state: Array, action: Array, stencil: Array, costs: Sequence[Array], step: float
) -> list[Choices]:
    """Make one `Choices` for each array of `costs`. They differ only in their costs.

    `state`, `action`, `stencil` and each of `costs` have one entry for each pair. The pairs are
    sorted by state, and then by action. Dominated pairs are dropped.
    """
    first = np.searchsorted(state, np.arange(states + 1))
    holder = np.full(np.max(stencil, initial=0) + 1, -1)
    keep = _undominated(first, np.asarray(stencil, np.int32), np.array(costs, float), holder)

    first = frozen(np.r_[0, np.cumsum(keep)][first], np.int64)
    state = state[keep]
    action = frozen(action[keep], np.int32)
    stencil = frozen(stencil[keep], np.int32)
    choices = []
    for all_costs in costs:
        cost = frozen(all_costs[keep], float)
        shift = frozen(rounded(cost, step))
        rank = np.empty(len(cost), np.int32)
        rank[np.lexsort((cost, state))] = np.arange(len(cost)) - first[state]
        choices.append(Choices(first, action, stencil, cost=cost, shift=shift, rank=frozen(rank)))
    return choices


@compiled
def _undominated(first: Array, stencil: Array, costs: Array, holder: Array) -> Array:
    """Whether each pair is kept.

    A pair is dropped if it has the stencil of another pair of its state, and never costs less.
    This leaves one of each set of duplicate actions, and one of the surely fatal ones.
    `costs` is (steps, pairs). `holder` is scratch: the last pair that was kept with each stencil.
    """
    keep = np.ones(len(stencil), np.bool_)
    for state in range(len(first) - 1):
        for pair in range(first[state], first[state + 1]):
            rival = holder[stencil[pair]]
            if rival >= first[state]:
                dearer = False
                cheaper = False
                for k in range(len(costs)):
                    dearer |= costs[k, pair] > costs[k, rival]
                    cheaper |= costs[k, pair] < costs[k, rival]
                keep[pair] = cheaper
                keep[rival] = dearer or not cheaper
            if keep[pair]:
                holder[stencil[pair]] = pair
    return keep


def common_step(costs: Array) -> float | None:
    """The largest step that divides every cost, or None unless they are all simple fractions."""
    numerator = 0
    denominator = 1
    for cost in np.unique(np.abs(costs[costs != 0])):
        fraction = Fraction(cost).limit_denominator(10**6)
        denominator = math.lcm(denominator, fraction.denominator)
        if denominator > 10**9 or not math.isclose(fraction, cost, rel_tol=1e-13):
            return None
        numerator = math.gcd(numerator, fraction.numerator)
    return numerator / denominator or 1.0


def check_cost_step(costs: Array, step: float, states: int, horizon: int) -> None:
    """Refuse a stated step under which a move of ordinary cost would spend nothing.

    If a fine enough step might itself be refused, for its memory, this only warns.
    """
    paid = np.abs(costs[costs != 0])
    free = paid[np.rint(paid / step) == 0]
    if not len(free):
        return
    fine = np.median(paid) / 4  # a cost above this is ordinary, and this step would count it
    if free.max() <= fine:
        return
    fault = (
        f"grid.cost_step = {step:g} is so coarse that an action which costs {free.max():g} "
        "becomes free."
    )
    if (states + 64) * horizon * paid.max() / fine <= SURELY_FITS:
        raise InputError(f"{fault} Use {fine:.2g} or less.")
    warn(log, "%s A step of %.2g would count it, if memory allows.", fault, fine)
