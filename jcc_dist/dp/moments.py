"""The compiled parts of a backward evaluation that both operators share.

A *run* is consecutive bins of spent cost in which a state takes one action. They have the same
successors, so they are summed together.
"""

from jcc_dist.dp.operator import Moments
from jcc_dist.dp.vectors import fma, lanes_of, load, splat, store
from jcc_dist.jit import inlined
from jcc_dist.numeric import Array


@inlined
def run_end(actions: Array, first: int) -> int:
    """The first bin after `first` that takes another action."""
    end = first + 1
    while end < len(actions) and actions[end] == actions[first]:
        end += 1
    return end


@inlined
def expect_run(
    moments: Moments,
    source: Array,
    origin: int,
    offsets: Array,
    weights: Array,
    win: float,
    cost: float,
    shift: int,
    bins: tuple[int, int],
    row: Array,
) -> None:
    """Write the moments of a run of `bins` to `row`, and up to a vector of rubbish beyond them.

        row(bin) = win · reward(bin + shift) + Σ weight · source(origin + offset, bin + shift)

    Each set's costs then gain its mass times the action's `cost`, which rounds to `shift` steps.
    """
    first, end = bins
    channels = moments.channels
    lanes = lanes_of(row)
    shift = shift // moments.stride
    # The bins from here on would all read the last bin, so they are copies of the one before.
    distinct = max(first + 1, min(end, moments.last - shift + 1))
    begin = min(first + shift, moments.last) * channels
    pitch = source.shape[1]
    for column in range(0, (distinct - first) * channels, lanes):
        reward = load(moments.reward, begin + column)
        total = fma(win, reward, splat(0.0, reward))
        here = origin * pitch + begin + column
        for term in range(len(offsets)):
            total = fma(weights[term], load(source, here + offsets[term] * pitch), total)
        store(row, first * channels + column, total)
    for at in range(first * channels, distinct * channels, channels):
        add_costs(moments, cost, shift, row, at)
    for at in range(distinct * channels, end * channels):
        row[at] = row[at - channels]


@inlined
def add_costs(moments: Moments, cost: float, bins: int, row: Array, at: int) -> None:
    """Add a cost, which rounds to so many `bins`, to the channels of the bin that begins `at`."""
    for mass in range(at, at + moments.channels - 2, 3):
        row[mass + 1] += row[mass] * cost
        row[mass + 2] += row[mass] * bins * moments.step
    if moments.channels % 3:
        row[at + moments.channels - 1] += cost
