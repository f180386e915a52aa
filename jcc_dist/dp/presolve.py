"""What a model allows whatever λ is: the safest policy, and the least cost of the goal."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from jcc_dist.abstraction.model import Choices, Kernel, Model
from jcc_dist.dp.quads import Quads, pack
from jcc_dist.dp.screen import no_screen
from jcc_dist.dp.stage import ROW_BLOCK, Floor, Stage, update
from jcc_dist.dp.sweep import Sweep
from jcc_dist.dp.vectors import blocks
from jcc_dist.jit import compiled
from jcc_dist.numeric import Array, frozen
from jcc_dist.threads import Threads

NEVER = 2**30
# The safest policy is the classic one for a λ this many times any episode's cost. It gives up
# at most 1.5e-11 of probability, and float64 still tells costs apart to five digits.
SAFETY_FIRST = 2.0**36


@dataclass(frozen=True)
class Presolve:
    """All that a slab needs. The arrays are (steps, states)."""

    model: Model
    quads: Quads
    safety: Array  # the highest probability of meeting the goal
    safest: Array  # the action that attains it
    least: Array  # no episode from there meets the goal in fewer cost steps

    def floor(self, sweep: Sweep, k: int, base: int = 0) -> Floor:
        """Step k's answers where no episode can be accepted, with columns counted from `base`."""
        model, choices = self.model, self.model.choices[k]
        if not sweep.stride:
            unbounded = np.full(model.states, -np.inf)
            return Floor(np.zeros(model.states, np.int64), unbounded, frozen(self.safest[k]))
        action = self.safest[k]
        if not sweep.bonus:
            action = np.full(model.states, -1, np.int32)
            action[np.diff(choices.first) > 0] = choices.action[choices.rank == 0]
        least = np.where(self.least[k] < NEVER, self.least[k] * model.cost_step, np.inf)
        until = np.searchsorted(sweep.axis, least, side="right") - base
        return Floor(until, (sweep.bonus * self.safety[k]).astype(sweep.dtype), frozen(action))

    def work(self, sweep: Sweep, beyond: int = 0) -> Array:
        """Each column's multiply-adds over all steps, where it is so far `beyond` the floor."""
        total = np.zeros(sweep.width + 1)
        for k, lowest in enumerate(sweep.lowest(self.model)[:-1]):
            first = (self.floor(sweep, k).until + beyond).clip(lowest, sweep.width)
            total += np.bincount(first, self.model.entries, len(total))
        return np.cumsum(total)[:-1]


def presolve(model: Model, threads: Threads) -> Presolve:
    quads, shape = pack(model), (model.horizon, model.states)
    safety, safest = np.empty(shape, model.kernel.weight.dtype), np.full(shape, -1, np.int32)
    least = np.empty(shape, np.int32)
    found = Presolve(model, quads, safety, safest, least)

    lam = SAFETY_FIRST * model.largest_cost
    sweep = Sweep.classic(np.array([lam]), 0.0)
    value, following = sweep.final(model.goal, model.terminal, 0, 1), blocks(1, model.states, float)
    reward, screen = np.full(following.shape[2], lam), no_screen(following)
    policy = np.zeros((model.states, 1), model.policy_dtype)  # as a slab's, to compile once
    steps = np.floor(model.terminal / model.cost_step).clip(0, NEVER - 1)
    ahead = np.where(model.goal > 0, steps, NEVER).astype(np.int32)
    for k in reversed(range(model.horizon)):
        choices, following[0, :, :1] = model.choices[k], value
        inputs = quads, choices, found.floor(sweep, k), False, reward, following, screen
        stage = Stage(*inputs, low=0, high=1, value=value, policy=policy, first=0)
        threads.share(partial(update, stage), len(quads.states), ROW_BLOCK)
        safety[k], safest[k] = (value[:, 0] / lam).clip(0, 1), policy[:, 0]
        least[k] = ahead
        threads.share(partial(_least, model.kernel, choices, ahead, least[k]), model.states, 256)
        ahead = least[k]
    safest[:, model.idle] = -1
    return found


@compiled
def _least(
    stencils: Kernel, choices: Choices, ahead: Array, least: Array, start: int, stop: int
) -> None:
    for s in range(start, stop):
        best = NEVER
        for pair in range(choices.first[s], choices.first[s + 1]):
            if choices.shift[pair] < best:
                stencil, rest = choices.stencil[pair], np.int32(0)
                if stencils.win[stencil] == 0:
                    rest = np.int32(NEVER)
                    offsets = stencils.offset[stencils.first[stencil] : stencils.first[stencil + 1]]
                    for i in range(len(offsets)):
                        rest = min(rest, ahead[np.uint64(s + offsets[i])])
                best = min(best, choices.shift[pair] + np.int64(rest))
            least[s] = best
