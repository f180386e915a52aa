"""A client of the REST API of Ray's dashboard, for jobs and for log files.

Ray's own JobSubmissionClient takes nine times as long to import (1.3 s, in every `jcc status`),
waits for ever on a server that hangs, and lets RAY_ADDRESS override the address that it is given.
"""

import hashlib
import json
import logging
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from http.client import HTTPException, IncompleteRead
from importlib.metadata import version
from pathlib import Path
from typing import Any
from urllib.error import HTTPError
from urllib.parse import quote, urlencode, urlsplit
from urllib.request import ProxyHandler, Request, build_opener

from jcc_dist.errors import InputError, JccError
from jcc_dist.launch.connection import NO_AUTH_ADVICE, TOKEN_ADVICE, jobs_url
from jcc_dist.launch.discovery import find_cluster, users_token
from jcc_dist.launch.loopback import LOOPBACK
from jcc_dist.launch.ray_node import JOBS_PORT, RAY_PORT

# All in seconds.
_TIMEOUT = 60
_PROBE_TIMEOUT = 10  # for a request that only asks what is there
_TRANSFER_TIMEOUT = 600  # for a file of up to 100 MiB

logger = logging.getLogger(__name__)


class NoAnswerError(JccError):
    """The cluster did not answer, or had an error of its own. A retry may succeed."""


class _NoSuchJob(JccError):
    """Ray has no job of some name."""


def ambient_address() -> str | None:
    """The cluster that Ray's own variables name, if any."""
    return os.environ.get("RAY_API_SERVER_ADDRESS") or os.environ.get("RAY_ADDRESS")


class RayApi:
    """Talks to the cluster at an address. Its errors are all JccError, with advice for the user.

    The default address is that in Ray's variables, or else that of `jcc cluster up`.
    """

    def __init__(self, address: str | None, use_proxy: bool = True) -> None:
        address = address or ambient_address() or "auto"
        if address.startswith("ray://"):
            address = jobs_url(address)
        local = find_cluster(address)
        self._headers = {} if local else _users_headers()
        if local and local.address:
            self.url = local.address
            self._token = Path(local.token_file).read_text().strip()
        else:
            self.url = _jobs_api_url(address)
            self._token = users_token() or ""
        if os.environ.get("RAY_AUTH_MODE") == "disabled" and not local:
            self._token = ""  # such a cluster refuses requests that carry one
        skip_proxy = local or urlsplit(self.url).hostname in (LOOPBACK, "localhost", "::1")
        self._opener = build_opener(ProxyHandler(None if use_proxy and not skip_proxy else {}))

    def ray_version(self) -> str:
        """The version of Ray that the cluster runs."""
        return str(self._get("version")["ray_version"])

    def warn_of_other_ray(self) -> None:
        """Log a warning if this machine has another version of Ray than the cluster."""
        clusters = self.ray_version()
        if clusters != version("ray"):
            logger.warning("The cluster has Ray %s, and this machine %s.", clusters, version("ray"))

    def submit(self, name: str, command: str, archives: Sequence[bytes] = ()) -> None:
        """Run the command on the head.

        The first zip archive becomes its working folder, and the others folders in `sys.path`.
        """
        uris = []
        for archive in archives:
            package = f"_ray_pkg_{hashlib.sha256(archive).hexdigest()[:32]}.zip"
            self._call("PUT", f"packages/gcs/{package}", archive, timeout=_TRANSFER_TIMEOUT)
            uris.append(f"gcs://{package}")
        environment: dict[str, Any] = {"working_dir": uris[0]} if uris else {}
        if uris[1:]:  # Ray fails on an empty list
            environment["py_modules"] = uris[1:]
        request = {"submission_id": name, "entrypoint": command, "runtime_env": environment}
        self._call("POST", "jobs/", json.dumps(request).encode())

    def job(self, name: str) -> dict[str, Any] | None:
        """Ray's description of a job, or None if it has none of that name."""
        with suppress(_NoSuchJob):
            return dict(self._get(_job_path(name)))
        return None

    def log(self, name: str) -> str:
        """What a job has printed."""
        return str(self._get(f"{_job_path(name)}/logs")["logs"])

    def stop(self, name: str) -> bool:
        """Ask Ray to stop a job, without waiting for that. Returns whether it was running."""
        with suppress(_NoSuchJob):
            return bool(json.loads(self._call("POST", f"{_job_path(name)}/stop"))["stopped"])
        return False

    def log_file(self, node: str, path: str) -> bytes:
        """A file below a node's folder of logs. Raises FileNotFoundError if there is none."""
        query = {"node_id": node, "filename": path, "lines": -1, "timeout": _TRANSFER_TIMEOUT}
        try:
            return self._call("GET", f"v0/logs/file?{urlencode(query)}")
        except NoAnswerError as error:
            if "file is not found" in str(error):  # which Ray reports as an error of its own
                raise FileNotFoundError(path) from None
            raise

    def _get(self, path: str) -> Any:
        reply = self._call("GET", path)
        try:
            return json.loads(reply)
        except ValueError:
            raise self._not_ray_error() from None

    def _call(
        self, method: str, path: str, data: bytes | None = None, timeout: int = _TIMEOUT
    ) -> bytes:
        """Send a request with the token, and turn any failure into a JccError."""
        if path == "version":
            timeout = _PROBE_TIMEOUT
        token = {"Authorization": f"Bearer {self._token}"} if self._token else {}
        try:
            return self._send(method, path, data, token, timeout)
        except HTTPError as error:
            raise self._error_for(path, error) from None
        except OSError as error:
            raise NoAnswerError(
                f"No Ray cluster answers at {self.url} ({getattr(error, 'reason', error)}). Check "
                "the address, or start a cluster with jcc cluster up."
            ) from None
        except IncompleteRead:
            raise NoAnswerError(f"The connection to {self.url} broke. Try again.") from None
        except HTTPException:
            raise self._not_ray_error() from None
        except ValueError:  # its text would show the token
            raise InputError(f"The token is not one line of plain text. {TOKEN_ADVICE}") from None

    def _send(
        self, method: str, path: str, data: bytes | None, token: dict[str, str], timeout: int
    ) -> bytes:
        request = Request(f"{self.url}/api/{path}", data, method=method)
        for name, value in (token | self._headers).items():  # the user's own win, as with Ray
            request.add_unredirected_header(name, value)  # a redirect must not carry them away
        with self._opener.open(request, timeout=timeout) as reply:
            return bytes(reply.read())

    def _error_for(self, path: str, error: HTTPError) -> JccError:
        """What an HTTP error for this path means to the user."""
        if error.code in (401, 403):
            return self._authentication_error()
        last_line = error.read().decode(errors="replace").strip().rpartition("\n")[2][:500]
        job = re.match("jobs/([^/]+)", path)
        if error.code == 404 and job:
            self.ray_version()  # raises if the server is not Ray at all
            return _NoSuchJob(f"Ray at {self.url} has no job {job[1]}.")
        if error.code == 404 or path == "version":
            return self._not_ray_error()
        kind = NoAnswerError if error.code >= 500 else JccError
        return kind(f"The cluster at {self.url} answered with HTTP {error.code}: {last_line}")

    def _authentication_error(self) -> JccError:
        with suppress(OSError, HTTPException):
            # If a request with no token succeeds, then the token was the cause.
            self._send("GET", "jobs/", data=None, token={}, timeout=_PROBE_TIMEOUT)
            return JccError(f"The cluster at {self.url} has authentication off. {NO_AUTH_ADVICE}")
        if "authorization" in map(str.lower, self._headers):
            return JccError(
                f"The cluster at {self.url} refuses the Authorization in RAY_JOB_HEADERS. "
                "Renew it, or unset that variable to send the cluster's token."
            )
        fault = "refuses this token" if self._token else "wants its token"
        return JccError(f"The cluster at {self.url} {fault}. {TOKEN_ADVICE}")

    def _not_ray_error(self) -> JccError:
        return InputError(
            f"What answers at {self.url} is not Ray's Jobs API. Give the URL of the cluster's "
            f"dashboard, usually on port {JOBS_PORT}."
        )


def _users_headers() -> dict[str, str]:
    """The headers in RAY_JOB_HEADERS, for a proxy. They may be secret, so no message shows them."""
    with suppress(ValueError, AttributeError, TypeError):
        headers = json.loads(os.environ.get("RAY_JOB_HEADERS") or "{}")
        lines = [name + ": " + value for name, value in headers.items()]  # TypeError unless text
        if all(re.fullmatch(r"[\w-]+: [ -~]*", line, re.ASCII) for line in lines):
            return dict(headers)
    raise InputError('RAY_JOB_HEADERS must be JSON with plain text in it, like {"Name": "value"}.')


def _job_path(name: str) -> str:
    return f"jobs/{quote(name, safe='')}"


def _jobs_api_url(address: str) -> str:
    """The URL for an address that the user gave as a URL, a HOST or a HOST:PORT."""
    if address == "auto":
        raise InputError(
            "No cluster is named, and no head is up for this JCC_HOME. Give --address URL, or "
            "start one with jcc cluster up."
        )
    try:
        parts = urlsplit(address if "://" in address else f"http://{address}")
        port = parts.port  # raises ValueError unless it is a number
        plain = address.isascii() and address.isprintable() and " " not in address
        if parts.scheme not in ("http", "https") or not (parts.hostname and plain):
            raise ValueError
    except ValueError:
        raise InputError(
            f"{address!r} is not a cluster's URL. Give one such as http://head:{JOBS_PORT}."
        ) from None
    if parts.username:
        raise InputError(f"A cluster's URL takes no user or password. {TOKEN_ADVICE}")
    if "://" not in address and port in (None, RAY_PORT):  # a head, as RAY_ADDRESS names it
        return f"http://{parts.netloc.removesuffix(f':{port}')}:{JOBS_PORT}"
    return parts.geturl().rstrip("/")
