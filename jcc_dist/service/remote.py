"""The jobs and runs of a cluster. The commands and the public `Client` both work through this."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from jcc_dist.errors import InputError
from jcc_dist.runs.names import LOG
from jcc_dist.service import protocol
from jcc_dist.service.head import Head, polling, with_retries
from jcc_dist.service.status import JobStatus

if TYPE_CHECKING:
    from jcc_dist.job.variants import Variant
    from jcc_dist.service.batch import Terms

_MAX_CANDIDATES = 5  # that the error for an ambiguous part of an id names


class Remote:
    """The cluster at an address. Methods take whole ids, which `find` gets from what users type."""

    def __init__(self, address: str | None) -> None:
        self.head = Head(address)

    def submit(self, jobs: Sequence["Variant"], terms: "Terms", as_study: bool) -> list[JobStatus]:
        """Send the jobs, and wait until the head has checked and queued them all."""
        from jcc_dist.service.batch import pack

        batch, blobs = pack(jobs, terms, as_study)
        self.head.api.warn_of_other_ray()
        self.head.errand("submit", blobs, batch=asdict(batch))
        return self.statuses_of([order.id for order in batch.orders])

    def statuses(self) -> list[JobStatus]:
        """The status of every job and study, oldest first."""
        active = {job["id"]: job for job in self.head.listing(protocol.ACTIVE)}
        statuses = []
        for job in self.head.listing(protocol.JOBS):
            live = active.get(job["id"], job)
            statuses.append(JobStatus(**live if live["status"] == job["status"] else job))
        return statuses

    def statuses_of(self, ids: Sequence[str]) -> list[JobStatus]:
        """The statuses of these jobs. The long list of all is read only if one has ended."""
        known = {job["id"]: JobStatus(**job) for job in self.head.listing(protocol.ACTIVE)}
        if not known.keys() >= set(ids):
            known = {job.id: job for job in self.statuses()}
        for job_id in ids:
            if job_id not in known:
                raise self._unknown(job_id)
        return [known[job_id] for job_id in ids]

    def runs(self) -> list[dict[str, Any]]:
        """The rows of `jcc runs` on the head, each with its `id`."""
        return self.head.listing(protocol.RUNS)

    def places(self, with_runs: bool) -> dict[str, str]:
        """Where each job's result is, by id. `with_runs` adds the runs that were not submitted."""
        places = {job["id"]: job["run"] for job in self.head.listing(protocol.JOBS)}
        if with_runs:
            places |= {row["id"]: row["run"] for row in self.runs() if row["id"]}
        return places

    def find(self, texts: Sequence[str], with_runs: bool = False, exact: bool = False) -> list[str]:
        """The ids for some ids, unique parts of ids, or folders of runs on the head."""
        places = self.places(with_runs)
        return list(dict.fromkeys(self._one_of(places, text, exact) for text in texts))

    def members(self, ids: Sequence[str]) -> list[JobStatus]:
        """The statuses of these jobs, and in place of a study those of its jobs."""
        jobs = [job for job in self.statuses() if job.command != "study"]
        return [job for job in jobs if job.id in ids or job.study in ids]

    def log(self, job_id: str) -> str:
        """What the job has printed so far, in all its attempts."""
        with suppress(FileNotFoundError):
            content = self.head.read(f"{protocol.JOB_FOLDERS}/{job_id}/{LOG}")
            return content.decode(errors="replace")
        return ""

    def wait(
        self,
        ids: Sequence[str],
        seconds: float | None = None,
        show: Callable[[str], None] | None = None,
    ) -> list[JobStatus]:
        """Wait until these jobs have ended or time is up. `show` gets the first one's log lines."""
        started = time.monotonic()
        shown = ""
        log_bytes = 0
        for _ in polling(0.3):
            jobs = with_retries(lambda: self.statuses_of(ids))
            have_ended = all(job.ended for job in jobs)
            if show and (have_ended or jobs[0].log_bytes != log_bytes):
                log_bytes = jobs[0].log_bytes
                log = with_retries(lambda: self.log(ids[0]))
                lines = log if have_ended else log[: log.rfind("\n") + 1]
                show(lines[len(shown) :])
                shown = lines
            if have_ended or (seconds is not None and time.monotonic() > started + seconds):
                break
        return jobs

    def cancel(self, ids: Sequence[str]) -> list[JobStatus]:
        """Stop these jobs, or the jobs of these studies, and wait until they have stopped."""
        jobs = self.members(ids)
        unfinished = [job for job in jobs if not job.ended]
        if all(job.status == "RUNNING" for job in unfinished):
            # Ray stops a driver at once, where an errand would take seconds to start.
            drivers = [protocol.driver_name(job.id, job.attempts) for job in unfinished]
            unfinished = [
                job
                for job, driver in zip(unfinished, drivers, strict=True)
                if not self.head.api.stop(driver)
            ]
        if unfinished:
            self.head.errand("cancel", ids=[job.id for job in unfinished])
        return self.wait([job.id for job in jobs])

    def resume(self, ids: Sequence[str]) -> None:
        """Queue again those of these jobs, or of these studies' jobs, that can still succeed."""
        self.head.errand("resume", ids=list(ids))

    def _one_of(self, places: dict[str, str], text: str, exact: bool) -> str:
        """The id that the text names. Of several jobs with one folder, it names the latest."""
        if text in places:
            return text
        found = [job_id for job_id, run in places.items() if run == text.rstrip("/")][-1:]
        if not (found or exact) and text.strip():
            found = [job_id for job_id in places if text in job_id]
        if len(found) > 1:
            some = ", ".join(found[-_MAX_CANDIDATES:])
            raise InputError(
                f"{text} is part of {len(found)} ids, such as {some}. Give more of it."
            )
        if not found:
            raise self._unknown(text)
        return found[0]

    def _unknown(self, text: str) -> InputError:
        return InputError(f"{self.head.api.url} has no job {text}. jcc status lists those it has.")
