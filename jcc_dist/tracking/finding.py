"""Finds and creates records by their journals' keys. This module imports MLflow."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from mlflow import MlflowClient
from mlflow.entities import LoggedModel, Run, ViewType
from mlflow.exceptions import MlflowException

from jcc_dist.launch.mlflow_view import GROUP_TAG
from jcc_dist.runs.file_lock import lock_file
from jcc_dist.runs.folder import checksum, home
from jcc_dist.tracking import tags
from jcc_dist.tracking.journal import Journal

MAX_NAME_LENGTH = 250  # MLflow's limit
_PARENT_TIMEOUT = 60.0  # seconds for another uploader to create a study's record


def runs_tagged(
    client: MlflowClient, experiment_id: str, tag: str, value: str, deleted_too: bool = False
) -> list[Run]:
    """The experiment's runs that have this key or id in this tag."""
    if not value.isalnum():  # it comes from a file, and goes into a query
        raise ValueError(f"{value[:50]!r} is not a key, so the file that holds it is damaged")
    query = f"tags.`{tag}` = '{value}'"
    view = ViewType.ALL if deleted_too else ViewType.ACTIVE_ONLY
    runs: list[Run] = []
    page_token = None
    while True:
        page = client.search_runs([experiment_id], query, view, page_token=page_token)
        runs += page
        page_token = page.token
        if not page_token:
            return runs


def models_of(client: MlflowClient, run: Run) -> list[LoggedModel] | None:
    """The run's logged models, whole or not. None if the server is older than MLflow 3."""
    query = f"source_run_id = '{run.info.run_id}'"
    try:
        return list(client.search_logged_models([run.info.experiment_id], query))
    except MlflowException as error:
        if error.error_code == "ENDPOINT_NOT_FOUND":
            return None
        raise


def find_or_create_run(
    client: MlflowClient, experiment_id: str, journal: Journal, labels: dict[str, str]
) -> Run:
    """The journal's record. A new one gets its key in the same call, so it is never made twice."""
    found = runs_tagged(client, experiment_id, tags.KEY, journal.key)
    if found:
        return found[0]
    group = {GROUP_TAG: journal.group} if journal.group else {}
    return client.create_run(
        experiment_id,
        start_time=milliseconds(journal.started),
        tags={tags.KEY: journal.key, tags.SOURCE: "jcc", **group, **labels},
        run_name=journal.name[:MAX_NAME_LENGTH],
    )


def find_or_create_parent(
    client: MlflowClient, experiment_id: str, journal: Journal, labels: dict[str, str]
) -> Run:
    """A study's record. The uploaders of its jobs may all want it at once, so they take turns."""
    with _taking_turns(journal.key):
        return find_or_create_run(client, experiment_id, journal, labels)


def milliseconds(seconds: float) -> int:
    """A time from time.time(), as MLflow takes it."""
    return round(1000 * seconds)


@contextmanager
def _taking_turns(key: str) -> Iterator[None]:
    path = home() / f".study-{checksum(key.encode())[:32]}.lock"
    with ExitStack() as stack:
        with suppress(OSError):  # a server can be reached without JCC_HOME
            lock = lock_file(path, _PARENT_TIMEOUT)
            if lock:
                stack.enter_context(lock)
                stack.callback(path.unlink)
        yield
