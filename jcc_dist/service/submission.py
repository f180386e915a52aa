"""What travels between `jcc submit` and the cluster: a job with its inputs, and notes back."""

import io
import json
import zipfile
from dataclasses import asdict, dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

from jcc_dist.errors import InputError

MOST_BYTES = 100 * 2**20  # Ray's limit on an upload
JOB_FILE = "job/job.toml"
_NOTE = "jcc-note: "


@dataclass(frozen=True)
class SolveRequest:
    """How to solve the job. Every version of jcc-dist must be able to read `version`."""

    id: str
    out: str | None
    counts: dict[str, int | None]  # the tiles, slabs and branches that were stated
    tracking: dict[str, str]  # MLflow's variables; not in the runtime_env, which Ray lists and logs
    train: bool = False
    labels: dict[str, str] = field(default_factory=dict)  # the run's title and group
    version: str = version("jcc-dist")


def pack(request: SolveRequest, files: dict[str, bytes]) -> bytes:
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as zipped:
        zipped.writestr("order.json", json.dumps(asdict(request)))
        for name, content in files.items():
            zipped.writestr(f"job/{name}", content)
    if archive.tell() > MOST_BYTES:
        raise InputError(
            f"the job and its inputs take {archive.tell() / 2**20:.0f} MiB compressed, and Ray "
            f"takes {MOST_BYTES // 2**20} MiB. Copy them to the head, and solve there with --ray."
        )
    return archive.getvalue()


def read_request() -> dict[str, Any]:
    """On the cluster, where the working folder holds the unpacked archive."""
    return dict(json.loads(Path("order.json").read_text()))


class Notes:
    """Tell the submitter. A job's log is all that the Jobs API brings back.

    Each note repeats the earlier ones, so that the end of the log is enough.
    """

    def __init__(self) -> None:
        self._facts: dict[str, Any] = {}

    def __call__(self, **facts: Any) -> None:
        if not facts.items() <= self._facts.items():
            self._facts |= facts
            print(f"\n{_NOTE}{json.dumps(self._facts)}", flush=True)


def split_log(log: str) -> tuple[str, dict[str, Any]]:
    """What is meant for people, and the latest value of each fact that was noted."""
    text, *noted = log.split(f"\n{_NOTE}")
    facts: dict[str, Any] = {}
    for part in noted:
        line, _, rest = part.partition("\n")
        text += rest
        try:
            facts |= json.loads(line)
        except (ValueError, TypeError):  # still being written
            continue
    return text, facts
