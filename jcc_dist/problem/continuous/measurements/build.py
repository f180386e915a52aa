"""Giving a problem the measurements that its job names, once they are known to fit its system."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jcc_dist.errors import InputError
from jcc_dist.job.job import Job, alpha_of, locate
from jcc_dist.messages import counted, listed, naming_source
from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.builtin import Linear
from jcc_dist.problem.continuous.disturbances.measured import Measured
from jcc_dist.problem.continuous.measurements import dependence
from jcc_dist.problem.continuous.measurements.files import read_measurements
from jcc_dist.problem.continuous.measurements.table import Measurements
from jcc_dist.problem.continuous.measurements.tails import with_tails
from jcc_dist.problem.continuous.probe import trial_moves
from jcc_dist.problem.continuous.problem import ContinuousProblem, Replay
from jcc_dist.result_warnings import warn

MIN_TAIL_ROWS = 5  # with fewer in the share 1 − α of a pool, it says little of that tail
_ONLY_W = "Give a column for each entry of w, in order, and no others but `step` and `episode`."

log = logging.getLogger(__name__)


def with_measurements(job: Job, problems: Sequence[ContinuousProblem]) -> list[ContinuousProblem]:
    """The problem of each scenario, with the job's disturbances and its sequences to replay."""
    horizon = job.problem.horizon
    problems = list(problems)
    solved = None
    if job.system.disturbances is not None:
        path = locate(job, job.system.disturbances)
        with naming_source(path):
            solved = read_measurements(path)
            pools = solved.pools(horizon)
            rows = min(map(len, pools))
            if job.simulation.replay is not None:  # no certificate then rests on the model
                pools = list(map(with_tails, pools))
            _check_width(solved, _stated_width(problems[0]))
            problems = [
                replace(each, measured=Measured([_as_noise(each, pool) for pool in pools]))
                for each in problems
            ]
            if _stated_width(problems[0]) is None:
                _check_columns_are_read(problems[0], solved)
        _warn_of_disturbances(job, path.name, solved, rows)

    if job.simulation.replay is not None:
        path = locate(job, job.simulation.replay)
        with naming_source(path):
            replayed = read_measurements(path)
            sequences = replayed.sequences(horizon)
            _check_width(replayed, solved.w.shape[1] if solved else _stated_width(problems[0]))
            _check_order(replayed, solved)
        doubts = tuple(dependence.doubts_of(sequences, replayed, solved))
        solved_on = dependence.count_solved_on(sequences, solved) if solved else 0
        problems = [
            replace(each, replay=Replay(_as_noise(each, sequences), doubts, solved_on))
            for each in problems
        ]
        if doubts:
            warn(
                log,
                "The sequences in %s are not independent. %s Any bound from them is conditional: "
                "it may be wrong more often than its confidence says. Space them further apart.",
                path.name,
                " ".join(doubts),
            )
    return problems


def count_used(original: Job, changed: Job) -> int:
    """How many of the changed job's sequences the original was solved or certified on."""
    assert changed.simulation.replay is not None
    replayed = read_measurements(locate(changed, changed.simulation.replay))
    sequences = replayed.sequences(changed.problem.horizon)
    names = filter(None, [original.system.disturbances, original.simulation.replay])
    files = [read_measurements(locate(original, name)) for name in names]
    alike = [each for each in files if each.w.shape[1] == replayed.w.shape[1]]
    return sum(dependence.count_solved_on(sequences, each) for each in alike)


def _as_noise(problem: ContinuousProblem, w: Array) -> Array:
    """Measured values as `step` takes them. The linear model's takes G w."""
    return w @ problem.system.noise_gain.T if isinstance(problem.system, Linear) else w


def _stated_width(problem: ContinuousProblem) -> int | None:
    """The number of entries of w, if the system has a noise of its own to tell it."""
    if isinstance(problem.system, Linear):
        return int(problem.system.noise_gain.shape[1])
    if problem.system.covariance is None and not problem.defines("noise"):
        return None
    return int(problem.stated_noise.draw(np.random.default_rng(0), 2, 0).shape[1])


def _columns(data: Measurements) -> str:
    """The start of a sentence that says which columns were taken for w."""
    names = f" ({', '.join(data.names)})" if data.names else ""
    return f"it has {counted(data.w.shape[1], 'column')} of w{names}"


def _check_width(data: Measurements, width: int | None) -> None:
    if width not in (None, data.w.shape[1]):
        raise InputError(f"{_columns(data)}, but the system's w has {width}. {_ONLY_W}")


def _check_order(replayed: Measurements, solved: Measurements | None) -> None:
    if solved and replayed.names != solved.names and sorted(replayed.names) == sorted(solved.names):
        raise InputError(
            f"its columns are {listed(replayed.names, 'and')}, but those of system.disturbances "
            f"are {listed(solved.names, 'and')}. Put them in one order."
        )


def _check_columns_are_read(problem: ContinuousProblem, data: Measurements) -> None:
    """Find the width of w by trial. NumPy would let a wrong one pass, and give wrong moves."""
    spread = np.ptp(data.w[:, -1]) or 1.0
    try:
        for at_step, (x, u, w, to) in trial_moves(problem):
            if w.shape[1] == 1 < x.shape[1] and _reads_a_column_for_each_axis(at_step, x, u, w, to):
                raise InputError(
                    f"The system adds it to all {x.shape[1]} axes; to mean that, write w[:, :1]."
                )
            changed = np.c_[w[:, :-1], w[:, -1] + spread * np.linspace(-1, 1, len(w))]
            if w.shape[1] == 1 or _moves_differ(at_step, x, u, changed, to):
                return
    except InputError as error:
        raise InputError(f"{_columns(data)}. {error} {_ONLY_W}") from error.__cause__
    if data.w.shape[1] > 1:
        raise InputError(f"{_columns(data)}, but the system never reads the last. {_ONLY_W}")


def _reads_a_column_for_each_axis(
    problem: ContinuousProblem, x: Array, u: Array, w: Array, to: Array
) -> bool:
    """Whether the moves to `to` change when the single column of w is widened to all axes."""
    wider = np.c_[w, np.tile(w[::-1], x.shape[1] - 1)]
    try:
        return not np.array_equal(problem.step(x, u, wider), to)
    except InputError:
        return False


def _moves_differ(problem: ContinuousProblem, x: Array, u: Array, w: Array, to: Array) -> bool:
    try:
        return not np.array_equal(problem.step(x, u, w), to)
    except InputError:  # it has read a value for which it is not made
        return True


def _warn_of_disturbances(job: Job, name: str, data: Measurements, rows: int) -> None:
    """Warn if draws from these measurements, at least so many `rows` a step, may mislead."""
    correlation = dependence.step_correlation(data)
    if correlation:
        advice = "Certify on measured sequences with simulation.replay, and make the error a state."
        if job.simulation.replay is not None:
            advice = (
                "The replay allows for that, but a policy with the error as a state may do better."
            )
        warn(
            log,
            "In %s, one step's value has a correlation of %.2f with the next, but the model draws "
            "them independently, so it may be far safer than the real system. %s",
            name,
            correlation,
            advice,
        )
    alpha = alpha_of(job)
    if not alpha or alpha == 1 or job.simulation.replay is not None:
        return
    if rows * (1 - alpha) < MIN_TAIL_ROWS * (1 - 1e-9):
        warn(
            log,
            "%s has only %s for a step, which are too few to show how often α = %g is missed: "
            "the model never meets a worse value than these. Give at least %s.",
            name,
            counted(rows, "row"),
            alpha,
            f"{round(MIN_TAIL_ROWS / (1 - alpha)):,}",
        )
