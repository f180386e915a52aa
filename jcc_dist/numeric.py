"""What every part of the package does with arrays. Nothing here imports numba."""

import hashlib
import io
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def frozen(values: Any, dtype: Any = None) -> Array:
    """A contiguous read-only view. Ray hands out such arrays, so one compilation serves both."""
    view = np.ascontiguousarray(values, dtype).view()
    view.flags.writeable = False
    return view


def digest(values: Iterable[Any]) -> str:
    """SHA-256 of arrays, numbers, text and bytes."""
    summed = hashlib.sha256()
    for value in values:
        array = np.ascontiguousarray(value)
        summed.update(repr((array.dtype, array.shape)).encode())
        summed.update(array.reshape(-1).view(np.uint8).data)
    return summed.hexdigest()


def to_npz(arrays: Mapping[str, Any], compressed: bool = True) -> bytes:
    buffer = io.BytesIO()
    (np.savez_compressed if compressed else np.savez)(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()


def from_npz(content: bytes) -> dict[str, Array]:
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        return dict(arrays)


def unordered_sum(values: Array) -> int:
    """Of the numbers' bits, modulo 2⁶⁴: a checksum that parts of an array add up to."""
    return int(np.ascontiguousarray(values).view(f"u{values.itemsize}").sum(dtype=np.uint64))


def as_keys(rows: Array) -> Array:
    """Each row as one value, which sorts many times as fast as np.unique along an axis."""
    return np.ascontiguousarray(rows).view(f"V{rows.shape[1] * rows.itemsize}").ravel()


def first_equal(values: Array) -> Array:
    """For each value, the position of the first that equals it."""
    _, first, which = np.unique(values, return_index=True, return_inverse=True)
    return first[which]


def alike_in(*respects: Array) -> Array:
    """The same for values that are equal in all these arrays."""
    return first_equal(as_keys(np.stack(respects, axis=1)))
