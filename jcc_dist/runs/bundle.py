"""A job and all that it reads, as files that work wherever they are unpacked."""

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

MOST_BYTES = 1000 * MB
MOST_DATA_FILES = 10_000

Files = dict[str, bytes]


def bundle(job: Job) -> Files:
    """The content of "job.toml" and of its inputs, by relative path. No user's code runs."""
    sections, files = _resolved(job), Files()
    system, world, grid = sections["system"], sections["world"], sections["grid"]
    with naming_source(file_of(job)):
        if isinstance(job.system.table, str):
            system["table"] = _copy(locate(job, job.system.table), "inputs", files)
        elif job.system.table is not None:
            from jcc_dist.problem.tables.files import to_parquet

            system["table"] = "inputs/table.parquet"
            files[system["table"]] = to_parquet(job.system.table)
        if isinstance(job.grid.actions, str):
            grid["actions"] = _copy(locate(job, job.grid.actions), "inputs/actions", files)
        if job.world.map is not None:
            world["map"] = _copy_map(locate(job, job.world.map), files)
        _copy_code(job, system, world, files)
    return {"job.toml": tomli_w.dumps(sections).encode(errors="replace"), **files}


def made_in_python(job: Job) -> bool:
    """Whether the system or the safe set is an object that no file defines."""
    return _has_python_objects(_resolved(job))


def own_code(job: Job) -> str | None:
    """A digest of what defines the system and the safe set; None if they were made in Python."""
    sections, files = _resolved(job), Files()
    if _has_python_objects(sections):
        return None
    system, world = sections["system"], sections["world"]
    _copy_code(job, system, world, files)
    return digest([repr([system, world.get("safe"), *files]).encode(), *files.values()])


def _has_python_objects(sections: dict[str, Any]) -> bool:
    stated = sections["system"].get("model"), sections["world"].get("safe")
    return any(str(value).startswith(FROM_PYTHON) for value in stated)


def _resolved(job: Job) -> dict[str, Any]:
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


def _copy(path: Path, folder: str, files: Files) -> str:
    name = f"{folder}/{path.name}"
    with naming_source(path):
        files[name] = read_bytes(path, MOST_BYTES)
    return name


def _copy_map(path: Path, files: Files) -> str:
    """The YAML file is written anew, since its image may be anywhere."""
    import yaml

    file = read_map_file(path)
    _copy(file.image, "inputs/map", files)
    keys = {"image": file.image.name, "origin": list(file.origin), "negate": int(file.negate)}
    name = f"inputs/map/{path.name}"
    files[name] = yaml.safe_dump(vars(file) | keys, default_flow_style=None).encode()
    return name


def _mark_python_objects(system: dict[str, Any], world: dict[str, Any]) -> None:
    try:
        tomli_w.dumps(system.get("parameters", {}))
    except TypeError:  # a parameter is an object, so the model cannot be made from a file
        del system["parameters"]
        model = system["model"]
        system["model"] = (
            FROM_PYTHON + model.rpartition(":")[2] if isinstance(model, str) else model
        )
    for section, key in ((system, "model"), (world, "safe")):
        if not isinstance(value := section.get(key, ""), str | list):
            section[key] = FROM_PYTHON + getattr(value, "__name__", type(value).__name__)


def _copy_code(job: Job, system: dict[str, Any], world: dict[str, Any], files: Files) -> None:
    """Code and its data keep their places relative to each other, so that it still finds them."""

    def located(name: str) -> Path:
        return Path(os.path.normpath(locate(job, name)))

    references: list[Any] = [
        (section, key, *value.rsplit(":", 1))
        for section, key in ((system, "model"), (world, "safe"))
        if isinstance(value := section.get(key), str)
        if value not in BUILT_IN and not value.startswith(FROM_PYTHON)
    ]
    data = {located(name): _data_files(located(name)) for name in job.system.files}
    paths = [path for _, _, file, _ in references for path in source_files(located(file))]
    paths += [path for found in data.values() for path in found]
    if not paths:
        return
    root = os.path.commonpath([path.parent for path in [*paths, *data]])

    def place(path: Path) -> str:
        return Path("inputs/code", path.relative_to(root)).as_posix()

    for path in paths:
        _copy(path, place(path.parent), files)
    for section, key, file, name in references:
        section[key] = f"{place(located(file))}:{name}"
    if data:
        system["files"] = [place(path) for path in data]


def _data_files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    found, size = [], 0
    for file in path.rglob("*"):
        if file.is_file() and "__pycache__" not in file.parts:
            found.append(file)
            size += file.stat().st_size
            if len(found) > MOST_DATA_FILES or size > MOST_BYTES:
                raise InputError(
                    f"system.files: {path} holds more than {MOST_DATA_FILES:,} files or "
                    f"{MOST_BYTES // MB:,} MB. List only what the model reads."
                )
    if not found:
        raise InputError(f"system.files: the folder {path} is empty. Remove it from the list.")
    return sorted(found)
