"""The value and policy of one branch, stored as a Zarr group with a checksum on every chunk.

Both arrays have the shape (steps, *state axes, columns). A column is one budget, or one value of
λ. A row is one index along the first state axis, not counting a leading `status` axis. Workers
write separate ranges of rows and columns, and Zarr has no locks, so no chunk may span two ranges.
"""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from jcc_dist.numeric import Array
from jcc_dist.runs.chunks import LazySteps, TileActions
from jcc_dist.runs.folder import DamagedError, Folder
from jcc_dist.runs.strict_store import strict_store, writing_every_chunk
from jcc_dist.threads import PROCESS_SETTINGS

# Bytes of values in a chunk, before compression. Below the first, the cost of each file dominates.
# Above the second, reading a few entries is slow.
MIN_CHUNK_BYTES = 2**18
MAX_CHUNK_BYTES = 2**23
# Each chunk of steps is a checkpoint. With so many, a fault loses about 3% of a long sweep.
CHECKPOINTS = 32
MAX_READ_BYTES = 2**25  # bytes that are read in one piece, which any process can hold

_READ_ERRORS = (FileNotFoundError, ValueError, RuntimeError)  # missing, bad checksum, bad data


class BranchArrays:
    """The arrays `value` and `policy` in one folder. `value` may be kept for step 0 alone.

    Reading a missing or damaged chunk raises DamagedError. Methods take and return the states as
    one flat axis, and `low` and `high` select the columns low <= column < high.
    """

    def __init__(self, folder: Folder) -> None:
        self.folder = folder

    def __reduce__(self) -> Any:
        """Pickle only the folder, without the arrays and chunks that have been opened."""
        return BranchArrays, (self.folder,)

    def create(
        self,
        sizes: Mapping[str, int],
        value_dtype: Any,
        policy_dtype: Any,
        edges: tuple[int, int],
        attributes: Any,
        all_values: bool = True,
        min_steps: int = 1,
    ) -> None:
        """Create both arrays empty, replacing whatever the folder holds.

        `sizes` gives the name and length of each axis. `edges` is a number of rows and one of
        columns: writers may meet at their multiples, and 0 rows means that rows are not divided.
        Without `all_values`, only the values of step 0 are kept. A chunk has at least `min_steps`.
        """
        self.folder.check_writable()
        names = tuple(sizes)
        shape = tuple(sizes.values())
        chunks = _chunk_shape(shape, _row_axis_of(names), np.dtype(value_dtype).itemsize, *edges)
        chunks = (max(chunks[0], min_steps), *chunks[1:])
        all_steps = {"shape": shape, "chunks": chunks, "dimension_names": names}
        first_step = {
            "shape": (1, *shape[1:]),
            "chunks": (1, *chunks[1:]),
            "dimension_names": ("first_step", *names[1:]),
        }
        group = zarr.create_group(strict_store(self.folder), overwrite=True, attributes=attributes)

        def add(name: str, dtype: Any, fill_value: float, layout: dict[str, Any]) -> None:
            codecs = [BloscCodec(cname="lz4", clevel=3, shuffle="shuffle"), Crc32cCodec()]
            group.create_array(
                name, dtype=dtype, fill_value=fill_value, compressors=codecs, **layout
            )

        add("value", value_dtype, fill_value=np.nan, layout=all_steps if all_values else first_step)
        add("policy", policy_dtype, fill_value=np.iinfo(policy_dtype).max, layout=all_steps)

    @property
    def attributes(self) -> dict[str, Any]:
        """The attributes that were given to `create`."""
        return dict(self._open("").attrs)

    @cached_property
    def value(self) -> Any:
        """The Zarr array of values."""
        return self._open("value")

    @cached_property
    def policy(self) -> Any:
        """The Zarr array of actions."""
        return self._open("policy")

    @cached_property
    def lazy_actions(self) -> LazySteps:
        """The actions as (steps, states, columns), read from the store when they are needed."""
        return LazySteps(self.policy, self._read)

    @cached_property
    def lazy_values(self) -> LazySteps:
        """The values as (steps, states, columns), read from the store when they are needed."""
        return LazySteps(self.value, self._read)

    @property
    def steps_per_chunk(self) -> int:
        """The number of steps in one chunk."""
        return int(self.policy.chunks[0])

    def write(self, k: int, rows: range, low: int, value: Array, policy: Array) -> None:
        """Store arrays of shape (steps, states of these rows, columns), which fill whole chunks.

        They begin at step `k` and column `low`.
        """
        self.folder.check_writable()
        for array, data in ((self.policy, policy), (self.value, value)):
            steps = min(len(data), array.shape[0] - k)  # `value` may have step 0 alone
            if steps <= 0:
                continue
            shape = [steps, *array.shape[1:-1], data.shape[-1]]
            shape[self._row_axis] = len(rows)
            where = self._selection(slice(k, k + steps), rows, low, high=low + data.shape[-1])
            writing_every_chunk(array)[where] = data[:steps].reshape(shape)

    def values(
        self, k: int, low: int = 0, high: int | None = None, rows: range | None = None
    ) -> Array:
        """The values at step `k`, of shape (states, columns)."""
        data = self._read(self.value, self._selection(slice(k, k + 1), rows, low, high))
        return data.reshape(-1, data.shape[-1])

    def column(self, array: Any, steps: Sequence[int], states: Array, column: int) -> Array:
        """One column of `value` or `policy`, of shape (states, steps). The steps must ascend.

        This reads only the smallest box around the states, one chunk of steps at a time.
        """
        indices = np.unravel_index(states, array.shape[1:-1])
        box = [slice(index.min(), index.max() + 1) for index in indices]
        within_box = [index - index.min() for index in indices]
        by_step = []
        for _, group in itertools.groupby(steps, key=lambda k: k // array.chunks[0]):
            chunk_steps = list(group)
            first = chunk_steps[0]
            where = (slice(first, chunk_steps[-1] + 1), *box, slice(column, column + 1))
            data = self._read(array, where)
            by_step += [data[k - first][*within_box, 0] for k in chunk_steps]
        return np.transpose(by_step)

    def tile_actions(self, rows: range) -> TileActions:
        """The policy on these rows, for a pass that goes through the steps in order."""

        def read(first_step: int, low: int, high: int) -> Array:
            steps = slice(first_step, first_step + self.steps_per_chunk)
            data = self._read(self.policy, self._selection(steps, rows, low, high))
            return data.reshape(len(data), -1, data.shape[-1])

        return TileActions(read, steps=self.steps_per_chunk, columns=self.policy.chunks[-1])

    def first_whole_step(self, share: int = 0, shares: int = 1) -> int:
        """The step from which an interrupted sweep can go on, or the horizon if it must restart.

        A sweep writes the last step first. This is the earliest step from which all is intact.
        Several workers may each check a `share` of the chunks. The latest of their answers holds.
        """
        horizon = int(self.policy.shape[0])
        for k in reversed(range(0, horizon, self.steps_per_chunk)):
            try:
                self._check_chunks([self.policy, self.value], k, share, shares)
            except DamagedError:
                intact_from = k + self.steps_per_chunk
                has_values = intact_from < self.value.shape[0]
                return intact_from if has_values else horizon
        return 0

    def can_be_cut(self, row: int, columns: Sequence[int]) -> bool:
        """Whether writers that meet at multiples of `row`, and at `columns`, share no chunk."""
        chunks = self.policy.chunks
        rows_fit = row % chunks[self._row_axis] == 0
        return rows_fit and all(column % chunks[-1] == 0 for column in columns)

    @contextmanager
    def replaced(self, create: Callable[["BranchArrays"], None]) -> Iterator["BranchArrays"]:
        """New arrays that `create` makes. They take the place of these once the block ends."""
        parent_url, name = self.folder.url.rsplit("/", 1)
        parent = Folder(parent_url)
        new = BranchArrays(parent / f"{name}.new")
        create(new)
        yield new
        parent.remove(name)
        new.folder.copy_to(self.folder)
        parent.remove(f"{name}.new")

    def copy_steps(self, new: "BranchArrays", first: int, share: int = 0, shares: int = 1) -> None:
        """Write a share of the chunks of `new` arrays, from their step `first` on."""
        for source, target in ((self.policy, new.policy), (self.value, new.value)):
            writer = writing_every_chunk(target)
            for k in range(first, target.shape[0], new.steps_per_chunk):
                for where in self._bands(target, k, share, shares):
                    writer[where] = self._read(source, where)

    def verify(self, values: bool = True) -> None:
        """Raise DamagedError if a chunk is missing or, in small arrays, fails its checksum.

        The checksums of large arrays are left until their chunks are read. Without `values`, only
        the policy is looked at.
        """
        arrays = [self.policy, self.value] if values else [self.policy]
        if sum(array.nbytes for array in arrays) <= MAX_READ_BYTES:
            for k in range(0, self.policy.shape[0], self.steps_per_chunk):
                self._check_chunks(arrays, k)
            return
        present = set(self.folder.files())
        for array in arrays:
            for index in np.ndindex(*array.cdata_shape):
                name = _chunk_name(array, index)
                if name not in present:
                    raise DamagedError.of(self.folder / name, missing=True)

    def label(
        self,
        coordinates: Mapping[str, tuple[tuple[str, ...], Array]],
        long_names: Mapping[str, str] | None = None,
    ) -> None:
        """Add coordinates for xarray. Each is given by name, as its axes' names and its data."""
        self.folder.check_writable()
        store = strict_store(self.folder)
        group = zarr.open_group(store, mode="r+")
        for name, (dimensions, data) in coordinates.items():
            attributes: dict[str, Any] = {}
            if long_names and name in long_names:
                attributes["long_name"] = long_names[name]
            array = group.create_array(
                name,
                shape=data.shape,
                dtype=str if data.dtype.kind == "U" else data.dtype,
                dimension_names=dimensions,
                attributes=attributes,
                compressors=[BloscCodec(), Crc32cCodec()],
                config={"write_empty_chunks": True},
            )
            array[...] = data
        # xarray opens a group faster with this index, which Zarr warns is not in its standard yet.
        with PROCESS_SETTINGS, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Consolidated metadata")
            zarr.consolidate_metadata(store)

    @cached_property
    def _row_axis(self) -> int:
        return _row_axis_of(self.policy.metadata.dimension_names)

    def _selection(
        self, steps: slice, rows: range | None, low: int = 0, high: int | None = None
    ) -> tuple[slice, ...]:
        """The index of these steps, rows and columns. `None` means all rows."""
        where = [slice(None)] * self.policy.ndim
        where[0] = steps
        where[-1] = slice(low, high)
        if rows is not None:
            where[self._row_axis] = slice(rows.start, rows.stop)
        return tuple(where)

    def _bands(self, array: Any, k: int, share: int, shares: int) -> Iterator[tuple[slice, ...]]:
        """This share's bands of rows, within the chunks that begin at step `k`.

        A band is small enough to be read in one piece. The shares take the bands in turn.
        """
        if k >= array.shape[0]:
            return
        steps = array.chunks[0]
        rows = array.shape[self._row_axis]
        chunk_rows = array.chunks[self._row_axis]
        step_bytes = array.nbytes // array.shape[0]
        smallest_band_bytes = max(1, step_bytes * steps * chunk_rows // rows)
        band_rows = chunk_rows * max(1, MAX_READ_BYTES // smallest_band_bytes)
        firsts = range(0, rows, band_rows)
        earlier_bands = k // steps * len(firsts)
        for first in firsts[(share - earlier_bands) % shares :: shares]:
            yield self._selection(slice(k, k + steps), range(first, first + band_rows))

    def _check_chunks(self, arrays: list[Any], k: int, share: int = 0, shares: int = 1) -> None:
        """Read a share of the chunks that begin at step `k`, which tests their checksums."""
        for array in arrays:
            for where in self._bands(array, k, share, shares):
                self._read(array, where)

    def _open(self, name: str) -> Any:
        try:
            return zarr.open(strict_store(self.folder), mode="r+", path=name)
        except (FileNotFoundError, ValueError, KeyError, TypeError) as error:
            raise self._damaged(f"{name}/zarr.json".lstrip("/"), error) from error

    def _read(self, array: Any, where: tuple[slice, ...]) -> Array:
        """The selected entries. Raises a DamagedError that names any chunk that is at fault."""
        try:
            return np.asarray(array[where])
        except _READ_ERRORS:
            # Zarr does not say which chunk is at fault, so read them one by one.
            for index in _chunk_indices(array, where):
                try:
                    array.blocks[index]
                except _READ_ERRORS as error:
                    raise self._damaged(_chunk_name(array, index), error) from error
            raise

    def _damaged(self, name: str, error: Exception) -> DamagedError:
        return DamagedError.of(self.folder / name, missing=isinstance(error, FileNotFoundError))


def _row_axis_of(names: Sequence[str]) -> int:
    return 2 if names[1] == "status" else 1


def _chunk_shape(
    shape: Sequence[int], row_axis: int, itemsize: int, rows: int, columns: int
) -> tuple[int, ...]:
    """The shape of chunks that never span a multiple of `rows` (unless it is 0) or of `columns`.

    Small steps are stored several to a chunk, and large ones are split along the state axes.
    """
    horizon = shape[0]
    step_bytes = math.prod(shape[1:]) * itemsize
    wanted_bytes = max(MIN_CHUNK_BYTES, min(horizon // CHECKPOINTS * step_bytes, MAX_CHUNK_BYTES))
    if shape[-1] == 1 and rows:  # with one column, frequent checkpoints would be many tiny files
        step_bytes = step_bytes * rows // shape[row_axis]
    steps = min(horizon, max(1, wanted_bytes // step_bytes))

    states = list(shape[1:-1])
    if rows:
        states[row_axis - 1] = rows
    while math.prod(states) * columns * itemsize > MAX_CHUNK_BYTES and max(states) > 1:
        axis = next(axis for axis, size in enumerate(states) if size > 1)
        states[axis] = math.ceil(states[axis] / 2)
        if axis == row_axis - 1:
            while rows % states[axis]:
                states[axis] -= 1
    return (steps, *states, columns)


def _chunk_indices(array: Any, where: tuple[slice, ...]) -> Iterator[tuple[int, ...]]:
    """The index of each chunk that the selection touches."""
    ranges = []
    for selected, length, chunk in zip(where, array.shape, array.chunks, strict=True):
        start, stop, _ = selected.indices(length)
        ranges.append(range(start // chunk, math.ceil(stop / chunk)))
    return itertools.product(*ranges)


def _chunk_name(array: Any, index: Sequence[int]) -> str:
    """The chunk's file within the group, such as policy/c/3/0/1."""
    return "/".join([array.path, "c", *map(str, index)])
