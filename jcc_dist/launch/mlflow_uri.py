"""Which MLflow store and experiment a run goes to, and whether that store can be reached.

Nothing here imports MLflow, which takes seconds.
"""

import os
import re
import socket
import ssl
import sys
from http.client import HTTPException
from pathlib import Path
from urllib.error import HTTPError
from urllib.parse import quote, unquote, urlsplit

from jcc_dist.runs.folder import home

ARTIFACTS = "mlflow-artifacts"  # the name of our folder of artifacts
SERVED = "mlflow-artifacts:/"  # begins the URI of an artifact that its server hands out
_SQLITE = "sqlite:///"
_PROBE_TIMEOUT = 2.0  # seconds, which a server that hangs adds to a solve

_URI = "MLFLOW_TRACKING_URI"
_EXPERIMENT_NAME = "MLFLOW_EXPERIMENT_NAME"
EXPERIMENT_ID = "MLFLOW_EXPERIMENT_ID"
# The variables that have a meaning only for the server in MLFLOW_TRACKING_URI.
_SERVER_VARIABLES = (
    _URI,
    EXPERIMENT_ID,
    "MLFLOW_TRACKING_USERNAME",
    "MLFLOW_TRACKING_PASSWORD",
    "MLFLOW_TRACKING_TOKEN",
    "MLFLOW_TRACKING_INSECURE_TLS",
    "MLFLOW_WORKSPACE",
)


def embedded_uri() -> str:
    """The SQLite file under JCC_HOME, which is used if the user has chosen no store."""
    return sqlite_uri(home() / "mlflow.db")


def chosen_uri() -> str | None:
    """The store that the user has chosen, if any, in a form that holds from every folder.

    `mlflow.set_tracking_uri` sets the same variable that a shell would. A program that has only
    called `mlflow.set_experiment` has chosen MLflow's default store, which holds that experiment.
    """
    uri = os.environ.get(_URI, "").strip()
    if not uri and os.environ.get(EXPERIMENT_ID) and "mlflow" in sys.modules:
        uri = sys.modules["mlflow"].get_tracking_uri()
    file = database_file(uri)
    if file:
        _, question_mark, query = uri.partition("?")
        return sqlite_uri(file.absolute()) + question_mark + query
    return uri or None


def current_uri() -> str:
    """The store that new runs go to."""
    return chosen_uri() or embedded_uri()


def artifacts_folder(uri: str) -> Path:
    """Where we keep the artifacts for this store: beside its SQLite file, or else in JCC_HOME."""
    file = database_file(uri)
    return (file.parent if file else home()) / ARTIFACTS


def experiment_name() -> str:
    """The experiment that runs go to, unless `experiment_id` names one."""
    return os.environ.get(_EXPERIMENT_NAME) or "jcc"


def experiment_id() -> str | None:
    """The id that `mlflow.set_experiment` has set. It holds only in the user's own store."""
    return (os.environ.get(EXPERIMENT_ID) or None) if chosen_uri() else None


def database_file(uri: str) -> Path | None:
    """The file of a SQLite URI, or None for any other URI."""
    if not uri.startswith(_SQLITE):
        return None
    return Path(unquote(uri.removeprefix(_SQLITE).partition("?")[0]))


def sqlite_uri(file: Path) -> str:
    """The URI of a SQLite file. Only % and ? need to be escaped."""
    return _SQLITE + re.sub("[%?]", lambda match: quote(match[0]), str(file))


def is_server(uri: str) -> bool:
    """Whether the URI names an MLflow server, and not a database."""
    return uri.startswith(("http://", "https://"))


def without_credentials(uri: str) -> str:
    """The URI as it may be stored and shown. A password comes before an @, or in the query."""
    return uri if database_file(uri) else re.sub("://.*@", "://", uri).partition("?")[0]


def with_credentials(uri: str) -> str:
    """A stored URI with its credentials again, if the user's chosen URI names the same store."""
    chosen = chosen_uri()
    return chosen if chosen and without_credentials(chosen) == uri else uri


def is_deferred(uri: str) -> bool:
    """Whether JCC_DEFER_TRACKING forbids writing to this store for now.

    It applies to SQLite files, which only one machine may write to.
    """
    return os.environ.get("JCC_DEFER_TRACKING", "") not in ("", "0") and uri.startswith(_SQLITE)


def users_settings() -> dict[str, str]:
    """The variables to send with a submitted job, so that it is tracked as it would be here."""
    names = [_EXPERIMENT_NAME]
    if is_server(chosen_uri() or ""):
        names += _SERVER_VARIABLES
    return {name: os.environ[name] for name in names if os.environ.get(name)}


def adopt(settings: dict[str, str]) -> None:
    """In a submitted job's driver, set the variables that `users_settings` gave the submitter.

    If the cluster has another MLflow of its own, that one is used. It gets the experiment's name
    and nothing else, so it never sees the password for the submitter's server.
    """
    clusters_uri = chosen_uri()
    submitters_uri = settings.get(_URI, "").strip()
    if clusters_uri and not _same_store(clusters_uri, submitters_uri):
        settings = {name: value for name, value in settings.items() if name == _EXPERIMENT_NAME}
    elif clusters_uri and submitters_uri == without_credentials(submitters_uri):
        settings = settings | {_URI: clusters_uri}  # which may hold a password
    if _EXPERIMENT_NAME in settings or not clusters_uri:
        os.environ.pop(EXPERIMENT_ID, None)  # the cluster's id would overrule the submitter
    os.environ.update(settings)


def _same_store(first: str, second: str) -> bool:
    return without_credentials(first).rstrip("/") == without_credentials(second).rstrip("/")


def why_unreachable(uri: str) -> str | None:
    """The reason why a server cannot be reached, or None if it may be.

    This takes at most seconds, where MLflow's own client would keep trying for minutes.
    """
    from urllib.request import urlopen

    uri = without_credentials(uri)
    try:
        parts = urlsplit(uri)
        if is_server(uri):
            urlopen(f"{uri.rstrip('/')}/health", timeout=_PROBE_TIMEOUT).close()
        elif parts.hostname and parts.port:  # a database server
            socket.create_connection((parts.hostname, parts.port), _PROBE_TIMEOUT).close()
    except HTTPError as error:  # below 500 it is up, though it may want a password
        return str(error) if error.code >= 500 else None
    except (OSError, ValueError, HTTPException) as error:
        reason = getattr(error, "reason", error)
        # MLflow may trust a certificate that Python does not, as it has its own authorities.
        return None if isinstance(reason, ssl.SSLError) else str(reason)
    return None
