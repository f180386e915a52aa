"""Lower bounds on the mean cost of any policy's tail, from the values of the solved sweeps.

Let g(t) be the least excess E[a·(C − t)⁺] of any policy that accepts α. Three things bound it:

- A sweep with the cap m and the value W gives g(t) ≥ mα − W(t + m), at each of its thresholds.
- If no policy is safe within a cost s more often than P(s), then α − P(s) of the accepted episodes
  cost more than s. So g(t) ≥ ∫ (α − P(s))⁺ ds, over s from t on.
- g never rises with t, and falls no faster than α. That carries a bound to other thresholds.

The least mean of the tail is the minimum over t of t + g(t)/(αβ).
"""

from collections.abc import Sequence

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.search.mixture import ROUNDING
from jcc_dist.search.tail.sweeps import Swept
from jcc_dist.search.tail.thresholds import Thresholds


class TailBounds:
    """The bounds for one α, at every threshold up to `ceiling` at least."""

    def __init__(
        self, solved: Sequence[Swept], thresholds: Thresholds, alpha: float, ceiling: float
    ) -> None:
        self._alpha = alpha
        self._complete = thresholds.complete
        # Higher thresholds strengthen the bounds, but a lone one may lie too far out to reach.
        ends = [swept.indices[-1] for swept in solved if swept.cap or len(swept.indices) > 1]
        last = max([thresholds.index_from(ceiling), *ends])
        self._costs = thresholds.at(np.arange(last + 1))

        excess = np.zeros(last + 1)
        within = np.ones(last + 1)
        for swept in solved:
            own = np.minimum(swept.indices, last)
            if swept.cap:
                excess[own] = np.maximum(excess[own], swept.cap * alpha - swept.values)
            else:
                within[own] = np.minimum(within[own], swept.values)
        self._within: Array = np.minimum.accumulate(within[::-1])[::-1]  # P never falls
        self._excess = self._carried(excess)

    @property
    def may_suffice(self) -> Array:
        """For each threshold, whether a policy may be safe within it with probability α."""
        return self._within >= self._alpha * (1 - ROUNDING)

    def means(self, share: float) -> Array:
        """For each threshold t, a lower bound on t + g(t)/(αβ), where β is `share`."""
        return self._costs + self._excess / (self._alpha * share)

    def least_mean(self, share: float) -> float:
        """A lower bound on the mean cost of the dearest `share`."""
        costs = self._costs
        if not share:
            ruled_out = np.count_nonzero(~self.may_suffice[:-1])
            return float(costs[ruled_out if self._complete else max(ruled_out - 1, 0)])
        means = self.means(share)
        if not self._complete:
            # Between two thresholds, g may fall as fast as it can and then stay level.
            level_for = np.diff(costs) + np.diff(self._excess) / self._alpha
            means = np.r_[means, means[1:] - level_for]
        return float(min(means.min(), costs[-1]))

    def _carried(self, excess: Array) -> Array:
        """Raise the sweeps' bounds on g by the integral of P, and by those at other thresholds."""
        alpha = self._alpha
        excess = np.maximum.accumulate(excess[::-1])[::-1]
        # P is constant from one threshold to the next, if no episode's cost lies between.
        within = self._within[:-1] if self._complete else self._within[1:]
        pieces = (alpha - within).clip(0) * np.diff(self._costs)
        excess = np.maximum(excess, np.r_[np.cumsum(pieces[::-1])[::-1], 0])
        carried = np.maximum.accumulate(excess + alpha * self._costs) - alpha * self._costs
        return np.asarray(np.maximum(excess, carried))
