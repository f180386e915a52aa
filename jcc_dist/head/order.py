"""Which waiting jobs may start now: first come, first served, with backfilling.

A job may pass earlier ones if it delays none of them. That is so if its time limit ends it before
they could start, or if it takes only cores that they will not need.
"""

import bisect
import math
from collections.abc import Sequence
from typing import NamedTuple

LOOK_AHEAD = 100  # waiting jobs that are considered, as by default in Slurm
_INSTANT = 1e-3  # seconds for which a job is booked that may end at any moment


class Claim(NamedTuple):
    """What a job needs, or holds."""

    id: str
    cores: int
    seconds: float | None  # until its time limit, or None if it has none


def to_start(
    waiting: Sequence[Claim], running: Sequence[Claim], cores: int, drivers: int
) -> list[str]:
    """The ids of the jobs to start. `waiting` is in order, and at most `drivers` jobs run at once.

    A job with no time limit may end at any moment, or never. So the earliest start of a waiting
    job is reckoned as if it ended now, and a job that would pass as if it never did.
    """
    calendar = _Calendar(cores)
    endless = 0  # the cores of jobs with no time limit

    def hold(job: Claim) -> None:
        nonlocal endless
        if job.seconds is None:
            endless += job.cores
        else:
            calendar.book(0, max(job.seconds, _INSTANT), job.cores)

    for job in running:
        hold(job)
    starting: list[str] = []
    for job in waiting[:LOOK_AHEAD]:
        if len(running) + len(starting) >= drivers or not calendar.fits(0, _INSTANT, endless + 1):
            break
        job = job._replace(cores=min(job.cores, cores))
        if calendar.fits(0, job.seconds or math.inf, endless + job.cores):
            starting.append(job.id)
            hold(job)
        else:
            start = calendar.earliest(job.seconds or math.inf, job.cores)
            calendar.book(start, job.seconds or _INSTANT, job.cores)
    return starting


class _Calendar:
    """The free cores over time, in seconds from now: `_free[i]` from `_times[i]` to the next."""

    def __init__(self, cores: int) -> None:
        self._times = [0.0]
        self._free = [cores]

    def fits(self, start: float, seconds: float, cores: int) -> bool:
        first = bisect.bisect_right(self._times, start) - 1
        last = bisect.bisect_left(self._times, start + seconds)
        return min(self._free[first:last]) >= cores

    def earliest(self, seconds: float, cores: int) -> float:
        return next(start for start in self._times if self.fits(start, seconds, cores))

    def book(self, start: float, seconds: float, cores: int) -> None:
        first = self._split_at(start)
        for i in range(first, self._split_at(start + seconds)):
            self._free[i] -= cores

    def _split_at(self, time: float) -> int:
        i = bisect.bisect_left(self._times, time)
        if self._times[i : i + 1] != [time]:
            self._times.insert(i, time)
            self._free.insert(i, self._free[i - 1])
        return i
