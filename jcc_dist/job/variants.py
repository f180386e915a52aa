"""The jobs of a study: each job file with each combination of the values that --each lists."""

import itertools
import math
import time
import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jcc_dist.errors import InputError
from jcc_dist.job.job import Job, changes_of
from jcc_dist.job.load import load_overridden, with_changes
from jcc_dist.job.title import changes_as_text
from jcc_dist.messages import check_argument, shown

MAX_JOBS = 100  # in one command; more is likely a mistake, as the lists multiply


class Variant(NamedTuple):
    """A job with one combination of the values that --each lists."""

    job: Job
    values: str  # such as "problem.alpha=0.6 grid.seed=1"


def variants(paths: Sequence[Path], overrides: Sequence[str], each: Sequence[str]) -> list[Variant]:
    """Every job file with every combination of --each, after the `overrides` of --set."""
    lists = [_overrides(listed) for listed in each]
    _check_count(len(paths) * math.prod(map(len, lists)))
    return [
        Variant(load_overridden(path, [*overrides, *values]), " ".join(values))
        for path in paths
        for values in itertools.product(*lists)
    ]


def variants_of(job: Job, each: Mapping[str, Iterable[Any]] | None) -> list[Variant]:
    """One job with every combination of the values that `each` lists for some of its keys."""
    check_argument("each", each, Mapping | None, 'a dict like {"problem.alpha": [0.6, 0.9]}')
    lists = {}
    for key, listed in (each or {}).items():
        lists[key] = list(listed) if isinstance(listed, Iterable) else []
        if isinstance(listed, str | Mapping) or not lists[key]:
            raise InputError(f"each[{key!r}] must be a list of values, not {shown(listed)}.")
    _check_count(math.prod(map(len, lists.values())))
    combinations = []
    for values in itertools.product(*lists.values()):
        changed = with_changes(job, dict(zip(lists, values, strict=True)))
        own = list(changes_as_text(changed).items())
        texts = [f"{key}={text}" for key, text in own if key in lists or key not in changes_of(job)]
        combinations.append(Variant(changed, " ".join(texts)))
    return combinations


def _check_count(count: int) -> None:
    if count > MAX_JOBS:
        raise InputError(f"That makes {count:,} jobs. Give at most {MAX_JOBS} at a time.")


def study_title(jobs: Sequence[Variant]) -> str:
    """The study's name, such as "slit by problem.alpha, 2030-01-31 12:00:00"."""
    title = " and ".join(dict.fromkeys(job.name for job, _ in jobs))
    first, *others = [changes_of(job) for job, _ in jobs]
    varied = [key for key in first if any(other.get(key) != first[key] for other in others)]
    if varied:
        title += " by " + " and ".join(varied)
    return f"{title[:200]}, {time.strftime('%Y-%m-%d %H:%M:%S')}"


def _overrides(each: str) -> list[str]:
    """Expand "key=1,2" or "key=[1,2]" into "key=1" and "key=2"."""
    key, _, listed = (part.strip() for part in each.partition("="))
    values = list(_split_at_outer_commas(listed))
    if len(values) == 1 and listed.startswith("[") and listed.endswith("]"):
        values = list(_split_at_outer_commas(listed[1:-1]))
    if not (key and all(values)):
        raise InputError(f"--each {each!r} must be KEY=VALUE,VALUE, like problem.alpha=0.6,0.9.")
    return [f"{key}={value}" for value in values]


def _split_at_outer_commas(listed: str) -> Iterator[str]:
    """Split at the commas outside brackets and quotes, by joining pieces until they are TOML."""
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
