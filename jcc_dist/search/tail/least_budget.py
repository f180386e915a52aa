"""The least budget within which some policy is safe with probability α: the tail of 0."""

from bisect import bisect_left
from collections.abc import Sequence

from jcc_dist.search.mixture import ROUNDING
from jcc_dist.search.tail.policy_set import TailPolicySet


def least_budget(policies: TailPolicySet, alpha: float, ceiling: float) -> int | None:
    """The index of that threshold, or None if it is above `ceiling`.

    One sweep has all whole numbers of steps. Only the thresholds within one step are left
    then, and as each needs a sweep of its own, they are bisected.
    """
    thresholds = policies.thresholds
    top = min(policies.first_top(alpha), ceiling)
    while (whole := _least_whole(policies, alpha, top)) is None:
        if top >= ceiling:
            return None
        top = min(2 * top, ceiling)
    between = range(max(whole - thresholds.per_step + 1, 0), whole)
    return between.start + _first_to_suffice(policies, alpha, between)


def _least_whole(policies: TailPolicySet, alpha: float, top: float) -> int | None:
    """The least whole number of steps up to `top` that suffices, as an index."""
    thresholds = policies.thresholds
    policies.sweep(top)
    last = thresholds.whole_from(top)
    may_suffice = policies.bounds(alpha, thresholds.at(last)).may_suffice
    hopeful = [i for i in range(0, last + 1, thresholds.per_step) if may_suffice[i]]
    # Only rounding can keep the first of them from sufficing.
    if hopeful and _suffices(policies, alpha, hopeful[0]):
        return hopeful[0]
    first = _first_to_suffice(policies, alpha, hopeful)
    return hopeful[first] if first < len(hopeful) else None


def _first_to_suffice(policies: TailPolicySet, alpha: float, indices: Sequence[int]) -> int:
    """The position of the first of these ascending indices that suffices, or else their number."""
    return bisect_left(indices, True, key=lambda index: _suffices(policies, alpha, index))


def _suffices(policies: TailPolicySet, alpha: float, index: int) -> bool:
    return policies.point(policies.within(index)).accepted >= alpha * (1 - ROUNDING)
