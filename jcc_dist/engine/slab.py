"""One slab of one sweep: a range of columns, for all states, carried from the last step to 0."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from jcc_dist.dp.presolve import Presolve
from jcc_dist.dp.screen import make_screen, no_screen
from jcc_dist.dp.stage import ROW_BLOCK, Stage, update
from jcc_dist.dp.sweep import Sweep
from jcc_dist.dp.vectors import blocks, put
from jcc_dist.numeric import Array, frozen
from jcc_dist.threads import Threads

FEWEST_ACTIONS = 3  # in the mean state, for a screen to pay
MOST_COLUMNS = 4032  # for one call of the update, which holds a row block of them


@dataclass(frozen=True)
class Cuts:
    """Where a sweep's slabs meet, and so who needs which columns from whom."""

    edges: tuple[int, ...]
    chunk: int  # the width of the stored chunks, at whose borders the edges lie
    lowest: Array  # see Sweep
    halos: Array

    @property
    def slabs(self) -> int:
        return len(self.edges) - 1

    def own(self, slab: int, k: int) -> range:
        """The columns that a slab computes at step k."""
        return range(max(self.edges[slab], self.lowest[k]), self.edges[slab + 1])

    def halo(self, slab: int, k: int) -> dict[int, range]:
        """The columns of step k + 1 that a slab needs for step k, by the slab that has them."""
        own = self.own(slab, k)
        low = max(own.start - self.halos[k], 0) if own else own.stop
        parts = {i: self.own(i, k + 1) for i in range(slab)}
        return {
            i: wanted
            for i, has in parts.items()
            if (wanted := range(max(low, has.start), has.stop))
        }

    def readers(self, slab: int, k: int) -> int:
        """How many slabs need some of this one's values of step k."""
        return sum(slab in self.halo(i, k - 1) for i in range(slab + 1, self.slabs)) if k else 0


def sweep_slab(
    presolved: Presolve,
    sweep: Sweep,
    cuts: Cuts,
    slab: int,
    threads: Threads,
    fetch: Callable[[int, int, range], Array],
    resume: tuple[int, Callable[[int, int], Array]] | None = None,
) -> Iterator[tuple[int, Array, Array]]:
    """Yield (k, value, policy), both (states, the slab's columns), for each step downward.

    `fetch(slab, k, columns)` gives a neighbour's values. `resume` is a finished step, and a
    function that gives its values for a range of columns.
    """
    model, (low, high) = presolved.model, cuts.edges[slab : slab + 2]
    final = partial(sweep.final, model.goal, model.terminal)
    done, stored = resume or (model.horizon, final)
    base = max(0, low - int(cuts.halos.max()))
    following = blocks(high - base, model.states, sweep.dtype)
    reward = np.zeros(following.shape[0] * following.shape[2], sweep.dtype)
    reward[: high - base] = sweep.final(np.ones(1), np.zeros(1), base, high)[0]
    ended = sweep.final(model.goal[model.idle], model.terminal[model.idle], low, high)
    kind, acting = model.policy_dtype, model.states - len(model.idle)
    screened = sweep.stride and len(model.choices[0].action) >= FEWEST_ACTIONS * acting

    if (start := max(base, cuts.lowest[done])) < high:
        put(following, start - base, stored(start, high))
    for k in reversed(range(done)):
        if k + 1 < done:
            for neighbour, columns in cuts.halo(slab, k).items():
                put(following, columns.start - base, fetch(neighbour, k + 1, columns))
        own, floor, choices = cuts.own(slab, k), presolved.floor(sweep, k, base), model.choices[k]
        if sweep.stride > 1:
            choices = choices._replace(shift=frozen(choices.shift // np.int32(sweep.stride)))
        value = np.empty((model.states, high - low), sweep.dtype)
        policy = np.empty(value.shape, kind)
        value[:, : own.start - low], policy[:, : own.start - low] = np.nan, floor.action[:, None]
        value[model.idle], policy[model.idle] = ended, np.iinfo(kind).max
        screen = no_screen(following)
        if own and screened:
            valid = range(max(own.start - cuts.halos[k] - base, 0), high - base)
            screen = make_screen(following, reward, valid, model.horizon - k, sweep.bonus)
        for first in own[::MOST_COLUMNS]:
            span = first - base, min(first + MOST_COLUMNS, high) - base
            inputs = presolved.quads, choices, floor, sweep.stride > 0, reward, following, screen
            stage = Stage(*inputs, *span, value, policy, low - base)
            threads.share(partial(update, stage), len(presolved.quads.states), ROW_BLOCK)
        yield k, value, policy
        if k and own:
            put(following, own.start - base, value[:, own.start - low :])
