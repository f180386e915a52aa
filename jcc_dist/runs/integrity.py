"""Checks that a stored run is whole."""

import hashlib

from jcc_dist.runs.catalog import read_record
from jcc_dist.runs.folder import DamagedError, Folder
from jcc_dist.runs.names import MANIFEST, SOLUTIONS, WITHOUT_VALUES


def verify(run: Folder) -> None:
    """Raise DamagedError if a file is missing or fails its checksum."""
    manifest = read_record(run, MANIFEST)
    for name, checksum in manifest.items():
        _verify_file(run, name, checksum)
    for name in SOLUTIONS:
        if f"{name}/zarr.json" in manifest:  # a learned run has none, and need not import Zarr
            from jcc_dist.runs.arrays import BranchArrays

            BranchArrays(run / name).verify(values=not run.exists(WITHOUT_VALUES))


def _verify_file(run: Folder, name: str, checksum: str) -> None:
    """Compare a file with its checksum. A job's data can be large, so it is read in parts."""
    if not run.exists(name):
        raise DamagedError.of(run / name, missing=True)
    filesystem, root = run.filesystem()
    with filesystem.open(f"{root}/{name}", "rb") as file:
        if hashlib.file_digest(file, "sha256").hexdigest() != checksum:
            raise DamagedError.of(run / name, missing=False)
