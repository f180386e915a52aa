"""Which MLflow a run goes to, and whether it is there. Nothing here imports MLflow."""

import os
import re
import socket
import ssl
from http.client import HTTPException
from pathlib import Path
from urllib.error import HTTPError
from urllib.parse import quote, unquote, urlsplit

from jcc_dist.runs.folder import home

SQLITE = "sqlite:///"
_PATIENCE = 2.0


def embedded_uri() -> str:
    return sqlite_uri(home() / "mlflow.db")


def experiment_name() -> str:
    return os.environ.get("MLFLOW_EXPERIMENT_NAME") or "jcc"


def chosen_uri() -> str | None:
    """MLFLOW_TRACKING_URI, in a form that means the same from every folder."""
    uri = os.environ.get("MLFLOW_TRACKING_URI", "").strip()
    if file := database_file(uri):
        return sqlite_uri(file.absolute()) + "".join(uri.partition("?")[1:])
    return uri or None


def database_file(uri: str) -> Path | None:
    if not uri.startswith(SQLITE):
        return None
    return Path(unquote(uri.removeprefix(SQLITE).partition("?")[0]))


def sqlite_uri(file: Path) -> str:
    return SQLITE + re.sub("[%?]", lambda found: quote(found[0]), str(file))


def without_credentials(uri: str) -> str:
    """Passwords come before an @ or in the query."""
    return uri if database_file(uri) else re.sub("://.*@", "://", uri).partition("?")[0]


def with_credentials(uri: str) -> str:
    chosen = chosen_uri()
    return chosen if chosen and without_credentials(chosen) == uri else uri


def is_deferred(uri: str) -> bool:
    """Whether records wait for another machine to send them, as a SQLite file takes only one's."""
    return os.environ.get("JCC_DEFER_TRACKING", "") not in ("", "0") and uri.startswith(SQLITE)


def users_settings() -> dict[str, str]:
    """The variables by which a job on a cluster is tracked as it would be here."""
    names = ["MLFLOW_EXPERIMENT_NAME"]
    if is_server(chosen_uri() or ""):
        ends = "URI", "USERNAME", "PASSWORD", "TOKEN", "INSECURE_TLS"
        names += [*(f"MLFLOW_TRACKING_{end}" for end in ends), "MLFLOW_WORKSPACE"]
    return {name: value for name in names if (value := os.environ.get(name))}


def adopt(settings: dict[str, str]) -> None:
    """Take up `users_settings` on a cluster. Its own MLflow wins, and gets no other's password."""
    own, sent = chosen_uri(), settings.get("MLFLOW_TRACKING_URI", "").strip()
    if own and without_credentials(own).rstrip("/") != without_credentials(sent).rstrip("/"):
        settings = {name: settings[name] for name in settings.keys() & {"MLFLOW_EXPERIMENT_NAME"}}
    elif own and sent == without_credentials(sent):
        settings = settings | {"MLFLOW_TRACKING_URI": own}  # which may hold a password
    os.environ.update(settings)


def is_server(uri: str) -> bool:
    return uri.startswith(("http://", "https://"))


def why_unreachable(uri: str) -> str | None:
    """Finds out in moments what MLflow's own client would take minutes to give up on."""
    from urllib.request import urlopen

    uri = without_credentials(uri)
    try:
        if is_server(uri):
            urlopen(f"{uri.rstrip('/')}/health", timeout=_PATIENCE).close()
        elif (parts := urlsplit(uri)).hostname and parts.port:  # a database server
            socket.create_connection((parts.hostname, parts.port), _PATIENCE).close()
    except HTTPError as error:  # it answers, even if it wants a password
        return str(error) if error.code >= 500 else None
    except (OSError, ValueError, HTTPException) as error:
        reason = getattr(error, "reason", error)
        return None if isinstance(reason, ssl.SSLError) else str(reason)  # MLflow has own roots
    return None
