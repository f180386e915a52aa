"""Convert whatever a job was given to the dicts, lists and scalars that a job file would hold."""

import re
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

import numpy as np
from pydantic import BaseModel

from jcc_dist.errors import InputError

MAX_NESTING = 32
_USERS_KEYS = ("parameters", "scenarios", "terminal_cost")  # below these, names are the user's own
_USERS_NAMES = (("world", "regions"), ("problem", "start", "states"))  # and directly below these


def serialized(
    value: Any, path: tuple[str, ...] = (), depth: int = 0, defaults: bool = False
) -> Any:
    """A deep copy with keys in their usual spelling. Systems, tables and functions pass as is."""
    if depth > MAX_NESTING:
        raise InputError(
            f"{'.'.join(path[:3])} is nested more than {MAX_NESTING} deep, which is the limit."
        )
    keys_are_users = _holds_users_keys(path)
    if isinstance(value, BaseModel) and not keys_are_users:
        fields = type(value).model_fields
        stated = fields if defaults else value.model_fields_set
        value = {fields[name].alias or name: entry for name, entry in value if name in stated}
    if isinstance(value, Mapping):
        result: dict[str, Any] = {}
        for written, entry in value.items():
            key = str(written) if keys_are_users else _usual_key(str(written))
            if key in result:
                raise InputError(f"{'.'.join((*path, key))} is given twice. Remove one.")
            if entry is not None or keys_are_users:
                result[key] = serialized(entry, (*path, key), depth + 1, defaults)
        return result
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range | set | frozenset):
        entries = sorted(value, key=str) if isinstance(value, set | frozenset) else value
        return [serialized(entry, path, depth + 1, defaults) for entry in entries]
    if isinstance(value, int) and value.bit_length() > 64:
        raise InputError(f"{'.'.join(path)} is too large: whole numbers have at most 64 bits.")
    return str(value) if isinstance(value, PurePath) else value


def _holds_users_keys(path: tuple[str, ...]) -> bool:
    return path in _USERS_NAMES or any(key in _USERS_KEYS for key in path[:2])


def _usual_key(key: str) -> str:
    """The key as the schema spells it, so that "Cost-Step" is cost_step."""
    return re.sub(r"[\s-]+", "_", key.strip().lower())


def key_path(dotted: list[str]) -> list[str]:
    """The parts of a dotted key, spelled as `serialized` spells them."""
    path: list[str] = []
    for part in dotted:
        path.append(part if _holds_users_keys(tuple(path)) else _usual_key(part))
    return path
