"""From the arguments of `jcc submit` to submissions. None leaves unless all of them can."""

import itertools
import math
import time
import tomllib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from jcc_dist.engine.plan import Counts
from jcc_dist.errors import InputError
from jcc_dist.job.job import Job, changes_of, file_of
from jcc_dist.job.load import load_overridden
from jcc_dist.job.title import title_of
from jcc_dist.launch import mlflow_uri
from jcc_dist.messages import naming_source
from jcc_dist.runs.bundle import bundle
from jcc_dist.runs.folder import Folder, new_name
from jcc_dist.service.submission import SolveRequest, pack

MOST_JOBS = 100  # each holds two idle processes on the head while it queues


class Variant(NamedTuple):
    job: Job
    values: str  # those of --each


class Submission(NamedTuple):
    id: str
    values: str
    archive: bytes


def variants(paths: Sequence[Path], overrides: Sequence[str], each: Sequence[str]) -> list[Variant]:
    """Every job with every combination of the listed values."""
    lists = [_overrides(listed) for listed in each]
    if (count := len(paths) * math.prod(map(len, lists))) > MOST_JOBS:
        raise InputError(f"That makes {count:,} jobs. Submit at most {MOST_JOBS} at a time.")
    return [
        Variant(load_overridden(path, [*overrides, *values]), " ".join(values))
        for path in paths
        for values in itertools.product(*lists)
    ]


def submissions(
    jobs: Sequence[Variant], out: str | None, stated: Counts, train: bool
) -> list[Submission]:
    """With more than one job, `out` is the folder that holds their runs."""
    counts = stated.checked()._asdict()
    tracking = mlflow_uri.users_settings()
    group = {"group": _group_of(jobs)} if len(jobs) > 1 else {}
    packed = []
    for job, values in jobs:
        job_id = new_name(job.name.encode("ascii", "replace").decode())  # it goes into URLs
        files = bundle(job)
        folder = out and (Folder.at(out) / job_id if len(jobs) > 1 else Folder.at(out)).url
        labels = {"title": title_of(job, learned=train), **group}
        request = SolveRequest(job_id, folder, counts, tracking, train, labels)
        with naming_source(file_of(job)):
            archive = pack(request, files)
        packed.append(Submission(job_id, values, archive))
    return packed


def _group_of(jobs: Sequence[Variant]) -> str:
    """Such as "slit by problem.alpha, 2030-01-31 12:00:00"."""
    names, changes = dict.fromkeys(job.name for job, _ in jobs), [changes_of(j) for j, _ in jobs]
    varied = [key for key in changes[0] if any(c.get(key) != changes[0][key] for c in changes)]
    what = " and ".join(names) + " by " * bool(varied) + " and ".join(varied)
    return f"{what[:200]}, {time.strftime('%Y-%m-%d %H:%M:%S')}"


def _overrides(each: str) -> list[str]:
    """From key=1,2 to key=1 and key=2. Commas within brackets or quotes separate nothing."""
    key, _, listed = (part.strip() for part in each.partition("="))
    values = list(_split(listed))
    if len(values) == 1 and listed.startswith("[") and listed.endswith("]"):
        values = list(_split(listed[1:-1]))
    if not (key and all(values)):
        raise InputError(f"--each {each!r} must be KEY=VALUE,VALUE, like problem.alpha=0.6,0.9.")
    return [f"{key}={value}" for value in values]


def _split(listed: str) -> Iterator[str]:
    value = ""
    for piece in listed.split(","):
        value = f"{value},{piece}" if value else piece.strip()
        if not value.startswith(("[", "{", '"', "'")) or _is_toml(value):
            yield value
            value = ""
    if value:
        yield value


def _is_toml(value: str) -> bool:
    try:
        return bool(tomllib.loads(f"value = {value}"))
    except (ValueError, RecursionError):
        return False
