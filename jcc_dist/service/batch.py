"""Turns the arguments of `jcc submit` into archives that are ready to send, one for each job.

All are built before any is sent, so a mistake in one job submits nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

from jcc_dist.engine.plan import Counts
from jcc_dist.job.job import file_of
from jcc_dist.job.title import title_of
from jcc_dist.job.variants import Variant, study_title
from jcc_dist.launch import mlflow_uri
from jcc_dist.messages import naming_source
from jcc_dist.runs.bundle import bundle
from jcc_dist.runs.folder import Folder, new_name
from jcc_dist.service.submission import SolveRequest, pack


class Submission(NamedTuple):
    """A job that is ready to send."""

    id: str  # names both the job in Ray and its run
    values: str  # as in Variant
    archive: bytes  # a zip file, as submission.py packs it


def submissions(
    jobs: Sequence[Variant], out: str | None, stated: Counts, train: bool
) -> list[Submission]:
    """Pack each job. `stated` has the tiles, slabs and branches that the user asked for.

    `out` is the run's folder or, with several jobs, the folder that holds their runs.
    """
    counts = stated.checked()._asdict()
    tracking = mlflow_uri.users_settings()
    group = {"group": study_title(jobs)} if len(jobs) > 1 else {}
    packed = []
    for job, values in jobs:
        job_id = new_name(job.name.encode("ascii", "replace").decode())  # it goes into URLs
        files = bundle(job)
        url = None
        if out:
            folder = Folder.at(out) / job_id if len(jobs) > 1 else Folder.at(out)
            url = folder.url
        request = SolveRequest(
            id=job_id,
            out=url,
            counts=counts,
            tracking=tracking,
            train=train,
            labels={"title": title_of(job, learned=train), **group},
        )
        with naming_source(file_of(job)):
            archive = pack(request, files)
        packed.append(Submission(job_id, values, archive))
    return packed
