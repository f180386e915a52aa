"""Reading a job file, and changing a job. Neither runs the user's code."""

import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jcc_dist.errors import InputError
from jcc_dist.job.files import MB, read_text
from jcc_dist.job.job import Changes, Job, Reading, changes_of
from jcc_dist.job.serialize import MAX_NESTING, key_path, serialized
from jcc_dist.messages import check_argument, naming_source, shown
from jcc_dist.objectives import OBJECTIVES
from jcc_dist.result_warnings import collecting

MAX_BYTES = 4 * MB
# Setting one of these keys removes the other.
_ALTERNATIVES = {"alpha": "lambda", "lambda": "alpha", "count": "random", "random": "count"}
_SYNTAX_HINTS = {
    r"[\u2018-\u201e]": 'Use straight quotes: ".',
    r"[\xa0\u200b\u202f−–]": "It holds a special space or dash: type the line again.",
    r"=\s*[-+]?\d+,\d": "Write decimals with a point, and lists in [ ].",
    r"=.*\d\s*;": "Separate entries with commas, and write decimals with a point.",
    r'"[^"]*\\': "Write paths with forward slashes.",
    r"[=\[,]\s*[-+]?(\.inf|Inf|INF|infinity|∞)": "Write infinity as inf or -inf.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"[=\[,]\s*-?\.\d|\d\.(?!\d)": "Put a digit on both sides of a decimal point.",
    r"=\s*(?!true|false)[^\W\d]": "Put text in quotes.",
    r"^[^=\[\]{}]*$": "Write key = value, and begin a title or a comment with #.",
}


def load_job(path: str | Path) -> Job:
    """Read and check a job file. This runs none of the Python files that the job names."""
    check_argument("path", path, str | os.PathLike, "a job file's path")
    return load_overridden(path, ())


def as_job(job: Job | str | Path) -> Job:
    """The job itself, or the one in the file at this path."""
    check_argument("job", job, Job | str | os.PathLike, "a file's path or a Job(**sections)")
    return job if isinstance(job, Job) else load_job(job)


def load_overridden(path: str | Path, overrides: Sequence[str]) -> Job:
    """The job in a TOML file, changed by the values of --set, like "problem.alpha=0.9"."""
    path = Path(path)
    changes = [_parse_override(override) for override in overrides]
    with naming_source(path), collecting() as warnings:
        sections = {"name": path.stem, **serialized(_parse(read_text(path, MAX_BYTES)))}
    with naming_source(f"{path} with --set" if changes else path):
        applied = dict(_change(sections, key, value) for key, value in changes)
        job = Job(**sections)
    job._folder = path.absolute().parent.resolve()
    job._file = path
    job._changes = Changes(applied)
    job._reading = Reading(tuple(warnings))
    return job


def with_changes(job: Job, changes: Mapping[str, Any]) -> Job:
    """Return a checked copy of a job, with other values for some of its keys.

    `changes` maps dotted keys to values, as in `{"problem.alpha": 0.99}`. `None` restores a key's
    default, and a section's name as the key replaces the whole section.
    """
    check_is_job(job)
    check_argument("changes", changes, Mapping, 'a dict like {"problem.alpha": 0.9}')
    sections = serialized(job)
    with naming_source(job._file):
        applied = dict(_change(sections, str(key), value) for key, value in changes.items())
        changed = Job(**sections)
    changed._folder = job._folder
    changed._file = job._file
    changed._changes = Changes(changes_of(job) | applied)
    changed._reading = job._reading
    return changed


def parse_changes(overrides: Sequence[str]) -> dict[str, Any]:
    """The values of --set by their dotted keys, in the keys' usual spelling."""
    return dict(_change({}, *_parse_override(override)) for override in overrides)


def check_is_job(job: object) -> None:
    check_argument("job", job, Job, "a Job, such as load_job(path) returns")


def _parse(text: str) -> dict[str, Any]:
    too_deep = InputError(f"it is nested more than {MAX_NESTING} deep, which is the limit.")
    # tomllib takes quadratic time over the parts of a dotted key.
    if any(part.count(".") > 500 for part in re.split(r"[,=\n]", re.sub("#.*", "", text))):
        raise too_deep
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(_syntax_fault(str(error), text)) from None


def _syntax_fault(message: str, text: str) -> str:
    """Turn tomllib's message into one that quotes the line and suggests a fix."""
    reason, _, where = message.partition(" (at ")
    lines = text.rstrip().split("\n")
    if not where:
        return "a number has thousands of digits. Shorten it."
    match = re.match(r"line (\d+)", where)
    number = min(int(match[1]), len(lines)) if match else len(lines)
    line = lines[number - 1].strip()[:200]
    hints = (hint for pattern, hint in _SYNTAX_HINTS.items() if re.search(pattern, line))
    hint = next(hints, "Check the brackets, commas and quotes up to there.")
    if reason.startswith("Cannot"):
        hint = "A key or a section may appear only once."
    return f"line {number} is not valid TOML ({reason[:100]}): {line}\n{hint}"


def _parse_override(override: str) -> tuple[str, Any]:
    key, equals, written = (part.strip() for part in override.partition("="))
    if not (key and equals and written):
        raise InputError(f"--set {shown(override)} must be KEY=VALUE, like problem.alpha=0.9.")
    try:
        (value,) = _parse(f"value = {written}").values()
    except ValueError:
        if written[0] in "[{\"'":
            raise InputError(
                f"--set {key}: {shown(written)} is not a TOML value. Close every bracket and "
                """quote, and put text in lists in quotes: --set 'world.target=["door"]'."""
            ) from None
        return key, written
    return key, value if isinstance(value, int | float | str | list | dict) else written


def _has_no_tail(name: Any) -> bool:
    """Whether this is the name of an objective that takes no `problem.tail`."""
    return isinstance(name, str) and name in OBJECTIVES and OBJECTIVES[name].tail is None


def _change(sections: dict[str, Any], key: str, value: Any) -> tuple[str, Any]:
    """Set a dotted key in `sections`, and return the key and value in their usual spelling."""
    # A state's name may hold dots.
    above_states = re.match(r"(system\.terminal_cost|problem\.start\.states)\.", key)
    parts = key.split(".", above_states[0].count(".") if above_states else MAX_NESTING)
    *above, last = key_path([part.strip('"') for part in parts])
    section = sections
    for depth, part in enumerate(above, 1):
        if part not in section or (part == "actions" and not isinstance(section[part], dict)):
            section[part] = {}
        section = section[part]
        if not isinstance(section, dict):
            whole = ".".join(above[:depth])
            raise InputError(f"{key} cannot be set, as {whole} has no keys. Set {whole} whole.")
    if value is None:
        section.pop(last, None)
    else:
        if above in (["problem"], ["grid", "actions"]) and last in _ALTERNATIVES:
            section.pop(_ALTERNATIVES[last], None)
        section[last] = serialized(value, (*above, last))
        if (*above, last) == ("problem", "objective") and _has_no_tail(value):
            section.pop("tail", None)  # so that one file can be solved under each objective
    return ".".join([*above, last]), section.get(last)
