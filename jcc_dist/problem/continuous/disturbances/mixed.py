"""The disturbances of a system whose scenario is drawn anew at each step."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.disturbances.disturbances import Disturbances


@dataclass(frozen=True)
class Mixed(Disturbances):
    """The last entry of w is the number of a scenario, and the others are that scenario's own w."""

    sources: Sequence[Disturbances]  # of each scenario

    @property
    def timed(self) -> bool:
        return any(source.timed for source in self.sources)

    def draw(self, rng: np.random.Generator, n: int, k: int) -> Array:
        scenario = rng.integers(len(self.sources), size=n)
        # Some libraries return another shape for one row, so a source is asked for at least two.
        counts = np.bincount(scenario, minlength=len(self.sources)).tolist()
        drawn = [
            source.draw(rng, max(count, 2), k)[:count]
            for source, count in zip(self.sources, counts, strict=True)
        ]
        w = np.empty((n, drawn[0].shape[1] + 1))
        w[np.argsort(scenario, kind="stable"), :-1] = np.concatenate(drawn)
        w[:, -1] = scenario
        return w

    def values(self, k: int) -> Array | None:
        labelled = []
        for number, source in enumerate(self.sources):
            rows = source.values(k)
            if rows is None:
                return None
            labelled.append(np.c_[rows, np.full(len(rows), number)])
        return np.concatenate(labelled)  # the scenarios share a file, so they have equally many
