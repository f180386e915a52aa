"""The objects that a job built in Python may hold. `problem` defines what they do."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jcc_dist.errors import InputError


class SystemObject:
    """The base of the objects that system.model may hold."""


class TableObject:
    """The base of the objects that system.table may hold."""


def is_state_space(model: object) -> bool:
    """Whether this is a state-space object of python-control or SciPy. Neither is imported."""
    has_members = all(hasattr(model, name) for name in ("A", "B", "C", "D", "dt"))
    return has_members and not isinstance(model, SystemObject | type)


def linear_parameters(model: Any, parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The parameters of the "linear" model for a state-space object, beside those that are stated.

    The controller sees the whole state, so C and D play no part.
    """
    period = parameters.get("period")
    if not model.dt and period is None:
        raise InputError(
            "system.parameters.period is missing. The state-space model is in continuous time: "
            "add the time between two steps of the controller."
        )
    if model.dt and model.dt is not True and period not in (None, model.dt):
        raise InputError(
            f"system.parameters.period is {period}, but the state-space model is in discrete "
            f"time, with dt = {model.dt}. Remove period, or give the model in continuous time."
        )
    kept = {key: value for key, value in parameters.items() if key != "period" or not model.dt}
    return kept | {"A": np.asarray(model.A).tolist(), "B": np.asarray(model.B).tolist()}
