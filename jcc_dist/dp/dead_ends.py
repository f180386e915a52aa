"""Whether an episode can get *stuck*: reach a state in which every action is forbidden."""

import numpy as np

from jcc_dist.dp.backward import backward, first_alike
from jcc_dist.dp.exchange import Exchange
from jcc_dist.dp.following import Following
from jcc_dist.dp.one_column import maximise_one_column
from jcc_dist.dp.presolve import Presolve
from jcc_dist.numeric import Array
from jcc_dist.threads import Threads

# The value of a state that can get stuck. It outweighs any cost, even at a probability of 1e-100.
STUCK = 1e200


def steps_to_stuck(presolved: Presolve, below: int, exchange: Exchange, threads: Threads) -> int:
    """The fewest steps from this tile's starts to a stuck state whose number is less than `below`.

    It is the horizon if there is no way, or only one that arrives when no action is left to take.
    """
    model = presolved.model
    tile = presolved.tile
    following = Following(model.space, range(1), float)

    def step(k: int, ahead: Array) -> Array:
        """Mark the states from which some action may lead to a marked one."""
        following.pieces = exchange.trade(ahead)
        operator = presolved.operator(k)
        value, _ = maximise_one_column(
            model, operator, following, ahead, reward=0.0, threads=threads
        )
        return STUCK * (value > STUCK**0.5)

    marked = np.zeros((len(tile.goal), 1))
    numbers = model.space.states_of(tile.rows)[tile.stuck]
    marked[tile.stuck[numbers < below]] = STUCK
    starts = model.space.places(model.start.states, tile.rows)
    starts = starts[starts >= 0]

    last = model.horizon - 1  # the last step at which an action is needed
    fewest = 0 if marked[starts].any() else model.horizon
    # The pass goes on after a find, because other tiles still trade with this one.
    for steps, value in backward(step, marked, last, exchange, alike=first_alike(tile.schedule)):
        if value[starts].any():
            fewest = min(fewest, last - steps[-1])
    return fewest
