"""The rows of a file of measurements, and the pools and sequences that they make."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jcc_dist.errors import InputError
from jcc_dist.messages import counted, shown
from jcc_dist.numeric import Array

STEP = "step"
EPISODE = "episode"


@dataclass(frozen=True)
class Measurements:
    """Each array has one entry for each row of the file."""

    w: Array  # (rows, columns)
    names: list[str]  # the headings of those columns; empty if there are none
    rows: Array  # the numbers by which messages name them
    step: Array | None = None
    episode: Array | None = None  # labels: numbers if all are, and otherwise text

    def checked(self) -> "Measurements":
        """Return these rows, but refuse a step that is not whole or that an episode has twice."""
        if self.step is None:
            return self
        faulty = (self.step < 0) | (self.step % 1 != 0)
        if faulty.any():
            first = faulty.argmax()
            raise InputError(
                f"row {self.rows[first]}: step is {self.step[first]:g}. Count steps 0, 1, 2 and on."
            )
        if self.episode is not None:
            repeats = self.same_episode & (np.diff(self.step[self.order]) == 0)
            if repeats.any():
                first, second = self.order[repeats.argmax() :][:2]
                raise InputError(
                    f"rows {self.rows[first]} and {self.rows[second]} are both step "
                    f"{self.step[first]:g} of episode {self._label(first)}. Remove one, or give "
                    "each sequence an episode of its own."
                )
        return self

    @cached_property
    def sequence(self) -> Array:
        """Each row's sequence, numbered by the labels' size, or for text in the file's order."""
        if self.episode is None:
            return np.zeros(len(self.w), np.int64)
        _, first, number = np.unique(self.episode, return_index=True, return_inverse=True)
        return number if self.episode.dtype.kind == "f" else first.argsort().argsort()[number]

    @cached_property
    def order(self) -> Array:
        """The rows in the order of time: by episode and step, or else as the file has them."""
        if self.episode is None or self.step is None:
            return np.argsort(self.sequence, kind="stable")
        return np.lexsort((self.step, self.sequence))

    @property
    def same_episode(self) -> Array:
        """For each row in that order but the last, whether the next belongs to its episode."""
        return np.diff(self.sequence[self.order]) == 0

    def pools(self, horizon: int) -> list[Array]:
        """The rows of each step of the horizon, or one pool for all if the file has no steps."""
        if self.step is None:
            return [self.w]
        order = np.argsort(self.step, kind="stable")
        edges = np.searchsorted(self.step[order], np.arange(horizon + 1))
        if not np.diff(edges).all():
            missing = int(np.diff(edges).argmin())
            raise InputError(
                f"no row is for step {missing}. {_steps_needed(horizon)} Without a column `step`, "
                "every row serves every step."
            )
        return np.split(self.w[order], edges[1:])[:-1]

    def sequences(self, horizon: int) -> Array:
        """The first `horizon` steps of each episode, (sequences, horizon, columns)."""
        if self.episode is None:
            raise InputError(
                "it has no column `episode`, which says which rows make one sequence. Add one, "
                "with a header, as in episode,step,w."
            )
        sequence = self.sequence[self.order]
        firsts = np.searchsorted(sequence, np.arange(sequence[-1] + 1))
        step = np.arange(len(sequence)) - firsts[sequence]
        if self.step is not None:
            step = self.step[self.order].clip(max=horizon).astype(np.int64)
        kept = step < horizon
        w = np.full((len(firsts), horizon, self.w.shape[1]), np.nan)
        w[sequence[kept], step[kept]] = self.w[self.order[kept]]
        gaps = np.isnan(w[:, :, 0])
        if gaps.any():
            which, missing = np.argwhere(gaps)[0]
            raise InputError(
                f"episode {self._label(self.order[firsts[which]])} has no row for step {missing}, "
                f"and {counted(int(gaps.any(axis=1).sum()), 'episode')} of {len(w):,} in all "
                f"lack a step. {_steps_needed(horizon)} Fill the gaps, or remove those episodes."
            )
        return w

    def _label(self, row: int) -> str:
        assert self.episode is not None
        label = self.episode[row]
        return shown(str(label)) if isinstance(label, str) else f"{label:.15g}"


def _steps_needed(horizon: int) -> str:
    return f"Steps count from 0, and the horizon needs those up to {horizon - 1}."
