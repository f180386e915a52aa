"""A refined policy's arrays in its run: the large ones in a Zarr group, and the rest beside it."""

from collections.abc import Mapping

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from jcc_dist.numeric import Array, from_npz, to_npz
from jcc_dist.runs.folder import DamagedError, Folder
from jcc_dist.runs.names import REFINED, REFINED_GRIDS
from jcc_dist.runs.strict_store import strict_store, writing_every_chunk

# The arrays that go to Zarr, with the names of their axes.
_LARGE = {
    "inputs": ("input", "node"),
    "ridges": ("node",),
    "fallback_policy0": ("step", "state", "column"),
}
CHUNK_ENTRIES = 2**20  # a few megabytes, so that an object store is asked for few files


def write_refined(folder: Folder, arrays: Mapping[str, Array]) -> None:
    """Store a `RefinedPolicy`, in place of any that an interrupted attempt has left."""
    folder.check_writable()
    group = zarr.create_group(strict_store(folder / REFINED_GRIDS), overwrite=True)
    for name in _LARGE.keys() & arrays.keys():
        array = arrays[name]
        stored = group.create_array(
            name,
            shape=array.shape,
            dtype=array.dtype,
            chunks=_chunks(array.shape),
            dimension_names=_LARGE[name],
            compressors=[BloscCodec(cname="zstd", clevel=3, shuffle="shuffle"), Crc32cCodec()],
        )
        writing_every_chunk(stored)[...] = array
    folder.write(REFINED, to_npz({name: arrays[name] for name in arrays if name not in _LARGE}))


def read_refined(folder: Folder) -> dict[str, Array]:
    """The arrays that `write_refined` has stored."""
    arrays = from_npz(folder.read(REFINED))
    try:
        # Zarr 3.1.5 cannot open a wrapped store for reading alone.
        group = zarr.open_group(strict_store(folder / REFINED_GRIDS), mode="r+")
        return arrays | {name: np.asarray(array[...]) for name, array in group.arrays()}
    except (FileNotFoundError, ValueError, RuntimeError) as error:
        missing = isinstance(error, FileNotFoundError)
        raise DamagedError.of(folder / REFINED_GRIDS, missing) from error


def _chunks(shape: tuple[int, ...]) -> tuple[int, ...]:
    """A chunk that takes the last axes whole, as far as its size allows."""
    chunks: list[int] = []
    room = CHUNK_ENTRIES
    for size in reversed(shape):
        chunks.insert(0, max(1, min(size, room)))
        room //= chunks[0]
    return tuple(chunks)
