"""Tests of what measurements must be for a certificate: independent, and new to the solver.

Correlations are those of ranks, so that no distribution is assumed and no outlier decides.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri, pdtrc

from jcc_dist.numeric import Array, as_keys
from jcc_dist.problem.continuous.measurements.table import Measurements

FALSE_ALARM = 1e-3  # the chance that independent data fails each kind of test
NOTABLE = 0.1  # a smaller correlation from step to step changes little, however certain it is
MAX_LAG = 7  # sequences that are further apart are not compared; daily ones then span a week
MIN_PAIRS = 10  # of values: with fewer, no correlation is tested
COINCIDENCE = 1e-6  # equal sequences are copies if chance would give them less often than this


def step_correlation(data: Measurements) -> float | None:
    """The strongest correlation of an entry of w with its next value, if it is clear and notable.

    What the file's steps explain, such as a daily pattern, is taken out first.
    """
    order = data.order
    follows = data.same_episode
    groups = np.zeros(len(order))
    if data.step is not None:
        groups = data.step[order]
        follows = follows & (np.diff(groups) == 1)
    pairs = []
    for column in data.w[order].T:
        changes = np.diff(column)[follows]
        is_sorted = data.episode is None and ((changes >= 0).all() or (changes <= 0).all())
        if not is_sorted:  # a sorted column says nothing of time
            scores = _ranks(column, groups)
            pairs.append((scores[:-1][follows], scores[1:][follows]))
    strongest = _clear_correlation(pairs)
    return strongest if strongest and abs(strongest) >= NOTABLE else None


def doubts_of(
    sequences: Array, replayed: Measurements, solved: Measurements | None
) -> Iterator[str]:
    """A sentence for each sign that the `sequences` of the file `replayed` are not independent."""
    totals = sequences.sum(axis=1).T
    lags = range(1, min(MAX_LAG, len(sequences) // MIN_PAIRS) + 1)
    correlation = _clear_correlation([(each[:-lag], each[lag:]) for each in totals for lag in lags])
    if correlation:
        yield f"The totals of nearby sequences have a correlation of {correlation:.2f}."

    varied = sequences[_is_varied(sequences)]
    keys = as_keys(varied.reshape(-1, sequences[0].size))
    rows = sequences.reshape(-1, sequences.shape[2])
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    repeated = varied[first[counts > 1]]
    if (_chance_of(repeated, rows, own=2) * len(sequences) ** 2 < COINCIDENCE).any():
        yield "Some sequences are copies of others."

    correlation = _correlation_between(replayed, solved) if solved else None
    if correlation:
        yield (
            "The totals of the sequences, and of the nearest that were solved on, have a "
            f"correlation of {correlation:.2f}."
        )


def count_solved_on(sequences: Array, solved: Measurements) -> int:
    """How many of the sequences are among the solver's rows, beyond what chance explains."""
    count, horizon, columns = sequences.shape
    rows = solved.w[solved.order]
    if np.array_equal(sequences.reshape(-1, columns), rows[_within(solved, horizon)]):
        return count
    # Each distinct row gets a number.
    keys = as_keys(np.r_[rows, sequences.reshape(-1, columns)])
    _, numbers = np.unique(keys, return_inverse=True)
    known = numbers[: len(rows)]
    wanted = numbers[len(rows) :].reshape(count, horizon)
    times = np.bincount(known, minlength=numbers.max() + 1)[wanted]
    present = np.flatnonzero(times.all(axis=1))

    # A value that occurs just once would be among the other rows about as often as any recurs.
    recurring = [float(np.mean(np.bincount(each)[each] > 1)) for each in (known, wanted.ravel())]
    by_chance = max(*recurring, 1 / len(rows))
    copied = np.where(times[present] > 1, 1.0, by_chance).prod(axis=1) * count < COINCIDENCE
    # One short sequence may match by chance, but not many.
    unique = (times[present] == 1).all(axis=1)
    if unique.any() and pdtrc(unique.sum() - 1, count * by_chance**horizon) < COINCIDENCE**2:
        copied |= unique
    # Among many rows, every value may occur by chance. A whole sequence in its order does not.
    unlikely = _chance_of(sequences[present], rows, own=1) * len(rows) * count < COINCIDENCE
    in_order = np.isin(wanted[present] @ _hash_weights(horizon), _window_hashes(known, horizon))
    return int((copied | (unlikely & in_order & _is_varied(sequences[present]))).sum())


def _within(data: Measurements, horizon: int) -> Array | slice:
    """Of the rows in the order of time, those whose step is within the horizon."""
    return slice(None) if data.step is None else data.step[data.order] < horizon


def _hash_weights(horizon: int) -> Array:
    """Random weights, with which a sum that overflows tells sequences of whole numbers apart."""
    return np.random.default_rng(0).integers(2**62, size=horizon)


def _window_hashes(numbers: Array, horizon: int) -> Array:
    if len(numbers) < horizon:
        return np.zeros(0, np.int64)
    return np.correlate(numbers, _hash_weights(horizon))


def _is_varied(sequences: Array) -> Array:
    """Whether most rows of each sequence differ. One that stays on few levels can well recur."""
    horizon = sequences.shape[1]
    rows = np.sort(as_keys(sequences.reshape(-1, sequences.shape[2])).reshape(-1, horizon), axis=1)
    return 2 * (1 + (rows[:, 1:] != rows[:, :-1]).sum(axis=1)) > horizon


def _chance_of(sequences: Array, rows: Array, own: int) -> Array:
    """The chance of drawing each sequence from these rows, which hold it `own` times themselves."""
    keys, counts = np.unique(as_keys(rows), return_counts=True)
    wanted = as_keys(sequences.reshape(-1, rows.shape[1])).reshape(sequences.shape[:2])
    others = counts[np.searchsorted(keys, wanted)] - own
    unseen = max(counts[counts > own].sum(), 1) / len(rows)  # small if values seldom recur
    return ((others + unseen) / len(rows)).prod(axis=1)


def _correlation_between(replayed: Measurements, solved: Measurements) -> float | None:
    """The correlation of each replayed sequence's mean with that of the solved one before it.

    It needs episodes that are numbered in one series, as when alternate days are held out.
    """
    if replayed.episode is None or solved.episode is None:
        return None
    if not replayed.episode.dtype.kind == solved.episode.dtype.kind == "f":
        return None
    before = np.searchsorted(np.unique(solved.episode), np.unique(replayed.episode), "right") - 1
    before, own = np.unique(before, return_index=True)
    own = own[before >= 0]
    before = before[before >= 0]
    pairs = zip(_means(replayed), _means(solved), strict=True)
    return _clear_correlation([(ours[own], theirs[before]) for ours, theirs in pairs])


def _means(data: Measurements) -> list[Array]:
    """For each entry of w, its mean in each sequence."""
    return [np.bincount(data.sequence, each) / np.bincount(data.sequence) for each in data.w.T]


def _clear_correlation(pairs: list[tuple[Array, Array]]) -> float | None:
    """The strongest of these pairs' correlations that chance does not explain, or None."""
    threshold = -ndtri(FALSE_ALARM / (2 * max(1, len(pairs))))
    clear = []
    for pair in pairs:
        if len(pair[0]) < MIN_PAIRS:
            continue
        first, second = (_ranks(each, np.zeros(len(each))) for each in pair)
        size = math.sqrt((first**2).sum() * (second**2).sum())
        correlation = float((first * second).sum() / size) if size else 0.0
        if abs(correlation) * math.sqrt(len(first) - 1) > threshold:
            clear.append(correlation)
    return max(clear, key=abs, default=None)


def _ranks(values: Array, groups: Array) -> Array:
    """Each value's rank within its group, from −½ to ½. Equal values share their mean rank."""
    order = np.lexsort((values, groups))
    new_group = np.r_[True, np.diff(groups[order]) != 0]
    new_value = new_group | np.r_[True, np.diff(values[order]) != 0]

    def middle_and_size(begins: Array) -> tuple[Array, Array]:
        firsts = np.flatnonzero(begins)
        sizes = np.diff(firsts, append=len(order))
        return (firsts + sizes / 2).repeat(sizes), sizes.repeat(sizes)

    centre, size = middle_and_size(new_group)
    ranks = np.empty(len(order))
    ranks[order] = (middle_and_size(new_value)[0] - centre) / size
    return ranks
