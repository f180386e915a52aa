"""The files of a controller as an MLflow model: its `.py` export, a loader, and their description.

We write the description ourselves, in MLflow's documented format. `mlflow.pyfunc.save_model` would
take longer than a small solve, since it imports pandas and inspects the environment.
"""

import json
import math
import platform
import re
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

from jcc_dist.errors import JccError
from jcc_dist.runs.catalog import stored_summary
from jcc_dist.runs.folder import Folder, checksum
from jcc_dist.runs.names import REFINED_GRIDS, SOLUTIONS
from jcc_dist.tracking.journal import Journal

# The sizes of a policy's arrays, uncompressed.
SMALL_POLICY_BYTES = 2**23  # are exported in about a fifth of a second
MAX_POLICY_BYTES = 2**28  # take about three times as much memory while they are exported

_MODULE = "controller.py"
_REQUIREMENTS = ["mlflow>=3.6", "numpy>=2", "pandas"]
_CERTIFICATE = ("objective", "alpha", "guarantee", "refined", "simulated", "proved")


class Provenance(NamedTuple):
    """The finished run that a model comes from."""

    folder: Folder
    journal: Journal
    summary: Mapping[str, Any]
    owner: str | None

    def metadata(self) -> dict[str, Any]:
        """What a user of the model should know, wherever its files have been copied to."""
        return {
            "run": self.folder.url,
            "title": self.journal.name,
            "owner": self.owner,
            "certificate": {key: self.summary.get(key) for key in _CERTIFICATE},
            "warnings": self.summary.get("warnings", []),
        }


def small_module(folder: Folder) -> str | None:
    """The run's `.py` export, if it is quick to make."""
    with suppress(Exception):  # the uploader meets the same fault, and reports it
        return exported_module(folder, SMALL_POLICY_BYTES)
    return None


def exported_module(folder: Folder, max_bytes: int) -> str:
    """The run's `.py` export. Raises JccError if the run is damaged, or its policy is too large."""
    size = _policy_bytes(folder)
    if size > max_bytes:
        raise JccError(
            f"its policy takes {size / 2**20:,.0f} MiB, and a model may take "
            f"{max_bytes / 2**20:,.0f} MiB. Open it with jcc.load_run, which reads it in parts."
        )
    from jcc_dist.runs.run import Run

    with tempfile.TemporaryDirectory(prefix="jcc-model-") as scratch:
        Run(folder).export(Path(scratch, _MODULE))
        return Path(scratch, _MODULE).read_text("utf-8")


def model_files(module: str, about: Provenance, identity: Mapping[str, str]) -> dict[str, bytes]:
    """The model's files by name. `identity` has the entries of MLmodel that MLflow has chosen."""
    import yaml

    loader = Path(__file__).with_name("model_loader.py").read_bytes()
    # Python imports a name only once, and one program may load the models of two releases.
    loader_name = f"jcc_loader_{checksum(loader)[:12]}"
    python = platform.python_version()
    flavor = {
        "loader_module": loader_name,
        "code": "code",
        "data": _MODULE,
        "env": {"conda": "conda.yaml", "virtualenv": "python_env.yaml"},
        "python_version": python,
    }
    documents = {
        "MLmodel": {
            **identity,
            "flavors": {"python_function": flavor},
            "signature": _signature(is_table="system.table" in about.journal.parameters),
            "metadata": about.metadata(),
            "utc_time_created": datetime.now(UTC).strftime("%Y-%m-%d %H:%M:%S.%f"),
        },
        "conda.yaml": {
            "name": "mlflow-env",
            "channels": ["conda-forge"],
            "dependencies": [f"python={python}", "pip", {"pip": _REQUIREMENTS}],
        },
        "python_env.yaml": {
            "python": python,
            "build_dependencies": ["pip"],
            "dependencies": ["-r requirements.txt"],
        },
    }
    return {
        **{name: yaml.safe_dump(content).encode() for name, content in documents.items()},
        "requirements.txt": "".join(f"{line}\n" for line in _REQUIREMENTS).encode(),
        f"code/{loader_name}.py": loader,
        _MODULE: module.encode(),
    }


def _signature(is_table: bool) -> dict[str, str]:
    """The columns of model_loader.py. Most take any type, as MLflow refuses 2 for a double."""
    inputs = [
        {"name": name, "type": "any", "required": name == "state"}
        for name in ("state", "saved", "seed", "failed", "paid")
    ]
    action = {"type": "string"} if is_table else {"type": "array", "items": {"type": "double"}}
    outputs = [
        {"name": "input", **action, "required": True},
        {"name": "saved", "type": "string", "required": True},
    ]
    return {"inputs": json.dumps(inputs), "outputs": json.dumps(outputs)}


def _policy_bytes(folder: Folder) -> int:
    """The size of the delivered policy's Zarr arrays, from their metadata alone."""
    names = [f"{solution}/policy/zarr.json" for solution in SOLUTIONS]
    if stored_summary(folder).get("refined"):
        files = (folder / REFINED_GRIDS).files()
        names = [f"{REFINED_GRIDS}/{name}" for name in files if name.endswith("/zarr.json")]
    size = 0
    for name in filter(folder.exists, names):
        array = folder.read_json(name)
        bits = re.sub(r"\D", "", array["data_type"]) or "8"  # as in "uint16", or "bool"
        size += math.prod(array["shape"]) * int(bits) // 8
    return size
