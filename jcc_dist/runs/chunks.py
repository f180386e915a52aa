"""Reading only the chunks of a stored array that are needed."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jcc_dist.numeric import Array

CACHED = 2**28  # bytes of one array


class LazySteps:
    """A stored array as (steps, states, columns). `steps[k][states, columns]` takes index arrays.

    A pickled one is the whole array, so that it needs no file.
    """

    def __init__(self, array: Any, read: Callable[[Any, tuple[slice, ...]], Array]) -> None:
        self._array, self._read, self._lock = array, read, threading.Lock()
        self.shape = array.shape[0], math.prod(array.shape[1:-1]), array.shape[-1]
        self._held: dict[int, tuple[Array, Array]] = {}  # by first step: data, and chunks read
        self._chunk_bytes = math.prod(array.chunks) * array.dtype.itemsize

    def __reduce__(self) -> Any:
        return np.asarray, (self.whole(),)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, tuple):  # [:, :, columns]
            return self.whole(index[2])
        return _Step(self, index)

    def whole(self, columns: Any = slice(None)) -> Array:
        firsts, rest = range(0, self.shape[0], self._array.chunks[0]), self._array.ndim - 1
        parts = (
            self._read(self._array, (slice(k, k + firsts.step), *[slice(None)] * rest))
            for k in firsts
        )
        return np.concatenate([p.reshape(-1, *self.shape[1:])[:, :, columns] for p in parts])

    def take(self, k: int, states: Any, columns: Any) -> Array:
        array, first = self._array, k - k % self._array.chunks[0]
        with self._lock:
            if first not in self._held:
                self._make_room()
                steps = min(array.chunks[0], self.shape[0] - first)
                data = np.empty((steps, *array.shape[1:]), array.dtype)  # untouched pages are free
                self._held[first] = data, np.zeros(array.cdata_shape[1:], bool)
            data, present = self._held[first]
            if not present.all() and np.size(states):
                self._fetch(first, data, present, *np.broadcast_arrays(states, columns))
        return np.asarray(data[k - first].take(states * np.int64(self.shape[2]) + columns))

    def _fetch(
        self, first: int, data: Array, present: Array, states: Array, columns: Array
    ) -> None:
        shape, chunks = self._array.shape[1:], self._array.chunks[1:]
        index = [
            states // math.prod(shape[axis + 1 : -1]) % shape[axis] // size if count > 1 else 0
            for axis, (size, count) in enumerate(zip(chunks[:-1], present.shape, strict=False))
        ]
        wanted = np.zeros_like(present)
        wanted[(*index, columns // chunks[-1])] = True
        for chunk in np.argwhere(wanted & ~present).tolist():
            box = [slice(i * size, (i + 1) * size) for i, size in zip(chunk, chunks, strict=True)]
            data[:, *box] = self._read(self._array, (slice(first, first + len(data)), *box))
            present[tuple(chunk)] = True

    def _make_room(self) -> None:
        """Episodes go through the steps again and again, so the newest is needed last."""
        while sum(read.sum() for _, read in self._held.values()) * self._chunk_bytes > CACHED:
            self._held.popitem()


@dataclass(frozen=True)
class _Step:
    steps: LazySteps
    k: int

    def __getitem__(self, where: Any) -> Array:
        steps = self.steps
        if isinstance(where[0], slice):
            states, columns = np.arange(steps.shape[1]), np.arange(steps.shape[2])
            where = states[where[0], None], columns[where[1]]
        return steps.take(self.k, *where)


class TileActions:
    """A tile's policy for evaluation, which goes down the steps."""

    def __init__(self, read: Callable[[int, int, int], Array], steps: int, columns: int) -> None:
        """`read(first step, low, high)` gives (steps, states, columns). The sizes are a chunk's."""
        self._read, self._steps, self._columns = read, steps, columns
        self._held: tuple[tuple[int, int, int], Array] | None = None

    def at(self, k: int, columns: Array) -> Array:
        """(states, columns)."""
        chunk, within = self._chunk(k, columns)
        return np.ascontiguousarray(chunk[k % self._steps][:, within])

    def unchanged_from(self, k: int, columns: Array, earliest: int) -> int:
        """The first step, not before `earliest`, from which on the actions are those of step k."""
        actions = self.at(k, columns)
        while k > earliest:
            chunk, within = self._chunk(k - 1, columns)
            first = (k - 1) // self._steps * self._steps
            other = np.flatnonzero((chunk[: k - first][:, :, within] != actions).any(axis=(1, 2)))
            if len(other):
                return max(earliest, first + int(other[-1]) + 1)
            k = first
        return earliest

    def _chunk(self, k: int, columns: Array) -> tuple[Array, Array]:
        low, high = (
            int(c) // self._columns * self._columns for c in (columns.min(), columns.max())
        )
        key = k - k % self._steps, low, high + self._columns
        if self._held is None or self._held[0] != key:
            self._held = key, self._read(*key)
        return self._held[1], columns - low
