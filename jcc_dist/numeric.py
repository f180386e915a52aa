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
