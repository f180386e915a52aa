"""Views of a stored value or policy that read only the chunks which are needed."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jcc_dist.numeric import Array

MAX_CACHED_BYTES = 2**28  # of one array's chunks that stay in memory; the estimates count them


class _Block(NamedTuple):
    """The steps that share their chunks, as far as they have been read."""

    data: Array  # (steps, *state axes, columns), undefined where no chunk has been read
    is_read: Array  # a flag for each chunk, over the state axes and the columns


class LazySteps:
    """A Zarr array of shape (steps, *state axes, columns), seen as (steps, states, columns).

    It can be indexed in two ways: `lazy[k][states, columns]`, with two index arrays or two slices,
    and `lazy[:, :, columns]`. Pickling it gives a plain array, which needs no file.
    """

    def __init__(self, array: Any, read: Callable[[Any, tuple[slice, ...]], Array]) -> None:
        """`read(array, selection)` reads from the Zarr array."""
        self._array = array
        self._read = read
        self.shape = (array.shape[0], math.prod(array.shape[1:-1]), array.shape[-1])
        self.dtype = array.dtype
        self._chunk_bytes = math.prod(array.chunks) * array.dtype.itemsize
        self._blocks: dict[int, _Block] = {}  # by their first step
        self._lock = threading.Lock()

    def __reduce__(self) -> Any:
        return np.asarray, (self.whole(),)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, tuple):  # [:, :, columns]
            return self.whole(index[2])
        return _LazyStep(self, index)

    def whole(self, columns: Any = slice(None)) -> Array:
        """These columns for all steps and states, of shape (steps, states, columns)."""
        steps = self._array.chunks[0]
        other_axes = [slice(None)] * (self._array.ndim - 1)
        parts = []
        for first in range(0, self.shape[0], steps):
            data = self._read(self._array, (slice(first, first + steps), *other_axes))
            parts.append(data.reshape(-1, *self.shape[1:])[:, :, columns])
        return np.concatenate(parts)

    def take(self, k: int, states: Any, columns: Any) -> Array:
        """The entries at step `k` for index arrays of states and columns, which are broadcast."""
        first = k - k % self._array.chunks[0]
        with self._lock:
            block = self._block_from(first)
            if not block.is_read.all() and np.size(states):
                self._read_missing(first, block, *np.broadcast_arrays(states, columns))
        flat_index = states * np.int64(self.shape[2]) + columns
        return np.asarray(block.data[k - first].take(flat_index))

    def _block_from(self, first: int) -> _Block:
        if first not in self._blocks:
            self._make_room()
            array = self._array
            steps = min(array.chunks[0], self.shape[0] - first)
            self._blocks[first] = _Block(
                data=np.empty((steps, *array.shape[1:]), array.dtype),  # takes no memory until used
                is_read=np.zeros(array.cdata_shape[1:], bool),
            )
        return self._blocks[first]

    def _read_missing(self, first: int, block: _Block, states: Array, columns: Array) -> None:
        """Read the chunks that hold these entries, unless the block has them already."""
        *state_shape, _ = self._array.shape[1:]
        chunk_shape = self._array.chunks[1:]
        chunk_index: list[Any] = [0] * len(state_shape)
        for axis, length in enumerate(state_shape):
            if block.is_read.shape[axis] > 1:
                position = states // math.prod(state_shape[axis + 1 :]) % length
                chunk_index[axis] = position // chunk_shape[axis]
        wanted = np.zeros_like(block.is_read)
        wanted[*chunk_index, columns // chunk_shape[-1]] = True
        steps = slice(first, first + len(block.data))
        for chunk in np.argwhere(wanted & ~block.is_read).tolist():
            box = [slice(i * n, (i + 1) * n) for i, n in zip(chunk, chunk_shape, strict=True)]
            block.data[:, *box] = self._read(self._array, (steps, *box))
            block.is_read[*chunk] = True

    def _make_room(self) -> None:
        """Drop the newest blocks. Episodes cycle through the steps, so those are needed last."""
        while self._cached_bytes() > MAX_CACHED_BYTES:
            self._blocks.popitem()

    def _cached_bytes(self) -> int:
        return int(sum(block.is_read.sum() for block in self._blocks.values()) * self._chunk_bytes)


@dataclass(frozen=True)
class _LazyStep:
    """The result of `lazy[k]`, which is indexed by states and columns."""

    steps: LazySteps
    k: int

    def __getitem__(self, where: Any) -> Array:
        states, columns = where
        if isinstance(states, slice):
            states = np.arange(self.steps.shape[1])[states, None]
            columns = np.arange(self.steps.shape[2])[columns]
        return self.steps.take(self.k, states, columns)


class TileActions:
    """The stored policy on one tile's states, for a pass that goes through the steps in order.

    It keeps only the chunks that were read last.
    """

    def __init__(self, read: Callable[[int, int, int], Array], steps: int, columns: int) -> None:
        """`steps` and `columns` are the size of a chunk.

        `read(first_step, low, high)` returns one chunk of steps for the columns from `low` up to
        `high`, of shape (steps, states, columns).
        """
        self._read = read
        self._steps = steps
        self._columns = columns
        self._last_request: tuple[int, int, int] | None = None
        self._last_data: Array = np.empty(0)

    def at(self, k: int, columns: Array) -> Array:
        """The actions at step `k`, of shape (states, columns)."""
        data, within = self._chunks_for(k, columns)
        return np.ascontiguousarray(data[k % self._steps][:, within])

    def unchanged_from(self, k: int, columns: Array, earliest: int) -> int:
        """The first step, not before `earliest`, from which the actions stay the same up to `k`."""
        actions = self.at(k, columns)
        while k > earliest:
            data, within = self._chunks_for(k - 1, columns)
            first = (k - 1) // self._steps * self._steps
            differs = (data[: k - first][:, :, within] != actions).any(axis=(1, 2))
            if differs.any():
                last_different = first + int(np.flatnonzero(differs)[-1])
                return max(earliest, last_different + 1)
            k = first
        return earliest

    def _chunks_for(self, k: int, columns: Array) -> tuple[Array, Array]:
        """The chunks that hold step `k` of these columns, and the columns' positions in them."""
        low = int(columns.min()) // self._columns * self._columns
        high = (int(columns.max()) // self._columns + 1) * self._columns
        request = (k - k % self._steps, low, high)
        if request != self._last_request:
            self._last_data = self._read(*request)
            self._last_request = request
        return self._last_data, columns - low
