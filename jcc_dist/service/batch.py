"""Packs jobs for a cluster. This compiles nothing: the checks that would are left to the head."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

from jcc_dist.engine.plan import Counts
from jcc_dist.errors import InputError
from jcc_dist.job.job import file_of
from jcc_dist.job.title import changes_as_text, title_of
from jcc_dist.job.variants import Variant, study_title
from jcc_dist.launch import mlflow_uri
from jcc_dist.messages import check_argument, whole_argument
from jcc_dist.processes import user_name
from jcc_dist.runs.bundle import bundle, made_in_python
from jcc_dist.runs.folder import checksum, new_name
from jcc_dist.runs.submission import Command
from jcc_dist.service.durations import seconds_of
from jcc_dist.service.protocol import Batch, Order


@dataclass(frozen=True, kw_only=True)
class Terms:
    """How jobs are to be run: the options of `jcc submit`, as the user gave them."""

    train: bool = False
    pareto: bool = False
    cpus: int | None = None
    time_limit: str | float | timedelta | None = None
    out: str | Path | None = None
    counts: Counts = Counts()  # noqa: RUF009, as it cannot be changed

    @property
    def command(self) -> Command:
        """The command that does the same on one machine."""
        if self.train and self.pareto:
            raise InputError("A front is solved and not learned. Give --train or --pareto.")
        return "train" if self.train else "pareto" if self.pareto else "solve"


def pack(jobs: Sequence[Variant], terms: Terms, as_study: bool) -> tuple[Batch, dict[str, bytes]]:
    """The batch, and the content of its files by checksum. Jobs share the files that are equal."""
    check_argument("out", terms.out, str | os.PathLike | None, "a folder or a URL on the cluster")
    command = terms.command
    as_study = as_study and command != "pareto"  # a study's table has one result for each job
    blobs: dict[str, bytes] = {}
    batch = Batch(
        command=command,
        owner=user_name(),
        out=None if terms.out is None else os.fspath(terms.out),
        counts=terms.counts.checked()._asdict(),
        cpus=None if terms.cpus is None else whole_argument("cpus", terms.cpus, least=1),
        time_limit=None if terms.time_limit is None else seconds_of(terms.time_limit),
        study=_new_id(f"study-{jobs[0].job.name}") if as_study else None,
        study_title=study_title(jobs) if as_study else None,
        tracking=mlflow_uri.users_settings(),
        orders=[_order(variant, terms, blobs) for variant in jobs],
    )
    return batch, blobs


def _order(variant: Variant, terms: Terms, blobs: dict[str, bytes]) -> Order:
    """The order for one job. Its files are added to `blobs`."""
    job = variant.job
    if made_in_python(job):
        raise InputError(
            f"The job {job.name} holds a Python object, which cannot be sent to a cluster. Put "
            'its class in a file, and name it as model = "file.py:Class".'
        )
    files = {}
    for name, content in bundle(job).items():
        files[name] = checksum(content)
        blobs.setdefault(files[name], content)
    return Order(
        id=_new_id(f"{job.name}-pareto" if terms.pareto else job.name),
        source=str(file_of(job)) if file_of(job) else None,
        files=files,
        title=title_of(job, learned=terms.train),
        changes=changes_as_text(job),
        values=variant.values,
    )


def _new_id(name: str) -> str:
    return new_name(name.encode("ascii", "replace").decode())  # it goes into URLs
