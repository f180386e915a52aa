"""The Python client of a cluster, for programs and notebooks."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jcc_dist.errors import InputError
from jcc_dist.messages import check_argument
from jcc_dist.runs.names import HEADER
from jcc_dist.service.remote import Remote
from jcc_dist.service.status import JobStatus, failure_of

if TYPE_CHECKING:
    from jcc_dist.job.job import Job
    from jcc_dist.runs.run import Run


class Client:
    """Submits jobs to a cluster, and finds those that are there.

    `address` is the URL that `jcc cluster up` prints. The default is the cluster that `jcc submit`
    would find. The cluster's token is read from RAY_AUTH_TOKEN or RAY_AUTH_TOKEN_PATH.
    """

    def __init__(self, address: str | None = None) -> None:
        check_argument("address", address, str | None, "a cluster's URL")
        self._remote = Remote(address)

    def __repr__(self) -> str:
        return f"Client({self._remote.head.api.url!r})"

    def submit(
        self,
        job: "Job | str | Path",
        *,
        each: Mapping[str, Sequence[Any]] | None = None,
        train: bool = False,
        pareto: bool = False,
        cpus: int | None = None,
        time_limit: str | float | timedelta | None = None,
        out: str | Path | None = None,
        tiles: int | None = None,
        slabs: int | None = None,
        branches: int | None = None,
    ) -> "Handle":
        """Send a job or a job file, and return as soon as the cluster has checked and queued it.

        `each` makes a study, with a job for every combination of the listed values, as in
        `{"problem.alpha": [0.9, 0.99]}`. The handle is then the study's. The other arguments are
        the flags of `jcc submit`. `time_limit` is a text such as "2h", or a number of seconds.
        """
        from jcc_dist.engine.plan import Counts
        from jcc_dist.job.load import as_job
        from jcc_dist.job.variants import variants_of
        from jcc_dist.service.batch import Terms

        if each and pareto:
            raise InputError("A study has no fronts. Submit each job with pareto=True by itself.")
        counts = Counts(slabs=slabs, branches=branches, tiles=tiles)
        terms = Terms(
            train=train, pareto=pareto, cpus=cpus, time_limit=time_limit, out=out, counts=counts
        )
        first, *_ = self._remote.submit(variants_of(as_job(job), each), terms, as_study=bool(each))
        return Handle(self._remote, first.study or first.id)

    def job(self, id: str) -> "Handle":
        """The job or study with this id, or with an id of which this is a unique part."""
        check_argument("id", id, str, "a job's id")
        return Handle(self._remote, self._remote.find([id])[0])

    def jobs(self) -> list["Handle"]:
        """All jobs that the cluster has been sent and still keeps, oldest first."""
        statuses = self._remote.statuses()
        return [Handle(self._remote, job.id) for job in statuses if job.command != "study"]


class Handle:
    """A job or a study on a cluster. `Client` returns these, and `id` names it in commands."""

    def __init__(self, remote: Remote, id: str) -> None:
        self._remote = remote
        self.id = id

    def __repr__(self) -> str:
        return f"Handle({self.id!r})"

    def status(self) -> dict[str, Any]:
        """What `jcc status --json` prints of it. The key "status" has its state."""
        return asdict(self._status())

    def jobs(self) -> list["Handle"]:
        """The jobs of a study, in the order of their values. A job has only itself."""
        return [Handle(self._remote, job.id) for job in self._remote.members([self.id])]

    def logs(self) -> str:
        """What it has printed so far, in all its attempts."""
        return self._remote.log(self.id)

    def wait(self, timeout: float | None = None) -> dict[str, Any]:
        """Wait until it has ended, and return its summary. That of a study is its table.

        A job that has failed raises what `solve` would have, and one that was stopped raises
        JccError. After `timeout` seconds this raises TimeoutError, and the job goes on.
        """
        (job,) = self._remote.wait([self.id], timeout)
        if not job.ended:
            raise TimeoutError(f"job {self.id} is still {job.status.lower()}.")
        if job.error:
            raise failure_of([job])
        return job.summary or dict(self._remote.head.errand("summary", job_id=self.id)["summary"])

    def cancel(self) -> None:
        """Stop it, and wait until it has stopped. What it has solved so far is kept."""
        self._remote.cancel([self.id])

    def resume(self) -> None:
        """Queue it again, to go on from where it stopped. This does not wait for it."""
        self._remote.resume([self.id])

    def fetch(self, out: str | Path | None = None, *, all: bool = False) -> "Run | Path":
        """Copy its run into the folder `out`, by default one in JCC_HOME, and open it.

        The value arrays are left behind unless `all` is true. Of a study or a Pareto front, this
        returns the folder.
        """
        from jcc_dist.runs.run import load_run
        from jcc_dist.service.fetch import fetch

        check_argument("out", out, str | os.PathLike | None, "a folder")
        folder = fetch(self._remote, self.id, out, values=all, progress=lambda *_: None)
        return load_run(folder) if (folder / HEADER).exists() else folder

    def _status(self) -> JobStatus:
        return self._remote.statuses_of([self.id])[0]
