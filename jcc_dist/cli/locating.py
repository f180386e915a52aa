"""Finds the run that a user has named: on this machine, or else on a cluster."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, NamedTuple

from jcc_dist.errors import InputError

if TYPE_CHECKING:
    from jcc_dist.runs.run import Run
    from jcc_dist.service.remote import Remote


class OnCluster(NamedTuple):
    """Some jobs, studies or runs of one cluster."""

    remote: "Remote"
    ids: list[str]


def on_cluster(
    texts: Sequence[str],
    address: str | None,
    is_here: Callable[[str], object] | None = None,
    exact: bool = False,
) -> OnCluster | None:
    """What the texts name on the cluster, or None if they are to be looked for on this machine.

    Without an address, the cluster is asked only if one is known, and if every text could be an
    id and names nothing here. With `exact`, a part of an id is not enough.
    """
    from jcc_dist.launch.discovery import find_cluster
    from jcc_dist.runs.submission import is_id
    from jcc_dist.service.ray_api import ambient_address
    from jcc_dist.service.remote import Remote

    if address is None:
        if any((is_here or is_stored_here)(text) for text in texts if is_id(text)):
            return None
        own = find_cluster("auto")
        if not (all(map(is_id, texts)) and (ambient_address() or (own and own.address))):
            return None
    remote = Remote(address)
    try:
        return OnCluster(remote, remote.find(texts, with_runs=True, exact=exact))
    except InputError as error:
        if address is None:
            error.args = (f"{error} It is not a run on this machine either.",)
        raise


def is_stored_here(text: str) -> bool:
    """Whether the text names a run or a study on this machine."""
    from jcc_dist.runs.catalog import look_for_run
    from jcc_dist.runs.study import look_for_study

    return bool(look_for_run(text) or look_for_study(text))


@contextmanager
def opened(
    text: str, address: str | None, progress: Callable[[str, int, int], None]
) -> Iterator[tuple["Run", str]]:
    """The run, and where it is stored. That of a cluster is copied here for this block."""
    from jcc_dist.api import load_run
    from jcc_dist.service.fetch import borrowed

    found = on_cluster([text], address)
    if found is None:
        run = load_run(text)
        yield run, run.summary["run"]
        return
    (job_id,) = found.ids
    with borrowed(found.remote, job_id, progress) as run:
        yield run, found.remote.places(with_runs=True)[job_id]
