"""The part of a C controller that follows a task, as `Monitor` does in Python."""

from collections.abc import Mapping

import numpy as np

from jcc_dist.embedded.program import Part
from jcc_dist.embedded.text import integers, singles
from jcc_dist.numeric import Array
from jcc_dist.problem.monitor import Monitor


def task_parts(arrays: Mapping[str, Array]) -> list[Part]:
    """The monitor of the policy with these arrays, or nothing if it has no task."""
    if "task_table" not in arrays:
        return []
    # The row for the start of an episode goes from the end to the front.
    tables = {"automaton": integers(np.roll(arrays["task_table"], 1, axis=0))}
    if "state_letters" in arrays:
        states = np.arange(len(arrays["state_letters"]))
        tables["state_symbol"] = integers(Monitor(arrays).columns(0, states))
        code_bytes = 128
    else:
        tables |= {"letters": integers(arrays["task_letters"]), **_shapes(arrays)}
        code_bytes = 1280
    values = {
        "task_states": len(arrays["task_status"]),
        "symbols": len(arrays["task_letters"]),
        "shapes": len(arrays.get("shape_region", ())),
    }
    return [Part("task.c", code_bytes, tables, values)]


def _shapes(arrays: Mapping[str, Array]) -> dict[str, Array]:
    """The regions' shapes, without the tables that none of them needs."""
    if not len(arrays["shape_region"]):
        return {}
    tables = {
        "shape_letter": integers(1 << arrays["shape_region"]),
        "shape_steps": integers(arrays["shape_steps"].clip(max=int(arrays["horizon"]))),
        "shape_box": singles(arrays["shape_box"]),
    }
    for name in ("shape_velocity", "shape_radius"):
        if arrays[name].any():
            tables[name] = singles(arrays[name])
    if len(arrays["shape_corners"]):
        tables["polygon_corners"] = singles(arrays["shape_corners"])
        tables["first_corner"] = integers(arrays["shape_first"])
    if arrays["period"].any():
        tables["world_period"] = singles(arrays["period"])
        tables["world_origin"] = singles(arrays["period_from"])
    return tables
