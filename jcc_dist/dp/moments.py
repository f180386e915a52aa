"""The compiled parts of a policy's evaluation that both operators share."""

from jcc_dist.dp.operator import Moments
from jcc_dist.dp.vectors import fma, lanes_of, load, splat, store
from jcc_dist.jit import inlined
from jcc_dist.numeric import Array


@inlined
def run_end(actions: Array, first: int) -> int:
    """The next bin that takes another action."""
    end = first + 1
    while end < len(actions) and actions[end] == actions[first]:
        end += 1
    return end


@inlined
def expect_run(
    m: Moments,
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
    """Write the moments of a run of bins that take one action, and up to a vector beyond."""
    (first, end), channels, lanes, shift = bins, m.channels, lanes_of(row), shift // m.stride
    distinct = max(first + 1, min(end, m.last - shift + 1))  # the others read the last bin too
    begin, pitch = min(first + shift, m.last) * channels, source.shape[1]
    for column in range(0, (distinct - first) * channels, lanes):
        v = load(m.reward, begin + column)
        total, here = fma(win, v, splat(0.0, v)), origin * pitch + begin + column
        for term in range(len(offsets)):
            total = fma(weights[term], load(source, here + offsets[term] * pitch), total)
        store(row, first * channels + column, total)
    for at in range(first * channels, distinct * channels, channels):
        for mass in range(at, at + channels - 2, 3):
            row[mass + 1] += row[mass] * cost
            row[mass + 2] += row[mass] * shift * m.step
        if channels % 3:
            row[at + channels - 1] += cost
    for at in range(distinct * channels, end * channels):
        row[at] = row[at - channels]
