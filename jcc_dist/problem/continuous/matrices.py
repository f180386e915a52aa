"""Checking the numbers, vectors, matrices and names that a system states.

Each function takes the `name` to use in a message and the user's `value`. It returns the value in
a standard form, or raises an InputError.
"""

from typing import Any

import numpy as np

from jcc_dist.errors import InputError
from jcc_dist.messages import counted, shown
from jcc_dist.numeric import Array

ROUNDING = 0.01  # what entries of three digits can move a correlation by


def finite(name: str, value: Any) -> Array:
    """An array of finite floats, of any shape. Text and booleans are not numbers."""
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
    """One number that is at least 0."""
    number = finite(name, value)
    if number.ndim or number < 0:
        raise InputError(f"{name} must be one number, at least 0, not {shown(value)}.")
    return float(number)


def positive(name: str, value: Any) -> float:
    """One number that is above 0."""
    number = finite(name, value)
    if number.ndim or number <= 0:
        raise InputError(f"{name} must be one number above 0, not {shown(value)}.")
    return float(number)


def vector(name: str, value: Any, size: int) -> Array:
    """A vector of `size` numbers. A single number stands for all of them."""
    array = finite(name, value)
    if array.shape not in ((), (size,)):
        raise InputError(f"{name} must be a list of {counted(size, 'number')}, not {shown(value)}.")
    return np.broadcast_to(array, size).copy()


def semidefinite(name: str, value: Any, size: int) -> Array:
    """A symmetric matrix without negative eigenvalues. A number or a list is its diagonal.

    One that misses this only by the rounding of its entries is corrected, and keeps its diagonal.
    """
    matrix = finite(name, value)
    if matrix.ndim < 2:
        matrix = np.diag(vector(name, value, size))
    if matrix.shape != (size, size):
        raise InputError(f"{name} must be a {size}×{size} matrix, not of shape {matrix.shape}.")
    variances = np.diag(matrix).clip(0)
    scale = np.sqrt(np.outer(variances, variances))
    correlation = matrix / np.where(scale > 0, scale, np.inf)
    # The correlations leave out the row and the column of a variance of 0, so those must be 0.
    nothing_left_out = not matrix[scale == 0].any()
    if nothing_left_out and _is_semidefinite(correlation, 1e-9):
        return matrix
    rounded = nothing_left_out and _is_semidefinite(correlation, ROUNDING)
    if not (rounded or _is_semidefinite(matrix, 1e-9 * abs(matrix).max())):
        raise InputError(
            f"{name} must be symmetric and positive semidefinite, and {shown(value)} is not. "
            "Check its entries; if they are rounded, write more digits."
        )
    # Set the negative eigenvalues to 0, and scale the correlations back to a diagonal of 1.
    values, vectors = np.linalg.eigh((correlation + correlation.T) / 2)
    root = vectors * np.sqrt(values.clip(0))
    root /= np.linalg.norm(root, axis=1, keepdims=True).clip(1e-300)
    return root @ root.T * scale


def _is_semidefinite(matrix: Array, slack: float) -> bool:
    symmetric = (abs(matrix - matrix.T) <= slack).all()
    return bool(symmetric and (np.linalg.eigvalsh(matrix) >= -slack).all())


def ranges(name: str, value: Any) -> list[tuple[float, float]]:
    """A list of pairs (low, high), which may be empty."""
    array = finite(name, value)
    if not array.size and array.ndim:
        return []
    if array.shape[1:] != (2,) or (array[:, 0] > array[:, 1]).any():
        raise InputError(
            f"{name} must list [low, high] for each input, like [[0.0, 2.0]], not {shown(value)}."
        )
    return [(low, high) for low, high in array.tolist()]


def names(name: str, value: Any, size: int) -> list[str]:
    """A list of `size` different names, or an empty one."""
    given: list[Any] = list(value) if isinstance(value, list | tuple | np.ndarray) else [None]
    words = all(isinstance(word, str) and word.strip() and word.isprintable() for word in given)
    if given and not (words and len(given) == len(set(given)) == size):
        raise InputError(f"{name} must list {counted(size, 'different name')}, not {shown(value)}.")
    return given
