"""Translate pydantic's errors into the words of the job file."""

import re
from collections.abc import Iterator
from itertools import groupby
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from jcc_dist.messages import counted, listed, nearest, shown

Place = tuple[str | int, ...]
Keys = dict[Place, list[str]]  # the keys that may stand below each path of keys

_MAX_REPORTED = 5
_KINDS = {
    "float": "a number",
    "int": "a whole number",
    "string": "text in quotes",
    "bool": "true or false",
    "list": "a list in [ ]",
    "tuple": "a pair of numbers in [ ]",
    "dict": "a set of keys in { }",
    "model": "a set of keys in { }",
}
_LIMITS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}
_EXAMPLES = {
    "problem": "a section [problem] with goal, alpha, horizon and start",
    "system": "a section [system] with a model or a table",
    "goal": 'goal = "reach-avoid" or goal = "stay-safe" or goal = "task"',
    "horizon": "the number of steps, like horizon = 15",
    "start": 'the first state, like start = [0.5, 1.0], or start = "depot" for a table',
}
_FORMS = {
    "bounds": "[[low, high], ...], with a pair for each axis",
    "box": "[[low, high], ...], with a pair for each axis",
    "polygon": "[[x, y], [x, y], [x, y], ...]",
    "ball": "{ center = [x, y], radius = r }",
    "actions": '{ count = [6, 24] }, { random = 50 }, "actions.csv" or [[u1, u2], ...]',
    "scenarios": "[{ gain = 0.85 }, { gain = 1.15 }], with the parameters that each changes",
    "steps": "[first, last], like [3, 6]",
    "task": 'a formula in quotes, like "F (depot & F door)"',
    "alpha": "a probability, like 0.95",
    "confidence": "a probability, like 0.99",
}


def explain(error: ValidationError, model: type[BaseModel]) -> str:
    """A message with one line for each faulty key."""
    keys = dict(_keys(model, ()))
    # The schema does not say that world.safe holds shapes, so it takes the keys of world.target.
    keys.update({("world", "safe", *k[2:]): v for k, v in keys.items() if "target" in k})
    names = {name for below in keys.values() for name in below}
    faults = [(_place(fault, names), fault) for fault in error.errors()[:1000]]
    lines = {
        key: _sentence(list(group), keys) for key, group in groupby(faults, lambda f: f[0][:2])
    }
    # A misspelt or misplaced key is also a missing one, which need not be said.
    unknown = [line for line in lines.values() if line.startswith("unknown")]
    return "\n".join((unknown or list(lines.values()))[:_MAX_REPORTED])


def dotted(place: Place) -> str:
    return "".join(f"[{p}]" if isinstance(p, int) else f".{p[:60]}" for p in place)[1:]


def _keys(annotation: Any, path: Place) -> Iterator[tuple[Place, list[str]]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        fields = {field.alias or name: field for name, field in annotation.model_fields.items()}
        yield path, list(fields)
        for name, field in fields.items():
            yield from _keys(field.annotation, (*path, name))
    for argument in get_args(annotation):
        yield from _keys(argument, path)


def _place(fault: Any, names: set[str]) -> Place:
    """The fault's location, without the labels that pydantic gives the members of a union."""
    *above, last = fault["loc"]
    region = fault["loc"][2:3] if above[:2] == ["world", "regions"] else ()
    parts = [part for part in above if isinstance(part, int) or part in names or part in region]
    is_users_name = fault["type"] == "extra_forbidden" or "terminal_cost" in above
    is_users_name |= above[-1:] in (["regions"], ["states"])
    if is_users_name or isinstance(last, int) or last in names:
        parts.append(last)
    # world.safe is validated as a section of its own, which says its name once more.
    return tuple(parts[:2] + parts[3:] if parts[1:3] == ["safe", "safe"] else parts)


def _sentence(faults: list[tuple[Place, Any]], keys: Keys) -> str:
    """Describe the fault of one key.

    A key with several forms has a fault for each. The deepest is from the form that the user meant.
    """
    place, fault = max(
        faults, key=lambda f: (f[1]["type"] == "extra_forbidden", len(f[0]), not _kind(f[1]))
    )
    if fault["type"] == "extra_forbidden":
        return f"unknown key {dotted(place)}. {_advice_for_unknown_key(place, keys)}"
    name = next(part for part in reversed(place) if isinstance(part, str))
    if fault["type"] == "missing" and isinstance(place[-1], str):
        return f"{dotted(place)} is missing. Add {_EXAMPLES.get(name, 'it')}."
    if fault["type"] == "missing":
        place = place[:-1]
        demand = f"be {_KINDS['tuple']}"
    elif _kind(fault):
        kinds = dict.fromkeys(_kind(f) for p, f in faults if p == place and _kind(f))
        demand = "be " + listed(kinds)
    else:
        demand = _demand(fault)
    form = f" Write {_FORMS[name]}." if name in _FORMS else ""
    return f"{dotted(place)} must {demand}, not {shown(fault['input'])}.{form}{_hint(fault)}"


def _kind(fault: Any) -> str:
    """What a value of the wrong type should have been; nothing for other faults."""
    match = re.fullmatch(r"([a-z]+)_(type|parsing|from_float)", fault["type"])
    return _KINDS.get(match[1], "") if match else ""


def _demand(fault: Any) -> str:
    """What a value of the right type must do, in words that follow "must"."""
    context = fault.get("ctx", {})
    if fault["type"] == "value_error":  # one of the schema's own, which says what it wants
        return str(context["error"])
    if "expected" in context:
        return "be " + context["expected"].replace("'", '"')
    if context.get("field_type") == "Tuple":
        return f"be {_KINDS['tuple']}"
    for key, words in _LIMITS.items():
        if key in context:
            return f"be {words} {int(context[key]):,}"
    for key, words in (("min_length", "least"), ("max_length", "most")):
        if key in context:
            unit = ("character", "") if isinstance(fault["input"], str) else ("entry", "entries")
            return f"have at {words} {counted(context[key], *unit)}"
    return "be a finite number" if fault["type"] == "finite_number" else "be plain text or a number"


def _hint(fault: Any) -> str:
    value = fault["input"]
    if not isinstance(value, str):
        return ""
    if fault["type"] == "literal_error":
        match = nearest(value, re.findall("'(.*?)'", fault["ctx"]["expected"]))
        return f' Did you mean "{match}"?' if match else ""
    if re.fullmatch(r"[-+\d.,e ]+", value):
        return " Numbers have no quotes, and a point between digits, like 0.5."
    return ""


def _advice_for_unknown_key(place: Place, keys: Keys) -> str:
    *above, key = (part for part in place if isinstance(part, str))
    here = keys.get(tuple(above[:2] + above[3:] if above[1:2] == ["regions"] else above), [])
    # Of several homes, the first is meant, but a box is more often a shape than a start.
    paths = sorted(keys, key=lambda path: "start" in path)
    homes = {name: path for path in reversed(paths) for name in keys[path]}
    match = key if key in homes else nearest(key, here) or nearest(key, homes)
    if match in here:
        return f"Did you mean {match}?"
    if match is None:
        return f"The keys there are {listed(here, 'and')}."
    home = homes[match]
    if not home:
        return f"Did you mean {match}? It belongs at the top, outside every section."
    return f"Did you mean {dotted((*home, match))}? It belongs under [{home[0]}]."
