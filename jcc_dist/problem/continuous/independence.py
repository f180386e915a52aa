"""Checking that `noise` draws each row independently, and anew in each call.

A row is one step of one episode, and the simulator draws thousands in one call. A certificate
counts episodes as independent trials, so it would be false if rows shared anything.
"""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jcc_dist.errors import InputError
from jcc_dist.messages import listed
from jcc_dist.numeric import Array, digest
from jcc_dist.problem.continuous.disturbances.resampled import Resampled
from jcc_dist.problem.continuous.generators import Draw, RecordingGenerator
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.continuous.snapshots import changed_by
from jcc_dist.result_warnings import warn

CALLS = 512
ROWS = 128  # in each of those calls
LONG_CALL = 20_000  # rows, among which even rare events show
# Standard errors at which a test fails. Independent noise then fails one in about 1e7 times.
THRESHOLD = 7.5
MAX_SHARED = 64  # numbers in a shared draw: a larger one is a pool that rows choose from
MIN_SEED = 2**17  # a whole number as large as this seeds another generator, and is no coin

log = logging.getLogger(__name__)


class Fault(NamedTuple):
    """A way in which the rows of a `noise` are not independent."""

    message: str  # the rest of a sentence about `noise`, and how to fix it
    fair: bool  # whether one long call still shows the noise's distribution, as quantiles do


def with_independent_noise(
    problem: ContinuousProblem, on_grid: bool, steps: Sequence[int] = (0,)
) -> ContinuousProblem:
    """The problem, unless the rows of its `noise` depend on each other or on earlier calls.

    `on_grid` says that α is to hold on the grid alone, which needs no more than a fair sample.
    Simulation then draws its rows from such a sample. `steps` are those at which to test.
    """
    name = f"{type(problem.system).__name__}.noise"
    thorough_steps = {steps[0], steps[len(steps) // 2], steps[-1]}
    repeatable = True
    resampled = False
    for k in steps:
        at_step = problem.at(k)
        faults = _plain_faults(at_step, np.random.default_rng(0))
        if k in thorough_steps:
            calls = _draw_calls(at_step, range(CALLS))
            # In the other order, whatever one call leaves for the next gives another answer.
            repeats = np.array_equal(calls, _draw_calls(at_step, range(CALLS)[::-1])[::-1])
            repeatable &= repeats
            faults = _faults(at_step, calls, repeats)
        for fault in faults:
            if not (on_grid and fault.fair):
                raise InputError(f"{name}{f' at step {k}' if k else ''} {fault.message}")
            resampled = True
    if resampled:
        warn(
            log,
            "The rows of %s are not independent, so simulation draws them at random from those "
            "of one long call, and its figures hold for that sample.",
            name,
        )
    elif not repeatable:
        warn(
            log,
            "%s draws from another generator than rng, so its runs cannot be repeated or resumed "
            "exactly. Draw from rng; SciPy's distributions take it as random_state=rng.",
            name,
        )
    return replace(problem, disturbances=Resampled(problem.model_noise)) if resampled else problem


def fingerprint(problem: ContinuousProblem) -> str:
    """A digest of the next draws. It changes from call to call only if they bypass `rng`."""
    steps = range(problem.spec.horizon if problem.model_noise.timed else 1)
    rows = max(ROWS, LONG_CALL // len(steps))
    return digest([problem.at(k).noise(np.random.default_rng(0), rows) for k in steps])


def _draw_calls(problem: ContinuousProblem, seeds: range) -> Array:
    """(calls, rows, noise dimensions), with a generator of its own for each call."""
    draws = [problem.noise(np.random.default_rng(seed), ROWS).copy() for seed in seeds]
    if len({draw.shape for draw in draws}) > 1:
        raise InputError(
            f"{type(problem.system).__name__}.noise must return the same number of columns in "
            "every call."
        )
    return np.array(draws)


def _faults(problem: ContinuousProblem, calls: Array, repeatable: bool) -> Iterator[Fault]:
    """The faults of `noise`, the most definite first. `calls` are its draws."""
    rng = np.random.default_rng(0)
    if not repeatable:
        kept = changed_by(lambda: _draw_calls(problem, range(CALLS - 1)), problem.system, "noise")
        if kept:
            yield _keeps_state(f"keeps {listed(kept[:3], 'and')} from one call to the next")

    yield from _plain_faults(problem, rng)
    for scores in _rank_scores(calls, rng):
        yield from _dependence(scores, repeatable)


def _plain_faults(problem: ContinuousProblem, rng: np.random.Generator) -> Iterator[Fault]:
    """The faults that a few calls show, which are quick enough to look for at every step."""
    first = problem.noise(rng, LONG_CALL)
    saved = first.copy()
    others = [problem.noise(rng, LONG_CALL).copy() for _ in range(2)]
    if not np.array_equal(first, saved):
        yield Fault("overwrites the array that it returned before. Return a new one.", fair=False)
    repeated = np.all([(other == saved).all(axis=0) for other in others], axis=0)
    if (repeated & (saved != saved[0]).any(axis=0)).any():
        yield _OWN_SEED

    shared = _shared_draw(problem)
    if shared:
        yield _shares(f"calls rng.{shared} once for the whole batch", fair=False)


_OWN_SEED = Fault(
    "repeats its draws from call to call, as with a seed of its own, so an episode's steps would "
    "not be independent. Draw everything from rng; SciPy's distributions take it as "
    "random_state=rng.",
    fair=True,
)


def _shares(how: str, fair: bool) -> Fault:
    return Fault(
        f"{how}, so episodes would not be independent, and a certificate would be false. Each row "
        "is another episode: draw all that is random for each row by itself, as in "
        "rng.random(n) < 0.01.",
        fair,
    )


def _keeps_state(how: str) -> Fault:
    return Fault(
        f"{how}, but every call must be independent of the others: they come in any order, for "
        "other episodes, and on other machines. Make what the noise remembers an axis of the "
        "state. For noise that changes with time, define noise(rng, n, k).",
        fair=False,
    )


def _shared_draw(problem: ContinuousProblem) -> str | None:
    """A method of `rng` that `noise` calls in just the same way, however many rows it is to make.

    This finds a coin that is thrown once for the batch, however seldom it comes up.
    """
    counts = []
    seeds = set()
    for rows in (2, 7, 1009):
        rng = RecordingGenerator(np.random.PCG64(rows))
        problem.noise(rng, rows)
        small = [draw for draw in rng.draws if _is_few_numbers(draw)]
        counts.append(Counter((draw.method, draw.arguments) for draw in small))
        seeds |= {(draw.method, draw.arguments) for draw in small if _is_seed(draw)}
    for call, count in counts[0].items():
        if call not in seeds and all(other[call] == count for other in counts):
            return call[0]
    return None


def _is_few_numbers(draw: Draw) -> bool:
    is_numbers = isinstance(draw.result, int | float | np.generic | np.ndarray)
    return is_numbers and 0 < np.size(draw.result) <= MAX_SHARED


def _is_seed(draw: Draw) -> bool:
    return draw.method == "integers" and bool(np.max(draw.result) >= MIN_SEED)


def _rank_scores(calls: Array, rng: np.random.Generator) -> Iterator[Array]:
    """For each noise dimension, two (calls, rows) tables: of how high and how extreme a draw is.

    Both are ranks, with mean 0 and variance 1. Ties are broken at random, so for independent
    draws the tables are random permutations, whatever the noise's distribution.
    """
    shuffled = rng.permutation(CALLS * ROWS)
    for values in calls.reshape(CALLS * ROWS, -1).T:
        height = np.empty(len(values))
        height[shuffled[np.argsort(values[shuffled])]] = np.linspace(-1, 1, len(values))
        for score in (height, 2 * np.abs(height) - 1):
            yield np.sqrt(3) * score.reshape(CALLS, ROWS)


def _dependence(scores: Array, repeatable: bool) -> Iterator[Fault]:
    """The tests that a table of rank scores fails."""
    if _excess_spread(scores.mean(axis=0), CALLS) > THRESHOLD:
        yield _OWN_SEED
    by_call = _excess_spread(scores.mean(axis=1), ROWS)
    if by_call > THRESHOLD:
        yield _shares("gives all rows of a call something in common", fair=False)
    if by_call < -THRESHOLD:
        yield _shares("balances the rows of a call against each other", fair=True)

    # The correlation at every lag in calls and in rows, in standard errors.
    correlation = np.fft.irfft2(np.abs(np.fft.rfft2(scores)) ** 2) / np.sqrt(scores.size)
    correlation[0, 0] = 0
    # Half-way round, a circular correlation counts each pair twice.
    correlation[:: CALLS // 2, :: ROWS // 2] /= np.sqrt(2)
    if np.abs(correlation[0]).max() > THRESHOLD:
        yield _shares("draws rows that are correlated with each other", fair=True)
    if np.abs(correlation[1:]).max() > THRESHOLD:
        remembers = _keeps_state("gives draws that are correlated with those of earlier calls")
        yield _OWN_SEED if repeatable else remembers


def _excess_spread(means: Array, count: int) -> float:
    """By how many standard errors means of `count` scores vary more than by chance.

    Their scaled sum of squares is chi-squared, whose cube root is nearly normal (Wilson and
    Hilferty).
    """
    variance = 2 / (9 * (len(means) - 1))
    ratio = count * np.sum(means**2) / (len(means) - 1)
    return float((np.cbrt(ratio) - (1 - variance)) / np.sqrt(variance))
