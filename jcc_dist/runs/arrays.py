"""One branch's value and policy as a Zarr group. Every chunk is written and checksummed."""

import itertools
import math
import threading
import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from jcc_dist.numeric import Array
from jcc_dist.runs.folder import DamagedError, Folder, is_there

SMALLEST_CHUNK, LARGEST_CHUNK = 2**18, 2**23  # bytes of values, before compression
CACHED_POLICY = 2**29  # bytes; a larger policy is read again each time it is needed


class _Strict(WrapperStore[Any]):
    """Zarr reads a missing chunk as the fill value; this store refuses to."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        self._look_for(key)
        return _present(key, await super().get(key, prototype, byte_range))

    def get_sync(self, key: str, **options: Any) -> Any:
        """How later versions of Zarr can be set to read."""
        self._look_for(key)
        return _present(key, self._store.get_sync(key, **options))

    def _look_for(self, key: str) -> None:
        if isinstance(self._store, LocalStore):
            is_there(self._store.root / key)  # another node may have written it since we looked


def _present(key: str, found: Any) -> Any:
    if found is None and "/c/" in key:
        raise FileNotFoundError(key)
    return found


class BranchArrays:
    """`value` and `policy`, both (step, *states' axes, column)."""

    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self._held: dict[int, Array] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> Any:
        return BranchArrays, (self.folder,)

    def create(
        self, sizes: Mapping[str, int], dtype: Any, kind: Any, columns: int, attributes: Any
    ) -> None:
        """`kind` is the policy's type. Chunks are `columns` wide: cut slabs between them."""
        steps, *axes, width = sizes.values()
        itemsize = np.dtype(dtype).itemsize
        together = min(steps, max(1, SMALLEST_CHUNK // (math.prod(axes) * width * itemsize)))
        while math.prod(axes) * columns * itemsize > LARGEST_CHUNK and max(axes) > 1:
            split = next(i for i, size in enumerate(axes) if size > 1)
            axes[split] = -(-axes[split] // 2)
        group = zarr.create_group(self._store(), overwrite=True, attributes=attributes)
        for name, held, fill in (("value", dtype, np.nan), ("policy", kind, np.iinfo(kind).max)):
            group.create_array(
                name,
                shape=tuple(sizes.values()),
                chunks=(together, *axes, columns),
                dtype=held,
                fill_value=fill,
                dimension_names=tuple(sizes),
                compressors=[BloscCodec(cname="lz4", clevel=3, shuffle="shuffle"), Crc32cCodec()],
            )

    @property
    def attributes(self) -> dict[str, Any]:
        return dict(self._open("").attrs)

    @cached_property
    def value(self) -> Any:
        return self._open("value")

    @cached_property
    def policy(self) -> Any:
        return self._open("policy")

    @property
    def steps_together(self) -> int:
        return int(self.value.chunks[0])

    def write(self, k: int, low: int, value: Array, policy: Array) -> None:
        """Store whole chunks, (steps, states, columns), from step k and column `low` on."""
        for array, data in ((self.policy, policy), (self.value, value)):
            shaped = data.reshape(len(data), *array.shape[1:-1], -1)
            whole = array.with_config({"write_empty_chunks": True})
            whole[k : k + len(data), ..., low : low + data.shape[-1]] = shaped

    def values(self, k: int, low: int = 0, high: int | None = None) -> Array:
        """(states, columns) at step k."""
        data = self._read(self.value, (k, ..., slice(low, high)))
        return data.reshape(-1, data.shape[-1])

    def actions(self, k: int) -> Array:
        """(states, columns) at step k."""
        first = k - k % self.steps_together
        with self._lock:
            if first not in self._held:
                if self.policy.nbytes > CACHED_POLICY:
                    self._held.clear()
                self._held[first] = self._read(
                    self.policy, slice(first, first + self.steps_together)
                )
            return self._held[first][k - first].reshape(-1, self.policy.shape[-1])

    def all_actions(self) -> Array:
        """(steps, states, columns)."""
        whole = np.empty(self.policy.shape, self.policy.dtype)
        for k in range(0, len(whole), self.steps_together):
            steps = slice(k, k + self.steps_together)
            whole[steps] = self._read(self.policy, steps)
        return whole.reshape(len(whole), -1, whole.shape[-1])

    def forget(self) -> None:
        """Free the cached policy."""
        with self._lock:
            self._held.clear()

    def first_whole_step(self) -> int:
        """Steps are written last to first: this one and all later ones are there, undamaged."""
        horizon = self.value.shape[0]
        for k in reversed(range(0, horizon, self.steps_together)):
            try:
                self._check(k)
            except DamagedError:
                return int(min(k + self.steps_together, horizon))
        return 0

    def verify(self) -> None:
        for k in range(0, self.value.shape[0], self.steps_together):
            self._check(k)

    def label(self, coordinates: Mapping[str, tuple[tuple[str, ...], Array]]) -> None:
        """Add named arrays with their axes' names, and the index from which xarray opens fast."""
        group = zarr.open_group(self._store(), mode="r+")
        for name, (dimensions, data) in coordinates.items():
            held = str if data.dtype.kind == "U" else data.dtype
            codecs = [BloscCodec(), Crc32cCodec()]
            group.create_array(
                name,
                shape=data.shape,
                dtype=held,
                dimension_names=dimensions,
                compressors=codecs,
                config={"write_empty_chunks": True},
            )[...] = data
        with warnings.catch_warnings(action="ignore"):  # Zarr calls this index provisional
            zarr.consolidate_metadata(self._store())

    def _check(self, k: int) -> None:
        for array in (self.policy, self.value):
            self._read(array, slice(k, k + self.steps_together))

    def _store(self) -> Any:
        local = self.folder.local
        options = {"use_listings_cache": False}
        return _Strict(
            LocalStore(local) if local else FsspecStore.from_url(self.folder.url, options)
        )

    def _open(self, name: str) -> Any:
        try:
            return zarr.open(self._store(), mode="r+", path=name)
        except (FileNotFoundError, ValueError, KeyError, TypeError) as error:
            raise self._damaged(f"{name}/zarr.json".lstrip("/"), error) from error

    def _read(self, array: Any, selection: Any) -> Array:
        try:
            return np.asarray(array[selection])
        except (FileNotFoundError, ValueError, RuntimeError):
            step = selection[0] if isinstance(selection, tuple) else selection.start
            others = map(range, array.cdata_shape[1:])
            for index in itertools.product([step // array.chunks[0]], *others):
                try:
                    array.blocks[index]
                except (FileNotFoundError, ValueError, RuntimeError) as error:
                    name = "/".join([array.path, "c", *map(str, index)])
                    raise self._damaged(name, error) from error
            raise

    def _damaged(self, name: str, error: Exception) -> DamagedError:
        return DamagedError.of(self.folder / name, isinstance(error, FileNotFoundError))
