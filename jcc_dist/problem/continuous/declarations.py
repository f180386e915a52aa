"""Checking the attributes that a system declares. Nothing here calls its methods."""

import inspect
from typing import Any

import numpy as np

from jcc_dist.errors import InputError
from jcc_dist.messages import shown
from jcc_dist.problem.continuous.matrices import names, not_negative, positive, ranges
from jcc_dist.problem.continuous.system import System, covariance_of, is_continuous_in_time


def check_declarations(system: System, axes: int) -> None:
    """Check the attributes of a system whose states have so many axes."""
    name = type(system).__name__
    inputs = ranges(f"{name}.inputs", system.inputs)
    _check_indices(f"{name}.periodic_inputs", system.periodic_inputs, len(inputs))
    _check_indices(f"{name}.periodic_states", system.periodic_states, axes)
    names(f"{name}.state_names", system.state_names, axes)
    names(f"{name}.input_names", system.input_names, len(inputs))
    if not isinstance(system.shift_invariant, bool | np.bool_):
        raise InputError(f"{name}.shift_invariant must be True or False.")
    if inspect.ismethod(system.step) and "k" in inspect.getfullargspec(system.step).kwonlyargs:
        raise InputError(f"{name}.step must take k as its fourth argument: step(self, x, u, w, k).")
    if is_continuous_in_time(system):
        if system.period is None:
            raise InputError(f"{name} has a derivative but no period. Set the time of one step.")
        positive(f"{name}.period", system.period)
    for constant in ("lipschitz", "density_lipschitz"):
        if getattr(system, constant) is not None:
            not_negative(f"{name}.{constant}", getattr(system, constant))
    if system.covariance is not None:
        covariance_of(system, axes)


def _check_indices(name: str, indices: Any, count: int) -> None:
    valid = isinstance(indices, list | tuple | range | np.ndarray) and all(
        isinstance(i, int | np.integer) and not isinstance(i, bool) and 0 <= i < count
        for i in indices
    )
    if not valid and not count:
        raise InputError(f"{name} is set, but there are no inputs. Remove it, or set inputs.")
    if not valid:
        raise InputError(
            f"{name} must list positions from 0 to {count - 1}, like [0], not {shown(indices)}."
        )
