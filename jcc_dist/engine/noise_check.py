"""Checking that workers do not repeat each other's noise."""

from functools import partial

from jcc_dist.engine.base import Engine, retrying
from jcc_dist.engine.worker import Worker
from jcc_dist.errors import InputError
from jcc_dist.problem.continuous.independence import fingerprint
from jcc_dist.problem.continuous.problem import ContinuousProblem


def check_workers_draw_apart(engine: Engine, problem: ContinuousProblem) -> None:
    """Refuse a `noise` with a generator of its own that each worker gets a copy of.

    The workers would all simulate the same episodes, which the certificate would count as new.
    """
    if not engine.actors:
        return
    # A fingerprint draws with a fixed seed, so two differ only if the noise has its own generator.
    if fingerprint(problem) == fingerprint(problem):
        return
    work = partial(_fingerprint, problem)
    (drawn,) = retrying(lambda: engine.run([(work, range(engine.plan().workers))], lambda _: None))
    drawn.append(fingerprint(problem))
    if len(set(drawn)) < len(drawn):
        raise InputError(
            f"{type(problem.system).__name__}.noise draws from a generator of its own, and each "
            "worker's copy of it repeats the same draws, so episodes would not be independent. "
            "Draw from rng; SciPy's distributions take it as random_state=rng."
        )


def _fingerprint(problem: ContinuousProblem, worker: Worker, number: int) -> str:
    return fingerprint(problem)
