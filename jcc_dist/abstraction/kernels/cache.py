"""Kernels kept on disk for later jobs with the same system, world and grid."""

import contextlib
import time
import uuid
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jcc_dist.abstraction.kernels.builder import KernelBuilder, KernelPart, build_kernel
from jcc_dist.abstraction.model import Built
from jcc_dist.abstraction.stored import Kernel
from jcc_dist.jit import source_digest
from jcc_dist.numeric import Array, digest, frozen
from jcc_dist.threads import Threads

MAX_BYTES = 8 * 2**30  # beyond this, the least recently used kernels are deleted
WORTH_CACHING = 0.25  # seconds: a kernel that is built faster than this is not kept on disk


def cached_kernel(
    builder: KernelBuilder, cells: Array, folder: Path | None, threads: Threads, built: Built
) -> KernelPart:
    """The stencils of these cells: loaded from the folder if they are there, and else built."""
    key = key_of(builder, cells) if folder and len(cells) else None
    if folder is None or key is None:
        return build_kernel(builder, cells, threads, built)
    part = load(folder, key)
    if part is None:
        began = time.monotonic()
        part = build_kernel(builder, cells, threads, built)
        if time.monotonic() - began > WORTH_CACHING:
            save(folder, key, part)
    return part


def key_of(builder: KernelBuilder, sources: Array) -> str | None:
    """A digest of all that the stencils of these sources depend on, our own source included.

    It is None if the builder cannot tell what they depend on, and then nothing may be cached.
    """
    evidence = builder.evidence(sources)
    if evidence is None:
        return None
    layout = builder.layout
    world = layout.problem.world
    task = layout.problem.task
    _, leaving = layout.leaving
    regions: list[Any] = []
    if task:
        shapes = world.region_geometry(task.automaton.regions, layout.k + 1)
        regions += [*shapes, task.automaton.letters, task.automaton.settles]
    return digest(
        [
            source_digest(KernelBuilder.__module__),
            type(builder).__name__,
            layout.bases,
            world.segments,
            world.ends_at_target,
            layout.actions,
            sources,
            layout.spread,
            *layout.grid,
            *leaving,
            *layout.landing,
            layout.k if layout.problem.timed else 0,
            *world.geometry,
            *world.passing_geometry,
            *world.following.geometry,
            *regions,
            *evidence,
        ]
    )


def load(folder: Path, key: str) -> KernelPart | None:
    """The kernel with this key, or None if there is none or it fails its checksum."""
    path = folder / f"{key}.npz"
    try:
        with path.open("rb") as file, np.load(file) as arrays:
            kernel = Kernel._make(frozen(arrays[name]) for name in Kernel._fields)
            part = KernelPart(kernel, arrays["stencil"])
        path.touch()  # marks it as recently used
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None
    return part


def save(folder: Path, key: str, part: KernelPart) -> None:
    """Store a kernel if possible. A cache that cannot be written is no reason to stop."""
    draft = folder / f"{uuid.uuid4().hex}.partial"
    with contextlib.suppress(OSError):
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with draft.open("wb") as file:
                np.savez(file, stencil=part.stencil, **part.kernel._asdict())
            draft.replace(folder / f"{key}.npz")
        finally:
            draft.unlink(missing_ok=True)
        _evict(folder)


def _evict(folder: Path) -> None:
    """Delete the least recently used kernels, until the rest fit in `MAX_BYTES`."""
    total = 0
    for path in sorted(folder.iterdir(), key=lambda path: -path.stat().st_mtime):
        total += path.stat().st_size
        if total > MAX_BYTES:
            path.unlink()
