"""Bundles a job with all the files that it reads, so that it works wherever it is unpacked.

A run keeps such a bundle, and `jcc submit` sends one to the cluster.
"""

import os
from pathlib import Path
from typing import Any

import tomli_w

from jcc_dist.errors import InputError
from jcc_dist.job.files import MB, read_bytes
from jcc_dist.job.job import Job, file_of, guarantee_of, locate
from jcc_dist.job.load import with_changes
from jcc_dist.job.schema import FROM_PYTHON, collisions_of
from jcc_dist.job.serialize import serialized
from jcc_dist.messages import naming_source
from jcc_dist.numeric import digest
from jcc_dist.problem.continuous.builtin import BUILT_IN
from jcc_dist.problem.continuous.maps import read_map_file
from jcc_dist.problem.continuous.user_code import source_files

# A bundle is held in memory. These limits also catch a job that lists a far too large folder.
MAX_BYTES = 1000 * MB  # of one file, or of one folder of data
MAX_DATA_FILES = 10_000  # in one folder of data

Files = dict[str, bytes]  # contents by relative path


def bundle(job: Job) -> Files:
    """The content of "job.toml" and of its inputs, by relative path. This runs no user code."""
    sections = _explicit_sections(job)
    system = sections["system"]
    world = sections["world"]
    grid = sections["grid"]
    files: Files = {}
    with naming_source(file_of(job)):
        if isinstance(job.system.table, str):
            system["table"] = _add_file(locate(job, job.system.table), "inputs", files)
        elif job.system.table is not None:
            from jcc_dist.problem.tables.files import to_parquet

            system["table"] = "inputs/table.parquet"
            files[system["table"]] = to_parquet(job.system.table)
        if isinstance(job.grid.actions, str):
            grid["actions"] = _add_file(locate(job, job.grid.actions), "inputs/actions", files)
        if job.system.disturbances is not None:
            path = locate(job, job.system.disturbances)
            system["disturbances"] = _add_file(path, "inputs/disturbances", files)
        if job.simulation.replay is not None:
            path = locate(job, job.simulation.replay)
            sections["simulation"]["replay"] = _add_file(path, "inputs/replay", files)
        if job.world.map is not None:
            world["map"] = _add_map(locate(job, job.world.map), files)
        _add_code(job, system, world, files)
    return {"job.toml": tomli_w.dumps(sections).encode(errors="replace"), **files}


def made_in_python(job: Job) -> bool:
    """Whether the system or the safe set is an object that no file defines."""
    return _has_python_objects(_explicit_sections(job))


def code_digest(job: Job) -> str | None:
    """A digest of the keys and files that define the system and the safe set.

    It is None if either is an object that no file defines.
    """
    sections = _explicit_sections(job)
    if _has_python_objects(sections):
        return None
    system = sections["system"]
    world = sections["world"]
    files: Files = {}
    _add_code(job, system, world, files)
    if job.system.disturbances is not None:
        system["disturbances"] = _add_file(locate(job, job.system.disturbances), "inputs", files)
    keys_and_names = repr([system, world.get("safe"), *files]).encode()
    return digest([keys_and_names, *files.values()])


def _has_python_objects(sections: dict[str, Any]) -> bool:
    stated = sections["system"].get("model"), sections["world"].get("safe")
    return any(str(value).startswith(FROM_PYTHON) for value in stated)


def _explicit_sections(job: Job) -> dict[str, Any]:
    """The job with its defaults written out, so that no later version reads it differently."""
    derived = {
        "problem.guarantee": guarantee_of(job) or job.problem.guarantee,
        "world.collisions": collisions_of(job),
    }
    sections = serialized(with_changes(job, derived), defaults=True)
    if job.system.table is not None:
        del sections["world"]["robot_radius"]
    for name, section in sections.items():
        if isinstance(section, dict):
            sections[name] = {k: v for k, v in section.items() if v not in (None, [], {})}
    _mark_python_objects(sections["system"], sections["world"])
    return sections


def _add_file(path: Path, folder: str, files: Files) -> str:
    """Add a file to that folder of the bundle, and return its path there."""
    name = f"{folder}/{path.name}"
    with naming_source(path):
        files[name] = read_bytes(path, MAX_BYTES)
    return name


def _add_map(path: Path, files: Files) -> str:
    """Add a map's YAML file and its image, and return the YAML file's path in the bundle.

    That file is rewritten to name the image beside it, since the original may be anywhere.
    """
    import yaml

    file = read_map_file(path)
    _add_file(file.image, "inputs/map", files)
    keys = {"image": file.image.name, "origin": list(file.origin), "negate": int(file.negate)}
    name = f"inputs/map/{path.name}"
    files[name] = yaml.safe_dump(vars(file) | keys, default_flow_style=None).encode()
    return name


def _mark_python_objects(system: dict[str, Any], world: dict[str, Any]) -> None:
    """Replace a model or safe set that TOML cannot hold by FROM_PYTHON and its name."""
    try:
        tomli_w.dumps({key: system.get(key, {}) for key in ("parameters", "scenarios")})
    except TypeError:  # a parameter is an object, so the model cannot be made from a file
        system.pop("parameters", None)
        system.pop("scenarios", None)
        if isinstance(system["model"], str):
            system["model"] = FROM_PYTHON + system["model"].rpartition(":")[2]
    for section, key in ((system, "model"), (world, "safe")):
        value = section.get(key, "")
        if not isinstance(value, str | list):
            section[key] = FROM_PYTHON + getattr(value, "__name__", type(value).__name__)


def _add_code(job: Job, system: dict[str, Any], world: dict[str, Any], files: Files) -> None:
    """Add the job's Python files and their data, and make `system` and `world` name the copies.

    The files keep their places relative to each other, so that the code still finds its data.
    """

    def located(name: str) -> Path:
        return Path(os.path.normpath(locate(job, name)))

    references = []  # the keys that have the form "file.py:name"
    for section, key in ((system, "model"), (world, "safe")):
        value = section.get(key)
        if isinstance(value, str) and value not in BUILT_IN and not value.startswith(FROM_PYTHON):
            file, name = value.rsplit(":", 1)
            references.append((section, key, file, name))
    data = {located(name): _data_files(located(name)) for name in job.system.files}
    paths = [path for _, _, file, _ in references for path in source_files(located(file))]
    paths += [path for listed in data.values() for path in listed]
    if not paths:
        return
    root = os.path.commonpath([path.parent for path in [*paths, *data]])

    def place(path: Path) -> str:
        return Path("inputs/code", path.relative_to(root)).as_posix()

    for path in paths:
        _add_file(path, place(path.parent), files)
    for section, key, file, name in references:
        section[key] = f"{place(located(file))}:{name}"
    if data:
        system["files"] = [place(path) for path in data]


def _data_files(path: Path) -> list[Path]:
    """The files that one entry of system.files stands for: itself, or all in that folder."""
    if not path.is_dir():
        return [path]
    found = []
    size = 0
    for file in path.rglob("*"):
        if file.is_file() and "__pycache__" not in file.parts:
            found.append(file)
            size += file.stat().st_size
            if len(found) > MAX_DATA_FILES or size > MAX_BYTES:
                raise InputError(
                    f"system.files: {path} holds more than {MAX_DATA_FILES:,} files or "
                    f"{MAX_BYTES // MB:,} MB. List only what the model reads."
                )
    if not found:
        raise InputError(f"system.files: the folder {path} is empty. Remove it from the list.")
    return sorted(found)
