"""Small helpers for arrays, which every part of the package uses. Nothing here imports numba."""

import hashlib
import io
import zipfile
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def frozen(values: Any, dtype: Any = None) -> Array:
    """A contiguous read-only view of the values.

    Ray hands out read-only arrays, and numba would compile a kernel again for writable ones.
    """
    view = np.ascontiguousarray(values, dtype).view()
    view.flags.writeable = False
    return view


def digest(values: Iterable[Any]) -> str:
    """The SHA-256 of a sequence of arrays, numbers, text and bytes, with their types and shapes."""
    sha = hashlib.sha256()
    for value in values:
        array = np.ascontiguousarray(value)
        sha.update(repr((array.dtype, array.shape)).encode())
        sha.update(array.reshape(-1).view(np.uint8).data)
    return sha.hexdigest()


def to_npz(arrays: Mapping[str, Any], compressed: bool = True) -> bytes:
    """The content of an .npz file that holds these arrays, and no pickles."""
    buffer = io.BytesIO()
    method = zipfile.ZIP_DEFLATED if compressed else zipfile.ZIP_STORED
    # NumPy's own level of compression takes ten times as long on a grid's index, and saves nothing.
    with zipfile.ZipFile(buffer, "w", method, compresslevel=1) as archive:
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.save(file, values, allow_pickle=False)
    return buffer.getvalue()


def from_npz(content: bytes) -> dict[str, Array]:
    """The arrays in the content of an .npz file, by name."""
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        return dict(arrays)


def unordered_sum(values: Array) -> int:
    """The sum of the numbers' bit patterns, modulo 2⁶⁴.

    As a checksum, it does not depend on the order, so those of an array's parts add up to its own.
    """
    bits = np.ascontiguousarray(values).view(f"u{values.itemsize}")
    return int(bits.sum(dtype=np.uint64))


def as_keys(rows: Array) -> Array:
    """Each row as one opaque value, which np.unique sorts many times as fast as it sorts rows."""
    return np.ascontiguousarray(rows).view(f"V{rows.shape[1] * rows.itemsize}").ravel()


def first_equal(values: Array) -> Array:
    """For each value, the position of the first that equals it."""
    _, first, which = np.unique(values, return_index=True, return_inverse=True)
    return first[which]


def alike_in(*respects: Array) -> Array:
    """For each position, the first position that equals it in every one of these (n,) arrays."""
    return first_equal(as_keys(np.stack(respects, axis=1)))
