"""Numbers, vectors and matrices from a system's parameters and attributes, checked."""

from typing import Any

import numpy as np

from jcc_dist.errors import InputError
from jcc_dist.messages import counted, shown
from jcc_dist.numeric import Array


def finite(name: str, value: Any) -> Array:
    """Floats of any shape. Text and true are not numbers."""
    try:
        entries = np.array(value, object)
        if not any(isinstance(entry, bool | str | np.bool_) for entry in entries.flat):
            array = entries.astype(float)
            if np.isfinite(array).all():
                return array
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{name} must be finite numbers, in rows of one length, not {shown(value)}.")


def not_negative(name: str, value: Any) -> float:
    number = finite(name, value)
    if number.ndim or number < 0:
        raise InputError(f"{name} must be one number, at least 0, not {shown(value)}.")
    return float(number)


def vector(name: str, value: Any, size: int) -> Array:
    """One number stands for all."""
    array = finite(name, value)
    if array.shape not in ((), (size,)):
        raise InputError(f"{name} must be a list of {counted(size, 'number')}, not {shown(value)}.")
    return np.broadcast_to(array, size).copy()


def semidefinite(name: str, value: Any, size: int) -> Array:
    """A symmetric matrix without negative eigenvalues. A number or a list is its diagonal."""
    matrix = finite(name, value)
    if matrix.ndim < 2:
        matrix = np.diag(vector(name, value, size))
    if matrix.shape != (size, size):
        raise InputError(f"{name} must be a {size}×{size} matrix, not of shape {matrix.shape}.")
    slack = 1e-9 * abs(matrix).max()
    if abs(matrix - matrix.T).max() > slack or np.linalg.eigvalsh(matrix)[0] < -slack:
        raise InputError(
            f"{name} must be symmetric and positive semidefinite, and {shown(value)} is not."
        )
    return matrix


def ranges(name: str, value: Any) -> list[tuple[float, float]]:
    array = finite(name, value)
    if array.shape[1:] != (2,) or not len(array) or (array[:, 0] > array[:, 1]).any():
        raise InputError(
            f"{name} must list [low, high] for each input, like [[0.0, 2.0]], not {shown(value)}."
        )
    return [(low, high) for low, high in array.tolist()]
